"""Calendar months from a default date, by which the recovery tasks age a workout.

Month t ends on the same day of the month, t months later, or on that month's last day if it is
shorter. From a default on a month's last day, every month ends on a last day.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Dates

Months = NDArray[np.int32]

NO_DATE = np.datetime64("NaT", "D")
DAY = np.timedelta64(1, "D")
MONTH = np.timedelta64(1, "M")
YEAR = np.timedelta64(1, "Y")


def month_of(start: Dates, date: Any) -> Months:
    """Give the month since `start` in which `date` falls. Only the start itself is in month 0."""
    apart, days_over = _apart(start, date)
    return np.asarray(apart + (days_over > 0), dtype=np.int32)


def months_completed(start: Dates, date: Any) -> Months:
    apart, days_over = _apart(start, date)
    return np.asarray(apart - (days_over < 0), dtype=np.int32)


def months_later(start: Dates, months: Any) -> Dates:
    """Give the day on which so many months from `start` end."""
    start_month: Any = start.astype("datetime64[M]")
    target = start_month + months * MONTH
    last_day = (target + MONTH).astype("datetime64[D]") - DAY
    same_day = target.astype("datetime64[D]") + (start - start_month.astype("datetime64[D]"))
    at_month_end = (start + DAY).astype("datetime64[M]") != start_month
    return np.asarray(np.where(at_month_end, last_day, np.minimum(same_day, last_day)))


def year_of(dates: Any) -> NDArray[np.int64]:
    return np.asarray(dates.astype("datetime64[Y]").astype(np.int64) + 1970)


def last_day_of(year: Any) -> Any:
    return (np.asarray(year) - 1969).astype("datetime64[Y]").astype("datetime64[D]") - DAY


def _apart(start: Dates, date: Any) -> tuple[Months, Months]:
    """Give the calendar months between the two, and the days by which `date` passes their end."""
    start_month, start_day, start_length = _calendar(start)
    month, day, length = _calendar(date)
    ends_on = np.where(start_day == start_length, length, np.minimum(start_day, length))
    return month - start_month, day - ends_on


def _calendar(dates: Any) -> list[Months]:
    """Give each date's month since 1970, its day in that month, and that month's number of days."""
    if dates.size > 1 and len(span := np.arange(dates.min(), dates.max() + DAY)) < dates.size:
        # NumPy's calendar is slow, so ask it once for each day.
        position = (dates - span[0]).view(np.int64)
        return [part[position] for part in _calendar(span)]
    month = dates.astype("datetime64[M]")
    first = month.astype("datetime64[D]")
    parts = (month, dates - first + DAY, (month + MONTH).astype("datetime64[D]") - first)
    return [part.astype(np.int32) for part in parts]
