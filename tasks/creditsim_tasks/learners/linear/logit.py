"""Logistic regression with a ridge or a lasso penalty, on standardised columns."""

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
from creditsim_tasks.learners.columns.scaling import Scaler, scaler, sparse_columns
from creditsim_tasks.learners.columns.unsorted import standardised
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import LargeMatrix

if TYPE_CHECKING:
    from creditsim_tasks.learners.linear.backfitting import GroupedColumns
    from creditsim_tasks.learners.linear.newton import Solution

_MAX_LEVELS_FOR_A_HESSIAN = 500


class Linear(OnDevice, PathLearner):
    """Minimises C × the summed log loss + the penalty. The intercept is not penalised."""

    path_settings = ("C",)
    is_linear = True
    settling = 0.85
    is_lasso: ClassVar[bool]

    C: Positive
    max_iter: Count = 100
    tol: Positive = 1e-9
    """Converged when a full Newton step would improve the objective by less than this share."""
    solver: Literal["newton", "fast"] = "newton"
    """`fast` starts from a part of the rows, keeps a Hessian for several steps, and takes a dense
    book in single precision. With many levels of text it needs no Hessian. It has the same
    optimum."""

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        """From the strongest penalty to the weakest, each fit starting at the one before."""
        from creditsim_tasks.learners.linear.backfitting import Backfitting
        from creditsim_tasks.learners.linear.newton import Objective, minimise, rough_start

        is_fast = path[0].solver == "fast"
        grouped = None
        if is_fast and _has_many_levels(train):
            scaling, columns, grouped = train.derived(_grouped_columns)
        elif is_fast and (single := train.derived(standardised)):
            scaling, columns = single
        else:
            scaling, columns = train.derived(scaler), train.derived(_training_columns)
        defaults = train.defaults.astype(np.float64)
        fits: dict[float, Solution] = {}
        solution = None
        for each in sorted(path, key=lambda learner: learner.C):
            objective = Objective(
                columns, defaults, train.weights_or_ones(), 1 / each.C, cls.is_lasso
            )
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
        intercept, slopes, *_ = self.solution
        return logistic(intercept + self.scaling.times(values, slopes))


def _has_many_levels(train: TrainingSet) -> bool:
    levels = np.count_nonzero(~np.isnan(train.origins.level))
    return bool(levels > _MAX_LEVELS_FOR_A_HESSIAN and train.derived(scaler).is_sparse)


def _grouped_columns(train: TrainingSet) -> tuple[Scaler, Any, GroupedColumns]:
    """Give the scaler and the sparse columns, by row and by group, with each level stored as 1s."""
    from creditsim_tasks.learners.linear.backfitting import GroupedColumns

    scaling = train.derived(scaler)
    levels = np.flatnonzero(~np.isnan(train.origins.level))
    if scaling.commonest[levels].any():
        # A level that most loans have would be stored on the rows of the others, and split them.
        omitted = scaling.commonest.copy()
        omitted[levels] = 0
        scaling = replace(scaling, commonest=omitted)
        columns = scaling.sparse(train.values)
    else:
        columns = train.derived(sparse_columns)
    return scaling, columns, GroupedColumns.of(columns)


def _training_columns(train: TrainingSet) -> Any:
    from creditsim_tasks.learners.linear.newton import Streamed

    scaling = train.derived(scaler)
    if scaling.is_sparse:
        return train.derived(sparse_columns)
    if isinstance(train.values, LargeMatrix):
        return Streamed(partial(scaling.dense_parts, train.values), (len(train), len(scaling.kept)))
    return scaling.dense(train.values, np.float64)
