"""How snapshots fall into periods: on a period's edge, several in one, or none in one.

A snapshot is the rows of one date. A `Walk` calls `adjusted_starts` whenever it divides a book, and
the other functions write the notes that the user gets when the book is loaded.
"""

from collections.abc import Iterator

import numpy as np

from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.fitting.schemes.calendar import Calendar

_DRIFTS_APART = 3
"""Dates are snapshots only if none is further than `Calendar.drift` from a period's start and yet
within this multiple of it."""
_MANY_UNUSED = 0.05


def adjusted_starts(
    starts: Floats, times: Floats, obligors: Indices | None, calendar: Calendar
) -> Floats:
    """Give the periods' starts, with some moved back to a snapshot that came a few days early.

    Year ends on the last business day fall on both sides of 31 December. One period would then get
    two of them, and the next none. The first start stays, and `times` must not precede it.
    """
    # Each date is set against the start that is nearest to it.
    dates = np.unique(times)
    nearest = np.searchsorted((starts[1:] + starts[:-1]) / 2, dates)
    offsets = dates - starts[nearest]
    is_near = np.abs(offsets) <= calendar.drift
    is_early, is_on_time = is_near & (offsets < 0), is_near & (offsets >= 0)
    is_crowded = ~is_near & (np.abs(offsets) <= _DRIFTS_APART * calendar.drift)
    if is_crowded.any() or not (is_early.any() and is_on_time.any()):
        return starts
    # A few stray rows after a start must not move all the others into another period.
    sizes = np.bincount(np.searchsorted(dates, times))
    most_early, most_on_time = (
        np.bincount(nearest[marks], sizes[marks]).max() for marks in (is_early, is_on_time)
    )
    if most_on_time <= _MANY_UNUSED * most_early:
        return starts
    if obligors is not None:  # Some obligor must have rows of both kinds.
        early, on_time = (
            obligors[np.isin(times, dates[marks])] for marks in (is_early, is_on_time)
        )
        if not np.isin(early, on_time).any():
            return starts
    moved = starts.copy()
    np.minimum.at(moved, nearest[is_early], dates[is_early])
    return moved


def first_times(times: Floats, obligors: Indices, periods: Indices) -> Floats:
    """Give each row the time of its obligor's first snapshot in the same period."""
    keys = obligors.astype(np.int64) * (int(periods.max()) + 1) + periods
    distinct, position = np.unique(keys, return_inverse=True)
    earliest = np.full(len(distinct), np.inf)
    np.minimum.at(earliest, position, times)
    return np.asarray(earliest[position])


def notes_on_moves(starts: Floats, moved: Floats, calendar: Calendar) -> Iterator[str]:
    if early := [str(calendar.moment(time)) for time in moved[moved < starts]]:
        yield (
            "Snapshots that count in the period which begins a few days after them, so that none "
            f"has two snapshots a whole period apart: {listing(early)}."
        )


def notes_on_later_snapshots(
    times: Floats, firsts: Floats, flags: Flags, calendar: Calendar, horizon: int
) -> Iterator[str]:
    """Tell of the rows that the tests of obligors leave out. `firsts` is from `first_times`."""
    is_later = times > firsts
    if not is_later.any():
        return
    counted = (
        f"{is_later.sum():,} tested rows, with {flags[is_later].sum():,} flags, are an obligor's "
        "second or later snapshot in a period. The tests of PDs, migration and losses take "
        "its first"
    )
    # Within a horizon of the first snapshot, they mostly repeat its outcome.
    beyond = calendar.steps_in((times - firsts)[is_later]) >= horizon
    if beyond.sum() > _MANY_UNUSED * len(times):
        yield Note.warning(
            f"{counted}, and so miss defaults after its horizon of {calendar.span(horizon)}. "
            "Shorten split.every, or move split.test_from to between two snapshots."
        )
    else:
        yield f"{counted}."


def notes_on_gaps(
    starts: Floats, periods: Indices, calendar: Calendar, every: int
) -> Iterator[str]:
    """Tell of empty periods. `periods` has the positions in `starts` of the others, in order."""
    empty = np.setdiff1d(np.arange(periods[0], periods[-1]), periods)
    if not len(empty):
        return
    labels = listing([str(calendar.label(starts[number], every)) for number in empty])
    if len(empty) >= len(periods) - 1 and (np.diff(periods) > 1).all():
        yield Note.warning(
            f"there are no loans in {labels}, so no two periods are consecutive. That leaves no "
            "migration, and may miscount the years. Set split.every to the time between snapshots."
        )
    else:
        yield f"There are no loans in {labels}. Migration is not counted over a gap."
