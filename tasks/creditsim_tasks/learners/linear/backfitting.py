"""Newton steps without the Hessian, for a logit with `solver: fast` on many levels of text.

A Hessian grows with the square of the columns. Backfitting instead sweeps over groups of columns,
and minimises the quadratic model over one group at a time, so a sweep costs only the stored cells.

A group is a run of columns of which no loan has two, as the levels of a text feature are. Given
the intercept, its slopes do not depend on each other, so the group and the intercept can be solved
together exactly. That matters because a feature's levels add up to the intercept's column, and
descent on one slope at a time takes hundreds of sweeps to trade the one against the others.

Sweeps still crawl where two features nearly copy each other, so we extrapolate from the last few.
"""

from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.learners.compiled.compiling import inner_kernel, kernel
from creditsim_tasks.learners.linear.newton import Objective, Step, derivatives

_COLUMNS_PER_SWEEP = 3
"""A fit may take one sweep for so many columns, which is about what its Hessians would cost."""
_MAX_STEPS = 40
"""A fit that needs more steps leaves the rest of the default `max_iter` to exact ones."""
_LAST_SWEEP_SHARE = 0.01
"""A step ends with the first sweep that brings less than this share of its gain."""
_FINAL_SHARE = 1e-4
"""The last step goes on to this share of the tolerance, since slow sweeps can hide a gain."""
_SWEEPS_REMEMBERED = 12
_MIN_WEIGHT = 1e-16
_HALVINGS = 50


class GroupedColumns(NamedTuple):
    """This is a matrix in CSC form, cut into runs of columns that share no row."""

    starts: Any
    rows: Any
    cells: Floats
    bounds: Indices
    """This lists the first column of each group, and then the number of columns."""

    @classmethod
    def of(cls, columns: Any) -> "GroupedColumns":
        by_column = columns.tocsc()
        # Numba checks a signed index for being negative, which slows the sweeps.
        starts, rows = by_column.indptr.astype(np.uint64), by_column.indices.astype(np.uint32)
        is_first = np.ones(columns.shape[1] + 1, dtype=bool)
        _mark_groups(starts, rows, np.full(columns.shape[0], -1), is_first)
        return cls(starts, rows, by_column.data, np.flatnonzero(is_first))


class _Quadratic(NamedTuple):
    """This is the quadratic model of the objective, less the products of two different columns."""

    residuals: Floats
    """This is the first derivative of each loan's loss."""
    weights: Floats
    """This is the second derivative of each loan's loss."""
    total: float
    """This is the sum of the weights, which is the intercept's curvature."""
    gradient: Floats
    """Each column has its sum of the residuals here, weighted by its values."""
    sums: Floats
    """Each column has its sum of the weights here, weighted by its values."""
    squares: Floats
    """This is the diagonal of Xᵀ diag(weights) X."""
    lasso: float
    ridge: float


class _Point(NamedTuple):
    """This is a trial step. Its shift of the intercept is the best for its change to the slopes."""

    shift: float
    change: Floats
    residuals: Floats
    """These are the residuals after the change, but not the shift, which would touch all rows."""


class Backfitting:
    """This finds the steps of one fit. It gives up where similar columns make Hessians cheaper."""

    def __init__(self, objective: Objective, columns: GroupedColumns) -> None:
        self._objective = objective
        self._columns = columns
        self._sweeps_left = objective.columns.shape[1] // _COLUMNS_PER_SWEEP
        self._steps_left = _MAX_STEPS
        self._rng = np.random.default_rng(0)

    def step(self, log_odds: Floats, slopes: Floats, negligible: float) -> Step | None:
        """Find a Newton step nearly, or return `None` once the fit has used up its allowance."""
        if not (self._steps_left and self._sweeps_left):
            return None
        self._steps_left -= 1
        model = self._quadratic(log_odds)
        # One order for every step would be slower on features that are correlated.
        order = self._rng.permutation(len(self._columns.bounds) - 1)
        point = _Point(-model.residuals.sum() / model.total, np.zeros(len(slopes)), model.residuals)
        recent: deque[tuple[_Point, Floats]] = deque(maxlen=_SWEEPS_REMEMBERED)
        gained = 0.0
        while self._sweeps_left:
            self._sweeps_left -= 1
            change, residuals = point.change.copy(), point.residuals.copy()
            shift, gain = _sweep(
                self._columns, model, order, slopes, point.shift, change, residuals
            )
            recent.append((_Point(shift, change, residuals), change - point.change))
            point = recent[-1][0]
            gained += gain
            ends_the_fit = gained <= negligible
            enough = _FINAL_SHARE * negligible if ends_the_fit else _LAST_SWEEP_SHARE * gained
            if gain <= enough:
                fall = -_linear_term(model, point) - self._objective.penalty_change(slopes, change)
                # A step that climbs would be taken for the end of the fit.
                return Step(shift, change, fall, None) if fall >= -negligible else None
            if len(recent) > 1:
                leap = _extrapolated(recent)
                if self._value(model, slopes, leap) < self._value(model, slopes, point):
                    point = leap
        return None

    def _quadratic(self, log_odds: Floats) -> _Quadratic:
        residuals, weights = derivatives(self._objective, log_odds)
        weights = weights.clip(min=_MIN_WEIGHT * weights.max())
        total = float(weights.sum())
        gradient, sums, squares = moments = np.empty((3, self._objective.columns.shape[1]))
        _column_moments(self._columns, residuals, weights, moments)
        # This keeps a group solvable under a vanishing penalty; it does not move the optimum.
        squares += 1e-12 * total
        strength = self._objective.strength
        lasso, ridge = (strength, 0.0) if self._objective.is_lasso else (0.0, strength)
        return _Quadratic(residuals, weights, total, gradient, sums, squares, lasso, ridge)

    def _value(self, model: _Quadratic, slopes: Floats, point: _Point) -> float:
        """Evaluate the penalised model at a point, with no pass over the columns."""
        moves = (point.residuals - model.residuals) / model.weights + point.shift
        penalty = self._objective.penalty(slopes + point.change)
        return _linear_term(model, point) + float(model.weights @ moves**2) / 2 + penalty


def _linear_term(model: _Quadratic, point: _Point) -> float:
    return float(model.residuals.sum() * point.shift + model.gradient @ point.change)


def _extrapolated(sweeps: Iterable[tuple[_Point, Floats]]) -> _Point:
    """Mix the points that sweeps reached so that their moves nearly cancel (Anderson's method)."""
    points, moves = zip(*sweeps, strict=True)
    products = np.inner(moves, moves)
    # The moves grow parallel as the sweeps converge, and at last round to nothing.
    products += max(1e-10 * products.trace(), 1e-100) * np.eye(len(moves))
    shares = np.linalg.solve(products, np.ones(len(moves)))
    shares /= shares.sum()
    shift, change, residuals = (shares @ np.array(parts) for parts in zip(*points, strict=True))
    return _Point(float(shift), change, residuals)


@kernel
def _mark_groups(starts: Any, rows: Any, last_columns: Indices, is_first: Flags) -> None:
    """Start a new group at each column that shares a row with the group so far."""
    first = 0
    for column in range(len(starts) - 1):
        for at in range(starts[column], starts[column + 1]):
            if last_columns[rows[at]] >= first:
                first = column
            last_columns[rows[at]] = column
        is_first[column] = first == column


@kernel
def _column_moments(
    columns: GroupedColumns, residuals: Floats, weights: Floats, moments: Floats
) -> None:
    """Fill the rows of `moments` with the model's `gradient`, `sums` and `squares`."""
    starts, rows, cells, _ = columns
    for column in range(len(starts) - 1):
        gradient = total = square = 0.0
        for at in range(starts[column], starts[column + 1]):
            weighted = weights[rows[at]] * cells[at]
            gradient += residuals[rows[at]] * cells[at]
            total += weighted
            square += weighted * cells[at]
        moments[0, column], moments[1, column], moments[2, column] = gradient, total, square


@kernel
def _sweep(
    columns: GroupedColumns,
    model: _Quadratic,
    order: Indices,
    start: Floats,
    shift: float,
    change: Floats,
    residuals: Floats,
) -> tuple[float, float]:
    """Solve each group in turn, and return the intercept's new shift and the sweep's gain.

    The last three arguments are a `_Point`, measured from the slopes `start`. Its arrays are
    updated in place. A column's target is its best unpenalised slope times its curvature.
    """
    starts, rows, cells, bounds = columns
    weights = model.weights
    slopes = np.empty(len(start))
    targets = np.empty(len(start))
    gain = 0.0
    for group in order:
        first, end = bounds[group], bounds[group + 1]
        for column in range(first, end):
            gradient = shift * model.sums[column]
            for at in range(starts[column], starts[column + 1]):
                gradient += residuals[rows[at]] * cells[at]
            slopes[column] = start[column] + change[column]
            targets[column] = model.squares[column] * slopes[column] - gradient
        extra = _best_shift(model, targets, slopes, first, end)
        shift += extra
        # The levels take back most of what the intercept moves, which is then no gain.
        gain -= model.total * extra * extra
        for column in range(first, end):
            move = _best_slope(model, targets, column, extra) - slopes[column]
            if move != 0.0:
                change[column] = slopes[column] + move - start[column]
                gain += (model.squares[column] + model.ridge) * move * move
                for at in range(starts[column], starts[column + 1]):
                    residuals[rows[at]] += move * cells[at] * weights[rows[at]]
    return shift, gain


@inner_kernel
def _best_shift(model: _Quadratic, targets: Floats, slopes: Floats, first: int, end: int) -> float:
    """Find by bisection the intercept's best shift, when a group's slopes follow it."""
    at_zero = _shift_gradient(model, targets, slopes, first, end, 0.0)
    near, far = 0.0, -at_zero / model.total
    while _shift_gradient(model, targets, slopes, first, end, far) * at_zero > 0:
        near, far = far, 2 * far
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        if _shift_gradient(model, targets, slopes, first, end, middle) * at_zero > 0:
            near = middle
        else:
            far = middle
    return far


@inner_kernel
def _shift_gradient(
    model: _Quadratic, targets: Floats, slopes: Floats, first: int, end: int, shift: float
) -> float:
    gradient = model.total * shift
    for column in range(first, end):
        move = _best_slope(model, targets, column, shift) - slopes[column]
        gradient += model.sums[column] * move
    return gradient


@inner_kernel
def _best_slope(model: _Quadratic, targets: Floats, column: int, shift: float) -> float:
    target = targets[column] - shift * model.sums[column]
    shrunk = target - min(max(target, -model.lasso), model.lasso)
    return float(shrunk / (model.squares[column] + model.ridge))
