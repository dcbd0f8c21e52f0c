"""Dividing a dated book into periods, for a walk forward or a back-test.

`Walk.periods` gives the `Bounds` of each period: the times of the loans that it tests, and of the
outcomes that were known when it began. The driver puts those in the period's draw, and a worker
finds the loans from them. Times are floats, which count days where the column has dates.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from creditsim import SettingError
from creditsim.task import Draw
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.periods import counts_months_or_days
from creditsim_tasks.fitting.partition import GROUP, Sides
from creditsim_tasks.fitting.schemes import snapshots
from creditsim_tasks.fitting.schemes.calendar import DATE, Calendar, Moment, time_of, times_of

TIME = "time"
OUTCOME_KNOWN = "outcome_known"
"""These two keys of `Loans.columns` give each loan's time, and the end of its horizon."""

MAX_PERIODS = 600


class Bounds(NamedTuple):
    tested_from: float
    tested_before: float
    known_after: float | None
    """With `split.window`, only the outcomes that ended after this time are trained on."""
    known_by: float
    """The outcomes that ended by this time are trained on. It is that of the first test loan."""

    def sides(self, loans: Loans) -> Sides:
        known = loans.columns[OUTCOME_KNOWN]
        is_trained = known <= self.known_by
        if self.known_after is not None:
            is_trained &= known > self.known_after
        # A loan drawn twice is a group too: its copies must not lie in different folds.
        groups = loans.columns.get(GROUP, np.arange(len(loans)))
        return Sides(np.flatnonzero(is_trained), self.tested(loans), groups, is_period=True)

    def tested(self, loans: Loans) -> Indices:
        return rows_between(loans, self.tested_from, self.tested_before)


@dataclass(frozen=True)
class Walk:
    """A Walk has the keys of `split` that divide a book into periods."""

    test_from: Moment
    test_to: Moment | None
    every: int
    horizon: int
    window: int | None
    """`every`, `horizon` and `window` count months, or the units of a column of numbers."""

    @property
    def calendar(self) -> Calendar:
        return Calendar(has_dates=not isinstance(self.test_from, int))

    @property
    def overlapping(self) -> int:
        """Count the periods in a row that share outcomes."""
        return math.ceil(self.horizon / self.every)

    @property
    def periods_in_a_year(self) -> int:
        """Count the periods in a year, or in the horizon if that is longer.

        A horizon of numbered periods is taken to be a year.
        """
        return max(self.overlapping, 12 // self.every if self.calendar.has_dates else 1)

    def times(self, loans: Loans) -> Floats:
        time = times_of(loans.columns[DATE])
        if not self.calendar.has_dates and counts_months_or_days(time):
            raise SettingError(
                ("split", "test_from"),
                f"split.date holds dates such as {time[0]:.0f}, which do not count periods. Write "
                "every as year, quarter or month, and any test_from as a date, such as 2019-01-01",
            )
        return time

    def periods(self, loans: Loans) -> dict[int | str, Bounds]:
        """Give the periods that have loans, by their labels."""
        tested, starts, adjusted = self._tested_and_starts(loans)
        times = np.unique(loans.columns[TIME][tested])
        number_of = np.searchsorted(adjusted, times, "right") - 1
        numbers, firsts = np.unique(number_of, return_index=True)
        return {
            self.calendar.label(starts[number], self.every): Bounds(
                float(adjusted[number]),
                float(min(adjusted[number + 1], self.end)),
                None if self.window is None else self._window_start(began),
                began,
            )
            for number, began in zip(numbers, times[firsts].tolist(), strict=True)
        }

    def first_snapshots(self, loans: Loans) -> Flags:
        """Mark the tested rows whose obligor has no earlier row in the same period."""
        is_first = np.zeros(len(loans), dtype=bool)
        for bounds in self.periods(loans).values():
            rows = bounds.tested(loans)
            if GROUP not in loans.columns:
                is_first[rows] = True
                continue
            time, obligors = loans.columns[TIME][rows], loans.columns[GROUP][rows]
            earliest = np.full(len(loans), np.inf)
            np.minimum.at(earliest, obligors, time)
            is_first[rows] = time == earliest[obligors]
        return is_first

    def notes_on_snapshots(self, loans: Loans, *, tests_the_first: bool = True) -> Iterator[str]:
        tested, starts, adjusted = self._tested_and_starts(loans)
        calendar, times = self.calendar, loans.columns[TIME][tested]
        periods = np.searchsorted(adjusted, times, "right") - 1
        yield from snapshots.notes_on_moves(starts, adjusted, calendar)
        yield from snapshots.notes_on_gaps(starts, np.unique(periods), calendar, self.every)
        if tests_the_first and GROUP in loans.columns:
            firsts = snapshots.first_times(times, loans.columns[GROUP][tested], periods)
            flags = loans.defaults[tested]
            yield from snapshots.notes_on_later_snapshots(
                times, firsts, flags, calendar, self.horizon
            )

    def are_consecutive(self, earlier: int | str, later: int | str) -> bool:
        """Tell by their labels whether one period follows another with none between them."""
        return self.calendar.steps_between(earlier, later) == self.every

    def period_numbers(self, loans: Loans) -> Indices:
        """Give each loan's period, counted from that of `test_from`. Earlier ones are negative."""
        first, times = time_of(self.test_from), loans.columns[TIME]
        starts = self.calendar.later(first, self.every * np.arange(-MAX_PERIODS, 1))
        earlier = self._adjusted_starts(starts, loans, times < first)[:-1]
        starts = np.concatenate([earlier, self._tested_and_starts(loans)[2]])
        return np.searchsorted(starts, times, "right") - 1 - MAX_PERIODS

    def numbers_of(self, labels: Iterable[int | str]) -> tuple[int, ...]:
        """Give the numbers of these tested periods, which skip any period that has no loans."""
        return tuple(map(_numbers_by_label(self).__getitem__, labels))

    @property
    def end(self) -> float:
        """Give the time before which the tested rows lie."""
        return math.inf if self.test_to is None else time_of(self.test_to) + 1

    def _tested_and_starts(self, loans: Loans) -> tuple[Flags, Floats, Floats]:
        """Give the tested rows, and the periods' starts by the calendar and by the snapshots."""
        first, times = time_of(self.test_from), loans.columns[TIME]
        tested = (times >= first) & (times < self.end)
        if not tested.any():
            until = "on" if self.test_to is None else f"to {self.test_to}"
            raise SettingError(("split", "test_from"), f"no loan is from {self.test_from} {until}")
        starts = self.calendar.later(first, self.every * np.arange(MAX_PERIODS + 1))
        adjusted = self._adjusted_starts(starts, loans, tested)
        if times[tested].max() >= adjusted[-1]:
            raise SettingError(
                ("split", "every"),
                f"that makes over {MAX_PERIODS} periods. Make them longer, or set split.test_to",
            )
        return tested, starts, adjusted

    def _adjusted_starts(self, starts: Floats, loans: Loans, rows: Flags) -> Floats:
        obligors = loans.columns[GROUP][rows] if GROUP in loans.columns else None
        return snapshots.adjusted_starts(starts, loans.columns[TIME][rows], obligors, self.calendar)

    def _window_start(self, began: float) -> float:
        start = float(self.calendar.later(began, -(self.window or 0)))
        # Months differ in length: a year before 28 February 2009 ends with 29 February 2008.
        return max(start, float(self.calendar.later(began + 1, -(self.window or 0))) - 1)


@lru_cache(maxsize=8)
def _numbers_by_label(walk: Walk) -> dict[int | str, int]:
    starts = walk.calendar.later(time_of(walk.test_from), walk.every * np.arange(MAX_PERIODS))
    return {walk.calendar.label(start, walk.every): number for number, start in enumerate(starts)}


def resampled(sides: Sides, draw: Draw) -> Sides:
    """Give a bootstrap sample of the obligors.

    Each is drawn equally often in every period, however many rows are appended later. That is why
    the counts are Poisson's.
    """
    groups = sides.groups
    assert groups is not None
    copies = np.random.default_rng(draw.seed("obligors")).poisson(1, len(groups))[groups]
    train, test = (np.repeat(side, copies[side]) for side in (sides.train, sides.test))
    return sides._replace(train=train, test=test)


def rows_between(loans: Loans, start: float, end: float) -> Indices:
    times: Floats = loans.columns[TIME]
    return np.flatnonzero((times >= start) & (times < end))
