"""Recognising a panel: snapshots of the same obligors in several periods.

`init` calls `panel_in` to choose a split, and a run calls `warnings_of_age` to check one. The
obligors' column is found first. Then, of the features that may tell the time (the clocks), the one
that best dates the snapshots is chosen. The danger is a counter of each obligor's own age, which
looks like a period but does not put the rows in the calendar's order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from creditsim.task import Note
from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.data.borrowers import borrower_column, keyed_column, repeated_id
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.periods import Clock, clocks_in, holds_years, period_features
from creditsim_tasks.data.reading import Table

MIN_ROWS_PER_SNAPSHOT = 20
_MOST = 0.5
_REGULAR = 0.25
"""Reviews are regular if most of the times between them are within this share of their median."""
_MIN_AGREEMENT = 0.9
_LONGEST_YEAR = 366


class Panel(NamedTuple):
    group: str
    """The name of the obligors' column. `obligors` numbers each row's obligor from 0."""
    obligors: Indices
    clock: Clock

    @property
    def may_count_age(self) -> bool:
        """Tell whether every obligor starts at the same number, but some end before others."""
        if self.clock.is_calendar:
            return False
        firsts, lasts = _first_and_last_times(self.clock.times, self.obligors)
        return bool(np.ptp(firsts) == 0 and np.ptp(lasts) > 0)


def panel_in(loans: Loans, table: Table, id_name: str | None, dropped: list[str]) -> Panel | None:
    """Find the columns of a panel's obligors and of its calendar."""
    if not (clocks := clocks_in(loans, table)):
        return None
    named = repeated_id(loans, table, id_name) or keyed_column(loans, table, dropped, clocks)
    group = named[0] if named else borrower_column(loans, table, dropped)
    if not group or np.isnan(codes := table.codes(group)[loans.rows - 1]).any():
        return None
    obligors = np.unique(codes, return_inverse=True)[1]
    moving = [clock for clock in clocks if clock.name != group and _moves(clock.times, obligors)]

    def is_age(clock: Clock) -> bool:
        calendars = [other for other in moving if _keeps_pace(other, clock.times, obligors)]
        follows_one = any(_follows(clock.times, other.times) for other in calendars)
        return bool(calendars) and not follows_one

    possible = [
        clock
        for clock in moving
        if (clock.is_calendar or not is_age(clock)) and _are_snapshots(clock, obligors)
    ]
    snapshots = {clock.name: len(_gaps(clock.times, obligors)) for clock in possible}

    def merit(clock: Clock) -> tuple[float, ...]:
        # An age starts alike for all. Dates of maturity or of the next review are more scattered.
        starts_alike = np.mean(_first_and_last_times(clock.times, obligors)[0] == clock.times.min())
        like_an_age = 0.0 if clock.is_calendar else float(starts_alike)
        enough = min(snapshots[clock.name], _MIN_AGREEMENT * max(snapshots.values()))
        distinct = len(np.unique(clock.times))
        return enough, clock.has_dates, clock.is_calendar, -like_an_age, -distinct

    return Panel(group, obligors, max(possible, key=merit)) if possible else None


def warnings_of_age(loans: Loans, name: str, times: Floats, obligors: Indices) -> Iterator[str]:
    """Warn if the numbered periods of the column `name` cut across a calendar in the features."""
    if holds_years(times):
        return
    for other in period_features(loans, at_any_distance=True):
        values = loans.feature(other).astype(np.float64)
        if np.isnan(values).any() or not _moves(values, obligors):
            continue
        clock = Clock(other, values, has_dates=loans.kinds[other] == "date")
        if _keeps_pace(clock, times, obligors) and not _follows(times, values):
            yield Note.warning(
                f"rows with a later {name} are often earlier by {other}. If {name} counts each "
                f"obligor's own age, the models train on the future: set split.date: {other}. "
                f"Else list {other} in data.drop."
            )
            return


def _first_and_last_times(times: Floats, obligors: Indices) -> tuple[Floats, Floats]:
    """Give each obligor's first time and its last."""
    firsts, lasts = np.full((2, obligors.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(firsts, obligors, times)
    np.maximum.at(lasts, obligors, times)
    return firsts[firsts <= lasts], lasts[firsts <= lasts]


def _gaps(times: Floats, obligors: Indices) -> Floats:
    """Give the times from each snapshot to the obligor's next."""
    order = np.lexsort((times, obligors))
    gaps = np.diff(times[order])[np.diff(obligors[order]) == 0]
    return np.asarray(gaps[gaps > 0])


def _moves(times: Floats, obligors: Indices) -> bool:
    """Tell whether most obligors with several rows have them at several times."""
    firsts, lasts = _first_and_last_times(times, obligors)
    return bool(np.sum(lasts > firsts) > _MOST * np.sum(np.bincount(obligors) > 1))


def _keeps_pace(clock: Clock, counter: Floats, obligors: Indices) -> bool:
    """Tell whether it may be the counter's calendar. A maturity rests, and then jumps by years."""
    if not clock.is_calendar:
        return False
    gaps = _gaps(clock.times, obligors)
    digits_after_the_year = len(f"{clock.times.max():.0f}") - 4
    year = _LONGEST_YEAR if clock.has_dates else 10**digits_after_the_year
    return bool(len(gaps) > _MOST * len(_gaps(counter, obligors)) or np.median(gaps) <= year)


def _follows(counter: Floats, calendar: Floats) -> bool:
    """Tell whether the counter puts nearly all the rows in the calendar's order."""
    in_order = calendar[np.lexsort((calendar, counter))]
    return bool(np.mean(in_order == np.maximum.accumulate(in_order)) > _MIN_AGREEMENT)


def _are_snapshots(clock: Clock, obligors: Indices) -> bool:
    """Tell whether many obligors share each time, or else each is reviewed regularly."""
    if len(np.unique(clock.times)) <= len(obligors) / MIN_ROWS_PER_SNAPSHOT:
        return True
    gaps = _gaps(clock.times, obligors)
    return clock.has_dates and bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < _REGULAR) > _MOST)
