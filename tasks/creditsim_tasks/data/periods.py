"""Features that tell when a row was seen: recognising them, and warning of them.

Such a feature holds dates, years, labels such as 2019Q1, or a counter of periods. The search for a
panel takes them as clocks. The schemes warn of them, since a model learns the bad years from one,
and meets values beyond its training range when it is tested on later loans.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from creditsim import InputError
from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.reading.words import folded
from creditsim_tasks.matrices import Values

_SAMPLED = 2_000
_MAX_YEARS = 30
"""Dates that span more are of births or of first accounts, and describe the borrower."""
_YEARS = range(1950, 2101)
_PERIOD_NAME = re.compile("period|time|year|quarter|month|vintage|cohort|wave")
_PERIOD_TEXT = re.compile(r"(?i)((19|20)\d\d\W?[qhm]?\d\d?|[qh]\d\W?(19|20)?\d\d|fy\W?\d{2,4})")
_MIN_PERIODS = 4
_MAX_PERIODS = 12 * _MAX_YEARS
_STEPS_IN_ORDER = 0.7
_TESTED_PERIODS = 12
_SIGNIFICANCE = 0.001
_MAX_UNSEEN = 0.2


class Clock(NamedTuple):
    """A Clock is a feature that may say when each row was seen."""

    name: str
    times: Floats
    """Counts of days if the clock has dates, and else the column's own numbers."""
    has_dates: bool

    @property
    def is_calendar(self) -> bool:
        """Tell whether it holds dates or years. Other numbers may count each obligor's own age."""
        return self.has_dates or holds_years(self.times)


def period_features(loans: Loans, *, at_any_distance: bool = False) -> list[str]:
    """List the features that look like a date or a period.

    Dates that span over `_MAX_YEARS` count only if `at_any_distance`.
    """
    max_years = np.inf if at_any_distance else _MAX_YEARS
    return [
        name
        for name, column, _ in loans.each_feature()
        if loans.kinds and _is_period(loans, name, column, max_years)
    ]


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


def warnings_of_periods(loans: Loans) -> Iterator[str]:
    """Warn of periods from which a model could learn the bad years, on a random split."""
    names = [name for name in period_features(loans) if _moves_the_rate(loans, loans.feature(name))]
    if names:
        yield Note.warning(
            f"like a date or a period, and the default rate differs by it: {listing(names)}. On a "
            "random split a flexible model learns the bad years from it, which will not help with "
            "new loans. List it in data.drop, or test on later loans with split.date, and with "
            "split.every period by period."
        )


def warnings_of_unseen_values(loans: Loans, earlier: Indices, later: Indices) -> Iterator[str]:
    """Warn of features whose later values lie beyond the earlier ones, on a split in time.

    Trees stay flat beyond their training range, and a logit runs on.
    """
    findings = []
    tested = later[:: 1 + len(later) // _SAMPLED]
    for name, column, is_text in loans.each_feature():
        known, new = column[earlier], column[tested]
        if is_text:
            is_unseen = ~np.isin(new, known) & ~np.isnan(new)
        else:
            is_inside = (new >= np.fmin.reduce(known)) & (new <= np.fmax.reduce(known))
            is_unseen = ~is_inside & ~np.isnan(new)
        if is_unseen.mean() > _MAX_UNSEEN:
            findings.append(f"{name} ({is_unseen.mean():.0%} of them)")
    if findings:
        yield Note.warning(
            f"later loans have values beyond any that the models train on: {listing(findings)}. "
            "Their PDs can be far off. If it is a date or counts time, list it in data.drop."
        )


def _is_period(loans: Loans, name: str, column: Values, max_years: float) -> bool:
    if loans.kinds[name] == "text":
        levels = loans.levels[name][:_MAX_PERIODS].to_pylist()
        return bool(levels) and all(map(_PERIOD_TEXT.fullmatch, levels))
    sample = column[:: 1 + len(column) // _SAMPLED].astype(np.float64)
    sample = sample[~np.isnan(sample)]
    if not len(sample) or (sample % 1).any():
        return False
    years = sample / 365.25 if loans.kinds[name] == "date" else _years_in(sample)
    if years is not None:
        return bool(np.ptp(np.quantile(years, [0.05, 0.95])) <= max_years)
    count = len(np.unique(sample))
    if not (_MIN_PERIODS <= count <= _MAX_PERIODS and np.ptp(sample) == count - 1):
        return False
    # Plain numbers count periods where the file is sorted by them, as a whole or by borrower.
    counts_up = np.mean(np.diff(column[:_SAMPLED]) == 1) > _STEPS_IN_ORDER
    return bool(counts_up or (np.diff(sample) >= 0).all() or _PERIOD_NAME.fullmatch(folded(name)))


def counts_months_or_days(numbers: Floats) -> bool:
    """Tell whether they are like 201903 or 20190331, and so jump at the end of each year."""
    return bool(numbers.min() > _YEARS.stop) and _years_in(numbers) is not None


def holds_years(numbers: Floats) -> bool:
    """Tell whether they are all like 2019, 201903 or 20190331."""
    return _years_in(numbers) is not None


def _years_in(numbers: Floats) -> Floats | None:
    """Give the years of numbers such as 2019, 201903 or 20190331, or `None` for other numbers."""
    for digits in (0, 2, 4):
        years = numbers // 10**digits
        months = numbers // 10 ** (digits - 2) % 100 if digits else 1
        if years.min() in _YEARS and years.max() in _YEARS and np.all(months <= 12):
            return years
    return None


def _moves_the_rate(loans: Loans, column: Values) -> bool:
    """Tell whether the default rate differs over a dozen spans of time, by a χ² test."""
    from scipy.special import chdtrc

    known = ~np.isnan(column)
    times, defaults = column[known], loans.defaults[known]
    edges = np.unique(np.quantile(times, np.arange(_TESTED_PERIODS) / _TESTED_PERIODS))
    span = np.searchsorted(edges, times)
    sizes, bad = np.bincount(span), np.bincount(span, defaults)
    sizes, bad, rate = sizes[sizes > 0], bad[sizes > 0], defaults.mean()
    if len(sizes) < 2 or rate in (0, 1):
        return False
    statistic = np.sum((bad - sizes * rate) ** 2 / sizes) / (rate * (1 - rate))
    return bool(chdtrc(len(sizes) - 1, statistic) < _SIGNIFICANCE)
