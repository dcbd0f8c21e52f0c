"""The last step of a scorecard's fit: the logit on its terms.

A term is a column with one value for each bin of a feature, such as its weight of evidence. Higher
is safer, so every slope must be negative. Any other would give the riskier bins more points, so
its term is dropped and the rest are fitted again.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Flags, Floats, Indices, logistic
from creditsim_tasks.learners.compiled.compiling import kernel
from creditsim_tasks.learners.linear.newton import Objective, Solution, Streamed, minimise
from creditsim_tasks.learners.scorecard.characteristics import Codes
from creditsim_tasks.learners.scorecard.terms import Term
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import LargeMatrix

_MAX_STEPS = 100
_TOLERANCE = 1e-9
_TOLERANCE_FOR_SIGNS = 1e-3
_ROWS_AT_ONCE = 8192
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


class _Patterns(NamedTuple):
    """Loans that share all their bins count as one row, which halves the work on a sparse book."""

    rows: Indices
    """This has one training row for each pattern."""
    weights: Floats
    default_rates: Floats


def fit_logit(candidates: Sequence[Term], train: TrainingSet, C: float) -> tuple[Flags, Solution]:
    """Fit the logit. Give flags for the candidates that are kept, and the fit on those."""
    patterns = _patterns(candidates, train)
    candidates = [one._replace(codes=one.codes[patterns.rows]) for one in candidates]
    is_large = isinstance(train.values, LargeMatrix)
    is_kept = np.ones(len(candidates), bool)
    start = None
    while True:
        kept = list(compress(candidates, is_kept))
        columns = columns_of_terms(kept, len(patterns.rows), is_large=is_large)
        objective = Objective(columns, patterns.default_rates, patterns.weights, 1 / C, False)
        solution = minimise(objective, _MAX_STEPS, _TOLERANCE_FOR_SIGNS, start)
        if (solution.slopes < 0).all():
            solution = minimise(objective, _MAX_STEPS, _TOLERANCE, solution)
        if (solution.slopes < 0).all():
            return is_kept, solution._replace(intercept=_intercept(kept, solution, patterns))
        start = solution
        while not (is_right := start.slopes < 0).all():
            is_kept[is_kept] = is_right
            start = start.keeping(is_right)


def _patterns(candidates: Sequence[Term], train: TrainingSet) -> _Patterns:
    hashes = np.zeros(len(train), np.uint64)
    for one in candidates:
        _mix_in(hashes, one.codes, one.characteristic.bin_of_code)
    distinct, pattern_of = np.unique(hashes, return_inverse=True)
    rows = np.empty(len(distinct), np.intp)
    rows[pattern_of] = np.arange(len(train))
    # Keep the order of the rows, so that reading their codes runs through memory once.
    order = np.argsort(rows)
    weights = train.weights_or_ones()
    total = np.bincount(pattern_of, weights)[order].astype(np.float64)
    bad = np.bincount(pattern_of, weights * train.defaults)[order]
    return _Patterns(rows[order], total, bad / np.where(total > 0, total, 1))


@kernel
def _mix_in(hashes: NDArray[np.uint64], codes: Codes, bin_of_code: Indices) -> None:
    """Mix each row's bin into its hash, so that rows with the same bins end with the same one."""
    for row in range(len(codes)):
        mixed = (hashes[row] ^ np.uint64(bin_of_code[codes[row]] + 1)) * _GOLDEN_RATIO
        hashes[row] = mixed ^ (mixed >> np.uint64(29))


def columns_of_terms(
    kept: Sequence[Term], rows: int, *, is_large: bool, precision: type = np.float64
) -> Any:
    """Give the matrix of rows × terms, which is streamed if it `is_large`."""
    by_code: list[Floats] = [one.by_code().astype(precision) for one in kept]

    def part(start: int, end: int) -> Floats:
        ones: Floats = np.ones(end - start, precision)
        evidence: Floats = np.empty((len(kept), end - start), precision)
        for row, table, one in zip(evidence, by_code, kept, strict=True):
            look_up(table, one.codes[start:end], ones, row)
        return evidence.T

    def parts() -> Iterator[Floats]:
        for start in range(0, rows, _ROWS_AT_ONCE):
            yield part(start, min(start + _ROWS_AT_ONCE, rows))

    return Streamed(parts, (rows, len(kept))) if is_large else part(0, rows)


@kernel
def look_up(table: Floats, codes: Codes, factors: Floats, out: Floats) -> None:
    """Set each row of `out` to its code's value in the table, times its factor."""
    for row in range(len(codes)):
        out[row] = table[codes[row]] * factors[row]


def _intercept(kept: Sequence[Term], solution: Solution, patterns: _Patterns) -> float:
    """Give the intercept that keeps the mean PD at the default rate, after shrinking text."""
    if all(np.array_equal(one.fitted, one.applied) for one in kept):
        return solution.intercept
    log_odds = np.zeros(len(patterns.rows))
    for one, slope in zip(kept, solution.slopes, strict=True):
        log_odds += slope * one.applied[one.bins()]
    intercept = solution.intercept
    for _ in range(_MAX_STEPS):
        pd = logistic(intercept + log_odds)
        step = patterns.weights @ (pd - patterns.default_rates) / (patterns.weights @ (pd - pd**2))
        intercept -= float(np.clip(step, -1, 1))
        if abs(step) < _TOLERANCE:
            break
    return float(intercept)
