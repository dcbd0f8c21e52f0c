"""The learner `adaboost`, by the algorithm SAMME, with trees from `forest_kernel`.

Each round grows a small tree, gives it a vote by its weighted error, and raises the weights of the
loans that it got wrong. The PD is the logistic function of twice the mean vote.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from creditsim.spec import Count, Positive
from creditsim_tasks.arrays import Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, PathLearner
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import blocks_of


class AdaBoost(PathLearner):
    """This follows scikit-learn: its PDs rank well but lie in 12% to 88%, so calibrate them."""

    name = "adaboost"
    path_settings = ("n_estimators",)

    n_estimators: Count = 50
    learning_rate: Positive = 1.0
    max_depth: Count = 1

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        voters = max(path, key=lambda learner: learner.n_estimators)._boost(train, seed)
        return [Votes(voters[: learner.n_estimators]) for learner in path]

    def cost(self, rows: int, features: int) -> float:
        return 3e-9 * rows * (features + 8) * self.n_estimators

    def copy_bytes(self, *, sparse: bool) -> float:
        return 0

    def _boost(self, train: TrainingSet, seed: int) -> list[tuple[Any, float]]:
        """Give each tree with its *say*, the weight of its vote. Its leaves hold ± that say."""
        from creditsim_tasks.learners.trees.forest_kernel import grow_tree
        from creditsim_tasks.learners.trees.tree import Limits, all_leaves

        rng = np.random.default_rng(seed)
        weights = train.weights_or_ones()
        limits = Limits(min(self.max_depth, len(train)), 2, 1, train.values.shape[1], False)
        voters: list[tuple[Any, float]] = []
        for _ in range(self.n_estimators):
            weights = np.maximum(weights / weights.sum(), np.finfo(np.float64).eps)
            tree = grow_tree(train, weights, limits, rng.integers(2**64, dtype=np.uint64))
            rates = np.concatenate([all_leaves([tree], rows) for rows in blocks_of(train.values)])
            wrong = (rates > 0.5) != train.defaults
            error = float(weights @ wrong / weights.sum())
            if error >= 0.5:
                break
            say = self.learning_rate * math.log((1 - error) / error) if error else 1.0
            voters.append((tree._replace(value=np.where(tree.value > 0.5, say, -say)), say))
            if not error:
                break
            weights[wrong] *= math.exp(say)
        return voters


@dataclass(frozen=True)
class Votes(FittedModel):
    voters: Sequence[tuple[Any, float]]

    def predict(self, values: Matrix) -> Floats:
        from creditsim_tasks.learners.trees.tree import all_leaves

        votes = all_leaves([tree for tree, _ in self.voters], values)
        return logistic(2 * votes / (sum(say for _, say in self.voters) or 1.0))
