"""Times and lengths of time, for a column of dates or of numbered periods.

Every scheme with a `split.date` does its arithmetic here, so that it serves both kinds of column.
A *time* is a float: the days since 1970 for a date, and else the column's own number. A *moment* is
a time as a spec states it. A *step* is the unit of length: a month, or 1 in a column of numbers.
"""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator

from creditsim import SettingError
from creditsim.spec import Count
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.reading.dates import quarter_start
from creditsim_tasks.data.side_columns import SideColumn

DATE = "date"
"""This is the key in `Loans.columns` of the column `split.date`."""
MONTHS = {"year": 12, "quarter": 3, "month": 1}

_SPAN = re.compile(rf"([1-9]\d*) ?({'|'.join(MONTHS)})s?")
_MONTH = re.compile(r"\d{4}-\d\d")
_DAYS_IN_A_MONTH = 365.25 / 12
_DRIFT_IN_DAYS = 6
_FOR_DATES = {"test_from": "a date such as 2019-01-01", "every": "year, quarter or month"}
_ONE_DAY = np.timedelta64(1, "D")
_ONE_MONTH = np.timedelta64(1, "M")


def _moment(value: object) -> object:
    """Read a date or a period's number. A month or a quarter stands for its first day."""
    if isinstance(value, str):
        with suppress(ValueError):
            day = f"{value}-01" if _MONTH.fullmatch(value) else value
            return quarter_start(value) or datetime.date.fromisoformat(day)
    elif isinstance(value, datetime.date | int) and not isinstance(value, bool):
        return value
    raise ValueError(f"should be a date such as 2019-01-01, or a period's number; got {value!r}")


def _last_moment(value: object) -> object:
    """Read it as `_moment` does, but take the last day of a month or a quarter."""
    first = _moment(value)
    if not (isinstance(value, str) and isinstance(first, datetime.date)):
        return first
    is_quarter = quarter_start(value) is not None
    if not (is_quarter or _MONTH.fullmatch(value)):
        return first
    length = MONTHS["quarter" if is_quarter else "month"] * _ONE_MONTH
    return ((np.datetime64(first, "M") + length).astype("M8[D]") - _ONE_DAY).item()


def _in_words(span: str) -> str:
    if not _SPAN.fullmatch(span):
        raise ValueError("should be a length of time, such as 12 months or 3 years")
    return span


Moment = Annotated[int | datetime.date, BeforeValidator(_moment)]
LastMoment = Annotated[int | datetime.date, BeforeValidator(_last_moment)]
Span = Count | Annotated[str, AfterValidator(_in_words)]
"""A span is a length of time. A plain number counts months where the column has dates."""


def steps_in(span: int | str) -> int:
    if isinstance(span, int):
        return span
    [(count, unit)] = _SPAN.findall(span)
    return int(count) * MONTHS[unit]


@dataclass(frozen=True)
class _TimeColumn(SideColumn):
    said_by: str = "test_from"

    def read(self, table: Table, kept: Flags) -> NDArray[Any]:
        name = table.find(self.name, self.named_at)
        if self.kind == "period" and table.interpret(name)[0] == "date":
            raise SettingError(
                ("split", self.said_by),
                f"should be {_FOR_DATES[self.said_by]}, since {name!r} holds dates",
            )
        return super().read(table, kept)


def date_column(name: str, test_from: Moment, said_by: str = "test_from") -> dict[str, SideColumn]:
    """Describe the column of times. The split's key `said_by` says if they are dates or numbers."""
    kind: Literal["period", "date"] = "period" if isinstance(test_from, int) else "date"
    return {DATE: _TimeColumn(name, kind, ("split", "date"), said_by=said_by)}


def times_of(values: NDArray[Any]) -> Floats:
    return (values.astype("M8[D]") if values.dtype.kind == "M" else values).astype(np.float64)


def time_of(moment: Moment) -> float:
    return moment if isinstance(moment, int) else float(np.datetime64(moment, "D").astype(int))


@dataclass(frozen=True)
class Calendar:
    """A calendar counts in steps, which are months, or the units of a column of numbers."""

    has_dates: bool

    @property
    def drift(self) -> int:
        """Give the days that a snapshot may be off its date, as on a month's last business day."""
        return _DRIFT_IN_DAYS if self.has_dates else 0

    def with_drift(self, time: float) -> float:
        """Give the latest time that this one may stand for, within its own month."""
        if not self.has_dates:
            return time
        next_month = np.datetime64(int(time), "D").astype("M8[M]") + _ONE_MONTH
        return min(time + self.drift, float(times_of(np.asarray(next_month))) - 1)

    def steps_in(self, lengths: Floats | float) -> Floats:
        """Round lengths of time to whole steps."""
        return np.asarray(np.round(lengths / (_DAYS_IN_A_MONTH if self.has_dates else 1)))

    def moment(self, time: float) -> Moment:
        """Give a time as a spec would state it."""
        day: Moment = np.datetime64(int(time), "D").item() if self.has_dates else int(time)
        return day

    def period_starts(self, times: Floats | float, steps: int) -> Floats:
        """Give the start of the calendar's year, quarter or month that holds each time."""
        if not self.has_dates:
            return np.asarray(times)
        return times_of(np.asarray(times).astype(np.int64).astype("M8[D]").astype(f"M8[{steps}M]"))

    def later(self, times: Floats | float, steps: Any) -> Floats:
        """Add so many steps to each time. A day that the new month lacks becomes its last day."""
        if not self.has_dates:
            return np.asarray(times + steps, dtype=np.float64)
        days = np.asarray(times).astype(np.int64).astype("M8[D]")
        month = days.astype("M8[M]")
        first, next_first = (
            (month + (steps + more) * _ONE_MONTH).astype("M8[D]") for more in (0, 1)
        )
        return times_of(np.asarray(np.minimum(first + (days - month), next_first - _ONE_DAY)))

    def label(self, start: float, steps: int) -> int | str:
        """Name a period, as in 2009, 2009Q2 or 2009-04, or else by its first day."""
        if not self.has_dates:
            return int(start)
        day: datetime.date = np.datetime64(int(start), "D").item()
        if day.day != 1 or (day.month - 1) % steps:
            return str(day)
        names = {12: f"{day:%Y}", 3: f"{day:%Y}Q{(day.month + 2) // 3}", 1: f"{day:%Y-%m}"}
        return names[steps]

    def steps_between(self, earlier: int | str, later: int | str) -> int:
        """Count the steps from the start of one period to that of another, by their labels."""
        if not self.has_dates:
            return int(later) - int(earlier)
        first, second = (
            np.datetime64(quarter_start(str(label)) or str(label), "M")
            for label in (earlier, later)
        )
        return int((second - first).astype(int))

    def setting(self, steps: int) -> int | str:
        """Give a span as a spec would state it."""
        return self.span(steps) if self.has_dates else steps

    def span(self, steps: int) -> str:
        """Give a number of steps in words, such as "12 months"."""
        return f"{steps} {'month' if self.has_dates else 'period'}{'s' * (steps != 1)}"
