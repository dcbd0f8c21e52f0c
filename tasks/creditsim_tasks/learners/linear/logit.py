"""The learners `logit` and `lasso`: logistic regression with a ridge or a lasso penalty.

This file chooses the form of the scaled columns, and `newton.minimise` finds the slopes. The form
is sparse on a sparse book, streamed in parts on a large one, and otherwise one dense array.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from creditsim.spec import Count, Positive
from creditsim_tasks.arrays import Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, FitWarning, OnDevice, PathLearner
from creditsim_tasks.learners.columns.scaling import (
    Scaler,
    ScalingChoice,
    chosen_scaler,
    scaler,
    sparse_columns,
)
from creditsim_tasks.learners.columns.unsorted import Standardised, standardised
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import LargeMatrix

if TYPE_CHECKING:
    from creditsim_tasks.learners.linear.backfitting import GroupedColumns
    from creditsim_tasks.learners.linear.newton import Solution

_MAX_LEVELS_FOR_A_HESSIAN = 500


class Linear(OnDevice, PathLearner):
    """This minimises C × the summed log loss + the penalty. The intercept is not penalised."""

    path_settings = ("C",)
    is_linear = True
    noise_decay = 0.85
    is_lasso: ClassVar[bool]

    C: Positive
    max_iter: Count = 100
    tol: Positive = 1e-9
    """A fit has converged when a full step would lower the objective by less than this share."""
    solver: Literal["newton", "fast"] = "newton"
    """`fast` starts from a part of the rows, keeps a Hessian for several steps, and takes a dense
    book in single precision. With many levels of text it needs no Hessian. It has the same
    optimum."""
    scaling: ScalingChoice = "standard"
    """`quantile` replaces each column by the normal scores of its ranks, which tames long tails."""

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        """Fit from the strongest penalty to the weakest, starting each fit at the one before."""
        from creditsim_tasks.learners.linear.backfitting import Backfitting
        from creditsim_tasks.learners.linear.newton import Objective, minimise, rough_start

        is_fast = path[0].solver == "fast"
        choice = path[0].scaling
        grouped = None
        if is_fast and _has_many_levels(train):
            scaling, columns, grouped = train.derived(_grouped_columns, choice)
        elif is_fast and (single := train.derived(_single_precision, choice)):
            scaling, columns = single
        else:
            scaling = chosen_scaler(train, choice)
            columns = train.derived(_training_columns, choice)
        defaults, weights = train.defaults.astype(np.float64), train.weights_or_ones()
        fits: dict[float, Solution] = {}
        solution = None
        for each in sorted(path, key=lambda learner: learner.C):
            objective = Objective(columns, defaults, weights, 1 / each.C, cls.is_lasso)
            start = solution or (rough_start(objective) if is_fast and not grouped else None)
            solve = partial(
                minimise, objective, each.max_iter, each.tol, start, keeps_hessian=is_fast
            )
            solution = solve(cheap_step=Backfitting(objective, grouped).step if grouped else None)
            # Rough steps can carry a rare level's loans so far out that they have no curvature.
            if grouped and not solution.converged:
                solution = solve()
            # With thousands of columns, the Hessian is too large to keep.
            solution = fits[each.C] = solution._replace(curvature=None)
            if not solution.converged:
                warnings.warn(each.not_converged(), FitWarning, stacklevel=1)
        return [LinearModel(scaling, fits[each.C]) for each in path]

    def not_converged(self) -> str:
        return f"did not converge in {self.max_iter} steps; raise max_iter or lower C"

    def cost(self, rows: int, features: int) -> float:
        return 2e-8 * rows * features

    def copy_bytes(self, *, sparse: bool) -> float:
        return 0


class Logit(Linear):
    name = "logit"
    is_lasso = False

    C: Positive = 1.0


class Lasso(Linear):
    name = "lasso"
    is_lasso = True

    C: Positive = 0.02


@dataclass(frozen=True)
class LinearModel(FittedModel):
    scaling: Scaler
    solution: Solution

    def predict(self, values: Matrix) -> Floats:
        return self.predict_path([self], values)[0]

    @classmethod
    def predict_path(cls, path: Sequence[Self], values: Matrix) -> Sequence[Floats]:
        products = path[0].scaling.times(values, [model.solution.slopes for model in path])
        return [
            logistic(model.solution.intercept + product)
            for model, product in zip(path, products, strict=True)
        ]

    def unscaled(self) -> tuple[Floats, float]:
        """Give each column's slope in its own unit, and the intercept, for loans with no gap.

        It does not apply to normal scores, in which the log odds are not linear.
        """
        scaling = self.scaling
        slopes = np.zeros(len(scaling.sd))
        slopes[scaling.kept] = self.solution.slopes / scaling.sd[scaling.kept]
        slopes = slopes[: len(scaling.median)]
        [[at_median]] = scaling.times(scaling.median[None], [self.solution.slopes])
        return slopes, float(self.solution.intercept + at_median - slopes @ scaling.median)

    def squared_slopes(self) -> Floats:
        """Give each column's squared slope on its scale in the fit, plus that of its gaps."""
        scaling = self.scaling
        columns = np.append(np.arange(len(scaling.median)), scaling.flagged)
        sums = np.bincount(columns[scaling.kept], self.solution.slopes**2, len(scaling.median))
        return sums.astype(np.float64)


def _has_many_levels(train: TrainingSet) -> bool:
    levels = np.count_nonzero(~np.isnan(train.origins.level))
    return bool(levels > _MAX_LEVELS_FOR_A_HESSIAN and train.derived(scaler).is_sparse)


def _grouped_columns(
    train: TrainingSet, choice: ScalingChoice
) -> tuple[Scaler, Any, GroupedColumns]:
    """Give the scaler and the sparse columns, by row and by group, with each level stored as 1s."""
    from creditsim_tasks.learners.linear.backfitting import GroupedColumns

    scaling = chosen_scaler(train, choice)
    levels = np.flatnonzero(~np.isnan(train.origins.level))
    if scaling.commonest[levels].any():
        # A level that most loans have would be stored on the rows of the others, and split them.
        omitted = scaling.commonest.copy()
        omitted[levels] = 0
        scaling = replace(scaling, commonest=omitted)
        columns = scaling.sparse(train.values)
    else:
        columns = train.derived(sparse_columns, choice)
    return scaling, columns, GroupedColumns.of(columns)


def _single_precision(train: TrainingSet, choice: ScalingChoice) -> Standardised | None:
    """Give a dense book's columns in single precision, unless it is too large to copy."""
    if choice == "standard":
        return standardised(train)
    scaling = chosen_scaler(train, choice)
    if scaling.is_sparse or not isinstance(train.values, np.ndarray):
        return None
    return Standardised(scaling, scaling.scored(train.values).T[scaling.kept].T)


def _training_columns(train: TrainingSet, choice: ScalingChoice) -> Any:
    from creditsim_tasks.learners.linear.newton import Streamed

    scaling = chosen_scaler(train, choice)
    if scaling.is_sparse:
        return train.derived(sparse_columns, choice)
    if isinstance(train.values, LargeMatrix):
        return Streamed(partial(scaling.dense_parts, train.values), (len(train), len(scaling.kept)))
    return scaling.dense(train.values, np.float64)
