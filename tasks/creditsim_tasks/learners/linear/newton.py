"""Penalised logistic regression by Newton's method; for the lasso, its proximal form.

With hundreds of columns the Hessian is small, and ten exact steps beat the hundreds that a
gradient method needs on copied and rare columns.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, logistic
from creditsim_tasks.learners.compiled.compiling import kernel

_ROWS_AT_ONCE = 4096
_MIN_STEP = 1e-12
_SUFFICIENT_DECREASE = 1e-4
_MAX_SWEEPS = 2_000


@dataclass(frozen=True)
class Streamed:
    """Dense rows that are too many to keep, and are made again for each pass over them."""

    parts: Callable[[], Iterable[Floats]]
    shape: tuple[int, int]

    def __matmul__(self, slopes: Floats) -> Floats:
        return np.concatenate([part @ slopes for part in self.parts()])


@dataclass(frozen=True)
class Objective:
    columns: Any
    """A dense array or a CSR matrix, in double precision, or `Streamed` rows."""
    defaults: Floats
    weights: Floats
    strength: float
    is_lasso: bool

    def penalty(self, slopes: Floats) -> float:
        return self.strength * float(np.abs(slopes).sum() if self.is_lasso else slopes @ slopes / 2)

    def value(self, log_odds: Floats, slopes: Floats) -> float:
        losses = np.logaddexp(0.0, log_odds) - self.defaults * log_odds
        return float(self.weights @ losses) + self.penalty(slopes)


class Curvature(NamedTuple):
    hessian: Floats
    """Of the slopes, with the columns centred on `means`."""
    means: Floats


class Solution(NamedTuple):
    intercept: float
    slopes: Floats
    converged: bool
    curvature: Curvature | None = None

    def keeping(self, is_kept: Flags) -> "Solution":
        """The fit on fewer columns, as far as the objective is quadratic. It needs no data."""
        if self.curvature is None:
            return Solution(self.intercept, self.slopes[is_kept], False)
        hessian, means = self.curvature
        kept = Curvature(hessian[np.ix_(is_kept, is_kept)], means[is_kept])
        slopes = np.asarray(np.linalg.solve(kept.hessian, hessian[is_kept] @ self.slopes), float)
        intercept = self.intercept + float(means @ self.slopes - kept.means @ slopes)
        return Solution(intercept, slopes, False, kept)


def minimise(
    objective: Objective, max_iter: int, tol: float, start: Solution | None = None
) -> Solution:
    if start is None:
        rate = np.average(objective.defaults, weights=objective.weights)
        start = Solution(
            float(np.log(rate / (1 - rate))), np.zeros(objective.columns.shape[1]), False
        )
    intercept, slopes = start.intercept, start.slopes
    log_odds = intercept + objective.columns @ slopes
    value = objective.value(log_odds, slopes)
    for _ in range(max_iter):
        shift, change, gain, curvature = _newton_step(objective, log_odds, slopes, tol * value)
        if gain <= tol * value:
            return Solution(intercept, slopes, True, curvature)
        direction = shift + objective.columns @ change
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
    return Solution(intercept, slopes, False)


def _newton_step(
    objective: Objective, log_odds: Floats, slopes: Floats, negligible: float
) -> tuple[float, Floats, float, Curvature]:
    """The changes to the intercept and the slopes, and the first-order gain from making them."""
    pd = logistic(log_odds)
    residuals = objective.weights * (pd - objective.defaults)
    curvature = objective.weights * pd
    curvature *= 1 - pd
    gradient, sums, gram = _moments(objective.columns, residuals, curvature)
    # Centring on the curvature-weighted means takes the intercept out of the system.
    total = curvature.sum()
    means = sums / total
    hessian = gram - total * np.outer(means, means)
    centred = gradient - residuals.sum() * means
    # Keeps copied columns solvable under a vanishing penalty; it does not move the optimum.
    hessian[np.diag_indices_from(hessian)] += 1e-12 * total
    if objective.is_lasso:
        change = _lasso_step(hessian, centred, slopes, objective.strength, negligible / 100)
        penalty_change = objective.penalty(slopes + change) - objective.penalty(slopes)
    else:
        hessian[np.diag_indices_from(hessian)] += objective.strength
        change = -np.linalg.solve(hessian, centred + objective.strength * slopes)
        penalty_change = objective.strength * float(slopes @ change)
    shift = -residuals.sum() / total - means @ change
    gain = -(residuals.sum() * shift + gradient @ change + penalty_change)
    return shift, change, gain, Curvature(hessian, means)


def _moments(columns: Any, residuals: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Xᵀ residuals, Xᵀ weights and Xᵀ diag(weights) X, in one pass over streamed rows."""
    size = columns.shape[1]
    gradient, sums = np.zeros((2, size))
    gram = np.zeros((size, size))
    start = 0
    for part in columns.parts() if isinstance(columns, Streamed) else [columns]:
        rows = slice(start, start + part.shape[0])
        gradient += part.T @ residuals[rows]
        sums += part.T @ weights[rows]
        gram += _gram(part, weights[rows])
        start = rows.stop
    return gradient, sums, gram


def _gram(columns: Any, weights: Floats) -> Floats:
    """Xᵀ diag(weights) X."""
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
def _lasso_step(
    hessian: Floats, gradient: Floats, slopes: Floats, strength: float, negligible: float
) -> Floats:
    """Coordinate descent on the quadratic model plus the L1 penalty."""
    updated = slopes.copy()
    gradient = gradient.copy()
    for _ in range(_MAX_SWEEPS):
        gain = 0.0
        for feature in range(len(slopes)):
            curvature = hessian[feature, feature]
            pull = curvature * updated[feature] - gradient[feature]
            move = np.sign(pull) * max(abs(pull) - strength, 0.0) / curvature - updated[feature]
            if move != 0.0:
                updated[feature] += move
                gain += curvature * move * move
                for other in range(len(slopes)):
                    gradient[other] += move * hessian[feature, other]
        if gain <= negligible:
            break
    return updated - slopes
