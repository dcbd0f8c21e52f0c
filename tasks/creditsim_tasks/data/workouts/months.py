"""Calendar months from a default date.

Month t ends on the same day of the month, t months later, or on that month's last day if it is
shorter. From a default on a month's last day, every month ends on a last day.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Dates = NDArray[np.datetime64]
Months = NDArray[np.int32]


def month_of(start: Dates, date: Any) -> Months:
    """The month in which `date` falls; 0 only for the start itself."""
    apart, ends = _apart(start, date)
    return np.asarray(apart + (date > ends), dtype=np.int32)


def months_completed(start: Dates, date: Any) -> Months:
    apart, ends = _apart(start, date)
    return np.asarray(apart - (date < ends), dtype=np.int32)


def months_later(start: Dates, months: Any) -> Dates:
    """The day on which that month ends."""
    own: Any = start.astype("datetime64[M]")
    target = own + months
    last_day = (target + 1).astype("datetime64[D]") - 1
    same_day = target.astype("datetime64[D]") + (start - own.astype("datetime64[D]"))
    at_month_end = (start + 1).astype("datetime64[M]") != own
    return np.asarray(np.where(at_month_end, last_day, np.minimum(same_day, last_day)))


def year_of(dates: Any) -> NDArray[np.int64]:
    return np.asarray(dates.astype("datetime64[Y]").astype(np.int64) + 1970)


def last_day_of(year: Any) -> Any:
    return (np.asarray(year) - 1969).astype("datetime64[Y]").astype("datetime64[D]") - 1


def _apart(start: Dates, date: Any) -> tuple[NDArray[np.int64], Dates]:
    apart = (date.astype("datetime64[M]") - start.astype("datetime64[M]")).astype(np.int64)
    return apart, months_later(start, apart)
