"""The features that may say when a row was seen, and the column that is a panel's key with one.

Such a feature is called a clock. It is a calendar if it holds dates or years. In a panel an obligor
recurs, but has one row in each period, so the obligor and the period together identify a row.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from creditsim import InputError
from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.data.borrowers import identifier_candidates
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.periods import counts_months_or_days, holds_years, period_features
from creditsim_tasks.data.reading import Table
from creditsim_tasks.matrices import plain, take_rows

_GLANCED_ROWS = 1_000
_SEARCHED_ROWS = 50_000
_MIN_CHANCE_CLASHES = 20
_MAX_CLASHES = 0.02
"""A key may repeat within a period this often, as a share of what chance would give."""


class Clock(NamedTuple):
    name: str
    times: Floats
    """These are counts of days if the clock has dates, and else the column's own numbers."""
    has_dates: bool

    @property
    def is_calendar(self) -> bool:
        """Tell whether it holds dates or years. Other numbers may count each obligor's own age."""
        return self.has_dates or holds_years(self.times)


def clocks_in(loans: Loans, table: Table) -> list[Clock]:
    """Give the features that are like a date or a period, and have a value in every row."""
    clocks = []
    for name in period_features(loans, at_any_distance=True):
        with suppress(InputError):  # Not every label of a period is a date.
            kind = loans.kinds[name]
            times = table.numbers(name)[loans.rows - 1] if kind == "number" else None
            if times is not None and np.isnan(times).any():
                continue
            if times is not None and not counts_months_or_days(times):
                clocks.append(Clock(name, times, has_dates=False))
            elif not np.isnat(days := table.dates(name)[loans.rows - 1]).any():
                clocks.append(Clock(name, days.astype("M8[D]").astype(np.float64), has_dates=True))
    return clocks


def keyed_column(
    loans: Loans, table: Table, left_out: Iterable[str], clocks: list[Clock]
) -> tuple[str, Clock] | None:
    """Find a column whose values recur, but not within a period, and the clock of those periods."""
    if not clocks:
        return None
    shuffled = np.random.default_rng(0).permutation(len(loans))
    rows = np.sort(shuffled[:_SEARCHED_ROWS])
    sample = plain(take_rows(loans.values, np.sort(shuffled[:_GLANCED_ROWS])))
    periods = [(clock, numbered) for clock in clocks for numbered in _periods_of(clock, rows)]
    calendars = {clock.name for clock in clocks if clock.is_calendar}
    for name, values in identifier_candidates(loans, table, left_out, sample):
        if name in calendars or np.isnan(values[rows]).any():
            continue
        ids = np.unique(values[rows], return_inverse=True)[1]
        recurring = _count_pairs(ids)
        # In the whole book, a row must have another of its obligor on average.
        if 2 * recurring * len(loans) < len(rows) ** 2:
            continue
        for clock, period in periods:
            # Of two counters, the one with more values is taken for the obligor.
            if not clock.is_calendar and period.max() >= ids.max():
                continue
            by_chance = recurring * _count_pairs(period) / (len(rows) * (len(rows) - 1) / 2)
            clashes = _count_pairs(ids * len(rows) + period)
            if by_chance >= _MIN_CHANCE_CLASHES and clashes <= _MAX_CLASHES * by_chance:
                if _is_serial_number(values.astype(np.float64), clock):
                    break
                return name, clock
    return None


def _is_serial_number(values: Floats, clock: Clock) -> bool:
    """Tell whether it numbers each period's loans afresh, and so recurs without being an obligor.

    The obligors of a panel that nobody leaves are numbered alike, but never become fewer.
    """
    for period in _periods_of(clock, np.arange(len(values))):
        order, sizes = np.lexsort((values, period)), np.bincount(period)
        places = np.arange(len(values)) - np.repeat(sizes.cumsum() - sizes, sizes)
        if np.ptp(values[order] - places) == 0:
            steps = np.diff(clock.times[order])
            is_in_order_of_time = (steps >= 0).all() and np.count_nonzero(steps) >= len(sizes)
            return bool(is_in_order_of_time or (np.diff(sizes) < 0).any())
    return False


def _periods_of(clock: Clock, rows: Indices) -> list[Indices]:
    """Number these rows' periods. Dates of reviews seldom clash by the day, so also go by year."""
    times = clock.times[rows]
    days = times.astype(np.int64).astype("M8[D]")
    period_starts = [days.astype(f"M8[{unit}]") for unit in "DMY"] if clock.has_dates else [times]
    return [np.unique(starts, return_inverse=True)[1] for starts in period_starts]


def _count_pairs(values: Indices) -> float:
    """Count the pairs of rows that have the same value."""
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1)) / 2
