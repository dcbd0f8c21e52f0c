"""Penalised logistic regression by Newton's method, for the logits, scorecards and calibration.

Each step minimises a quadratic model of the objective: by a linear solve for the ridge, and by
coordinate descent for the lasso. It is halved until the objective falls enough (Armijo's rule).
With hundreds of columns the Hessian is small, and ten exact steps beat the hundreds that a
gradient method needs on copied and rare columns.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.learners.compiled.compiling import kernel

_ROWS_AT_ONCE = 4096
_MIN_LOG_ODDS = -700.0
_MIN_STEP = 1e-12
_SUFFICIENT_DECREASE = 1e-4
_MAX_SWEEPS = 2_000
_THINNING = 8
_ROWS_PER_SLOPE = 25
_ROUGH_STEPS = 10
_ROUGH_TOLERANCE = 1e-3
_QUICK_FALL = 0.05


@dataclass(frozen=True)
class Streamed:
    """These dense rows are too many to keep, and are made again for each pass over them."""

    parts: Callable[[], Iterable[Floats]]
    shape: tuple[int, int]

    def __matmul__(self, slopes: Floats) -> Floats:
        return np.concatenate([part @ slopes for part in self.parts()])


@dataclass(frozen=True)
class Objective:
    """This is the weighted sum of the loans' log losses, plus `strength` × the penalty."""

    columns: Any
    """This is a dense array, a CSR matrix in double precision, or `Streamed` rows."""
    defaults: Floats
    weights: Floats
    strength: float
    is_lasso: bool

    def penalty(self, slopes: Floats) -> float:
        return self.strength * float(np.abs(slopes).sum() if self.is_lasso else slopes @ slopes / 2)

    def penalty_change(self, slopes: Floats, change: Floats) -> float:
        """Give the penalty's change: exactly for the lasso, and to first order for the ridge."""
        if self.is_lasso:
            return self.penalty(slopes + change) - self.penalty(slopes)
        return self.strength * float(slopes @ change)

    @property
    def is_single(self) -> bool:
        """Say whether products with the columns are in single precision."""
        return bool(getattr(self.columns, "dtype", None) == np.float32)

    def times(self, slopes: Floats) -> Floats:
        product = self.columns @ (slopes.astype(np.float32) if self.is_single else slopes)
        return np.asarray(product, np.float64)

    def value(self, log_odds: Floats, slopes: Floats) -> float:
        # The same as `np.logaddexp(0, log_odds)`, which is several times slower.
        losses = np.log1p(np.exp(-np.abs(log_odds))) + np.maximum(log_odds, 0)
        losses -= self.defaults * log_odds
        return float(self.weights @ losses) + self.penalty(slopes)


class Curvature(NamedTuple):
    hessian: Floats
    """This is the Hessian of the slopes, with the columns centred on `means`."""
    means: Floats


class Step(NamedTuple):
    """This is a full Newton step."""

    shift: float
    """This is the change to the intercept."""
    change: Floats
    """This is the change to the slopes."""
    gain: float
    """This is the fall in the objective, to first order."""
    curvature: Curvature | None


class Solution(NamedTuple):
    intercept: float
    slopes: Floats
    converged: bool
    curvature: Curvature | None = None

    def keeping(self, is_kept: Flags) -> "Solution":
        """Approximate the fit on fewer columns, without data, as if it were quadratic."""
        if self.curvature is None:
            return Solution(self.intercept, self.slopes[is_kept], False)
        hessian, means = self.curvature
        kept = Curvature(hessian[np.ix_(is_kept, is_kept)], means[is_kept])
        slopes = np.asarray(np.linalg.solve(kept.hessian, hessian[is_kept] @ self.slopes), float)
        intercept = self.intercept + float(means @ self.slopes - kept.means @ slopes)
        return Solution(intercept, slopes, False, kept)


def rough_start(objective: Objective) -> Solution | None:
    """Fit roughly on a part of the rows, to start the full fit from.

    The result is `None` unless the rows are many and that fit beats one with no slopes.
    """
    rows, size = objective.columns.shape
    if isinstance(objective.columns, Streamed) or rows < _THINNING * _ROWS_PER_SLOPE * size:
        return None
    part = slice(None, None, _THINNING)
    defaults, weights = objective.defaults[part], _THINNING * objective.weights[part]
    if not 0 < weights @ defaults < weights.sum():
        return None
    columns = objective.columns[part]
    columns = np.asfortranarray(columns) if isinstance(columns, np.ndarray) else columns
    thinned = replace(objective, columns=columns, defaults=defaults, weights=weights)
    rough = minimise(thinned, _ROUGH_STEPS, _ROUGH_TOLERANCE)
    flat = _flat(objective).intercept
    unexplained = objective.weights @ (np.logaddexp(0, flat) - flat * objective.defaults)
    reached = objective.value(rough.intercept + objective.times(rough.slopes), rough.slopes)
    return rough if reached < unexplained else None


def _flat(objective: Objective) -> Solution:
    rate = np.average(objective.defaults, weights=objective.weights)
    return Solution(float(np.log(rate / (1 - rate))), np.zeros(objective.columns.shape[1]), False)


def minimise(
    objective: Objective,
    max_iter: int,
    tol: float,
    start: Solution | None = None,
    *,
    keeps_hessian: bool = False,
    cheap_step: Callable[[Floats, Floats, float], Step | None] | None = None,
) -> Solution:
    """Take Newton steps until the gain is below `tol` of the objective, or `max_iter` are done.

    With `keeps_hessian`, one Hessian serves for as long as the gains fall quickly.

    `cheap_step` is given the log odds, the slopes and a negligible gain. Where it returns a step,
    no Hessian is made.
    """
    intercept, slopes, *_ = start or _flat(objective)
    log_odds = intercept + objective.times(slopes)
    value = objective.value(log_odds, slopes)
    kept = None
    last_gain = value
    for _ in range(max_iter):
        found = cheap_step(log_odds, slopes, tol * value) if cheap_step else None
        shift, change, gain, curvature = found or _newton_step(
            objective, log_odds, slopes, tol * value, kept
        )
        if gain <= tol * value:
            return Solution(intercept, slopes, True, curvature)
        direction = shift + objective.times(change)
        step = 1.0
        while True:
            tried = objective.value(log_odds + step * direction, slopes + step * change)
            if tried <= value - _SUFFICIENT_DECREASE * step * gain:
                break
            step /= 2
            if step < _MIN_STEP:
                return Solution(intercept, slopes, False)
        intercept = intercept + step * shift
        slopes = slopes + step * change
        log_odds = log_odds + step * direction
        value = tried
        is_quick = step == 1 and gain < _QUICK_FALL * (last_gain if kept else value)
        kept = curvature if keeps_hessian and is_quick else None
        last_gain = gain
    return Solution(intercept, slopes, False)


def derivatives(objective: Objective, log_odds: Floats) -> tuple[Floats, Floats]:
    """Give the first and the second derivative of each loan's loss in its log odds."""
    pd = 1 / (1 + np.exp(-log_odds.clip(min=_MIN_LOG_ODDS)))
    residuals = objective.weights * (pd - objective.defaults)
    curvature = objective.weights * pd
    curvature *= 1 - pd
    return residuals, curvature


def _newton_step(
    objective: Objective,
    log_odds: Floats,
    slopes: Floats,
    negligible: float,
    kept: Curvature | None,
) -> Step:
    residuals, curvature = derivatives(objective, log_odds)
    total = curvature.sum()
    gradient, sums, gram = _moments(objective, residuals, None if kept else curvature)
    if kept:
        hessian, means = kept
    else:
        # Centring on the curvature-weighted means takes the intercept out of the system.
        means = sums / total
        hessian = gram - total * np.outer(means, means)
        # This keeps copied columns solvable under a tiny penalty; it does not move the optimum.
        lift = (1e-6 if objective.is_single else 1e-12) * total
        ridge = 0 if objective.is_lasso else objective.strength
        hessian[np.diag_indices_from(hessian)] += lift + ridge
    centred = gradient - residuals.sum() * means
    if objective.is_lasso:
        moved = slopes.copy()
        _descend(hessian, centred, moved, objective.strength, negligible / 100)
        change = moved - slopes
    else:
        change = -np.linalg.solve(hessian, centred + objective.strength * slopes)
    penalty_change = objective.penalty_change(slopes, change)
    shift = -residuals.sum() / total - means @ change
    gain = -(residuals.sum() * shift + gradient @ change + penalty_change)
    return Step(shift, change, gain, Curvature(hessian, means))


def _moments(
    objective: Objective, residuals: Floats, weights: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Compute Xᵀ residuals and, given weights, Xᵀ weights and Xᵀ diag(weights) X, in one pass."""
    columns = objective.columns
    precision: Any = np.float32 if objective.is_single else np.float64
    size = columns.shape[1]
    gradient, sums = np.zeros((2, size))
    gram = np.zeros((size, size))
    start = 0
    for part in columns.parts() if isinstance(columns, Streamed) else [columns]:
        rows = slice(start, start + part.shape[0])
        gradient += part.T @ np.asarray(residuals[rows], precision)
        if weights is not None:
            own = np.asarray(weights[rows], precision)
            sums += part.T @ own
            gram += _gram(part, own)
        start = rows.stop
    return gradient, sums, gram


def _gram(columns: Any, weights: Floats) -> Floats:
    """Give Xᵀ diag(weights) X."""
    size = columns.shape[1]
    gram = np.zeros((size, size))
    if isinstance(columns, np.ndarray):
        for start in range(0, len(weights), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            block = columns[rows] * np.sqrt(weights[rows, None])
            gram += block.T @ block
        return gram
    _add_half_gram(columns.indptr, columns.indices, columns.data, weights, gram)
    return np.asarray(gram + gram.T - np.diag(gram.diagonal()))


@kernel
def _add_half_gram(
    starts: Any, features: Any, cells: Floats, weights: Floats, gram: Floats
) -> None:
    for row in range(len(weights)):
        for first in range(starts[row], starts[row + 1]):
            weighted = weights[row] * cells[first]
            line = gram[features[first]]
            for second in range(np.uint64(starts[row]), np.uint64(first + 1)):
                line[np.uint32(features[second])] += weighted * cells[second]


@kernel
def _descend(
    hessian: Floats, gradient: Floats, slopes: Floats, strength: float, negligible: float
) -> None:
    """Minimise the quadratic model plus the L1 penalty by coordinate descent, in place."""
    for _ in range(_MAX_SWEEPS):
        gain = 0.0
        for feature in range(len(slopes)):
            curvature = hessian[feature, feature]
            target = curvature * slopes[feature] - gradient[feature]
            move = np.sign(target) * max(abs(target) - strength, 0.0) / curvature - slopes[feature]
            if move != 0.0:
                slopes[feature] += move
                gain += curvature * move * move
                for other in range(len(slopes)):
                    gradient[other] += move * hessian[feature, other]
        if gain <= negligible:
            break
