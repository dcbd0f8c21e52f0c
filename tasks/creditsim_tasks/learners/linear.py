"""Logistic regression with a ridge or a lasso penalty, on standardised columns."""

import warnings
from typing import Any, ClassVar

import numpy as np

from creditsim.spec.schema import Count, Positive
from creditsim_tasks.arrays import Matrix
from creditsim_tasks.learners.base import FitWarning, Learner, Predictor, logistic
from creditsim_tasks.learners.scaling import Scaler, scaler
from creditsim_tasks.learners.training import TrainingSet


class _Linear(Learner):
    """Minimises C × the summed log loss + the penalty. The intercept is not penalised."""

    is_lasso: ClassVar[bool]

    C: Positive
    max_iter: Count = 100
    tol: Positive = 1e-9
    """Converged when a full Newton step would improve the objective by less than this share."""

    def fit(self, train: TrainingSet, seed: int) -> Predictor:
        from creditsim_tasks.learners.newton import Objective, minimise

        scaling = train.derived(scaler)
        objective = Objective(
            train.derived(_training_columns),
            train.defaults.astype(np.float64),
            train.weights_or_ones(),
            strength=1 / self.C,
            is_lasso=self.is_lasso,
        )
        intercept, slopes, converged = minimise(objective, self.max_iter, self.tol)
        if not converged:
            message = f"did not converge in {self.max_iter} steps; raise max_iter or lower C"
            warnings.warn(message, FitWarning, stacklevel=1)
        return lambda values: logistic(intercept + _columns(scaling, values) @ slopes)

    def cost(self, rows: int, features: int) -> float:
        return 2e-8 * rows * features


class Logit(_Linear):
    name = "logit"
    is_lasso = False

    C: Positive = 1.0


class Lasso(_Linear):
    name = "lasso"
    is_lasso = True

    C: Positive = 0.02


def _training_columns(train: TrainingSet) -> Any:
    return _columns(train.derived(scaler), train.values)


def _columns(scaling: Scaler, values: Matrix) -> Any:
    # The two differ by a shift of each column, which the free intercept absorbs.
    return scaling.sparse(values) if scaling.is_sparse else scaling.dense(values, np.float64)
