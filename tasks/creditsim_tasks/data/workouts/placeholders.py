"""Dates that stand for no date, such as a warehouse's 2099-12-31 for "not yet".

`WorkoutSource` calls these as it reads. Such a date would move the end of the data, and so age
every open case. A default or cash flow decades late is refused, a close date decades late is read
as open, and lesser oddities get warnings. Dates are judged by the files' other dates and never by
today's, so a run always repeats. `events` are the distinct days of the defaults and cash flows.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Dates, Flags, Indices
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.workouts.book import Workouts
from creditsim_tasks.data.workouts.months import DAY, NO_DATE, month_of

_IMPOSSIBLE_YEARS = 20
"""No book goes on after so long without a default or a cash flow."""
_DOUBTFUL_YEARS = 5
_YEAR = 366 * DAY
_MAX_STRAY_DAYS = 3
"""More distinct dates than this are a part of the book, and no placeholders."""
_MIN_DOUBTFUL_CLOSES = 5
_RUSH = 3
"""A month with this many times the closes of any earlier one has a rush."""


def distinct_days(*columns: Dates) -> Dates:
    """Give the dates that occur in any of the columns, in order."""
    days = pa.chunked_array([pa.array(column, pa.date32()) for column in columns])
    return np.asarray(days.unique().drop_null().sort().to_numpy(zero_copy_only=False))


def refuse_late(table: Table, column: str, dates: Dates, events: Dates) -> None:
    """Refuse the dates of defaults or cash flows that lie decades beyond the rest."""
    last = events[-1 - len(_strays(events[::-1], _IMPOSSIBLE_YEARS))]
    problem = (
        f"that is over {_IMPOSSIBLE_YEARS} years after the other dates, which end on {last}. Give "
        "the true date, or remove the row"
    )
    table.refuse(dates > last, problem, column)


def reopened(closed: Dates, last_event: np.datetime64) -> tuple[Dates, list[Note]]:
    """Empty the close dates that lie decades after the last default or cash flow, and say so."""
    is_not_yet = closed > last_event + _IMPOSSIBLE_YEARS * _YEAR
    if not len(late := closed[is_not_yet]):
        return closed, []
    warning = Note.warning(
        f"{_loans(late)} on {_named(late)}, over {_IMPOSSIBLE_YEARS} years after the last default "
        f"or cash flow ({last_event}). That is read as still open. Leave an open case's close date "
        "empty, and correct any other."
    )
    return np.where(is_not_yet, NO_DATE, closed), [warning]


def doubts(workouts: Workouts, events: Dates) -> Iterator[Note]:
    """Warn of dates that may be placeholders."""
    days = distinct_days(events, workouts.close_date)
    late = _strays(days[::-1], _DOUBTFUL_YEARS)
    closes = workouts.close_date[_is_doubtful_close(workouts, events[-1])]
    if len(closes) >= _MIN_DOUBTFUL_CLOSES:
        late = np.setdiff1d(late, closes)
        yield Note.warning(
            f"{_loans(closes)} on {_named(closes)}, at the end of the data, and too many or "
            "with no cash flow then. If they are in fact still open, ELBE is wrong and they have "
            "no provision: leave their close dates empty."
        )
    elif workouts.is_open.any() and workouts.as_of in closes:
        late = np.setdiff1d(late, closes)
        yield Note.warning(
            f"{_loans(closes)} on {_named(closes)}, over a year after the last default or cash "
            f"flow ({events[-1]}). The data are taken to end then, which ages every open case. "
            "Correct a date that is a placeholder or a slip."
        )
    if len(at_once := _closed_at_once_but_paying(workouts)) >= _MIN_DOUBTFUL_CLOSES:
        yield Note.warning(
            f"{len(at_once):,} loans close on the day of their default, yet go on paying. If they "
            "are in fact still open, ELBE is wrong: leave their close dates empty."
        )
    if len(strays := np.append(_strays(days, _DOUBTFUL_YEARS), late)):
        yield Note.warning(
            f"the files hold {_named(strays)}, over {_DOUBTFUL_YEARS} years from their other "
            "dates. A placeholder or a slip there distorts the months in default; correct it."
        )


def _is_doubtful_close(workouts: Workouts, last_event: np.datetime64) -> Flags:
    """Flag what may be a planned end, or the day of the export in place of an empty cell."""
    closed = workouts.close_date
    is_doubtful = (closed > last_event + _YEAR) | _in_a_last_rush(workouts, last_event)
    if not workouts.is_open.any():
        flows = workouts.flows
        is_at_close = flows.month >= month_of(workouts.default_date, closed)[flows.loan]
        is_unpaid = np.bincount(flows.loan[is_at_close], minlength=len(workouts)) == 0
        is_doubtful |= is_unpaid & (closed == closed.max())
    return np.asarray(is_doubtful)


def _in_a_last_rush(workouts: Workouts, last_event: np.datetime64) -> Flags:
    """Flag the closes from the data's last month on, if no earlier month has nearly so many."""
    month = workouts.close_date.astype("M8[M]")
    is_last = np.asarray(month >= last_event.astype("M8[M]"))
    earlier = np.unique(month[~is_last & ~workouts.is_open], return_counts=True)[1]
    if not len(earlier) or is_last.sum() <= _RUSH * earlier.max():
        return np.zeros_like(is_last)
    # Where one day makes the rush, the month's other closes are ordinary.
    days, counts = np.unique(workouts.close_date[is_last], return_counts=True)
    is_one_day = counts.max() > _RUSH * earlier.max()
    return np.asarray(workouts.close_date == days[counts.argmax()]) if is_one_day else is_last


def _closed_at_once_but_paying(workouts: Workouts) -> Indices:
    paying = np.unique(workouts.flows.loan[workouts.flows.month > 1])
    return np.asarray(paying[workouts.close_date[paying] == workouts.default_date[paying]])


def _strays(days: Dates, years: int) -> Dates:
    """Give the first few of these sorted days, if a gap of so many years parts them from most."""
    most = min(_MAX_STRAY_DAYS, (len(days) - 1) // 2)
    gaps = np.flatnonzero(abs(np.diff(days[: most + 1])) > years * _YEAR)
    return days[: gaps.max(initial=-1) + 1]


def _loans(closed: Dates) -> str:
    return "1 loan closes" if len(closed) == 1 else f"{len(closed):,} loans close"


def _named(dates: Dates) -> str:
    """List the distinct dates, with the commonest first."""
    days, counts = np.unique(dates, return_counts=True)
    return listing(days[np.argsort(-counts, kind="stable")].astype(str).tolist(), _MAX_STRAY_DAYS)
