"""CART and the random forest, on the histogram kernel."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictFloat, StrictInt

from creditsim.spec import Count, Whole
from creditsim_tasks.arrays import Floats, Matrix
from creditsim_tasks.learners.base import FittedModel, PathLearner
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.learners.trees.binning import UNLIMITED_DEPTH, bin_columns

if TYPE_CHECKING:
    from creditsim_tasks.learners.trees.kernel import Tree

MaxFeatures = (
    Literal["sqrt", "log2"]
    | Annotated[StrictInt, Field(ge=1)]
    | Annotated[StrictFloat, Field(gt=0, le=1)]
    | None
)


@dataclass(frozen=True)
class TreeAverage(FittedModel):
    trees: Sequence[Tree]
    depth: int
    """The trees may be deeper: one fit answers all the depths of a grid."""

    def predict(self, values: Matrix) -> Floats:
        from creditsim_tasks.learners.trees.kernel import summed_leaves

        return summed_leaves(self.trees, values, self.depth) / len(self.trees)


class _Trees(PathLearner):
    criterion: Literal["gini", "entropy"] = "gini"
    max_depth: Count | None
    min_samples_split: Annotated[Whole, Field(ge=2)] = 2
    min_samples_leaf: Count
    max_features: MaxFeatures

    @property
    def _depth(self) -> int:
        return self.max_depth or UNLIMITED_DEPTH

    def _features_per_split(self, features: int) -> int:
        match self.max_features:
            case None:
                return features
            case "sqrt":
                return math.isqrt(features)
            case "log2":
                return max(1, int(math.log2(features)))
            case int(count):
                return min(count, features)
            case share:
                return max(1, int(share * features))

    def _grow(self, train: TrainingSet, weights: Floats, rng: np.random.Generator) -> Tree:
        from creditsim_tasks.learners.trees.kernel import Limits, grow

        limits = Limits(
            self._depth,
            self.min_samples_split,
            self.min_samples_leaf,
            self._features_per_split(train.values.shape[1]),
            self.criterion == "entropy",
        )
        seed = rng.integers(2**64, dtype=np.uint64)
        return grow(train.derived(bin_columns), weights, weights * train.defaults, limits, seed)


class Cart(_Trees):
    name = "cart"
    path_settings = ("max_depth",)

    max_depth: Count | None = 7
    min_samples_leaf: Count = 50
    max_features: MaxFeatures = None

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        deepest = max(path, key=lambda learner: learner._depth)
        tree = deepest._grow(train, train.weights_or_ones(), np.random.default_rng(seed))
        return [TreeAverage([tree], learner._depth) for learner in path]

    def cost(self, rows: int, features: int) -> float:
        return 5e-9 * rows * features


class RandomForest(_Trees):
    name = "random_forest"
    path_settings = ("max_depth", "n_estimators")

    n_estimators: Count = 100
    bootstrap: bool = True
    max_depth: Count | None = 12
    min_samples_leaf: Count = 5
    max_features: MaxFeatures = "sqrt"

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        deepest = max(path, key=lambda learner: learner._depth)
        trees = list(deepest._trees(max(learner.n_estimators for learner in path), train, seed))
        return [TreeAverage(trees[: learner.n_estimators], learner._depth) for learner in path]

    def cost(self, rows: int, features: int) -> float:
        return 1e-8 * rows * self._features_per_split(features) * self.n_estimators

    def _trees(self, count: int, train: TrainingSet, seed: int) -> Iterable[Tree]:
        """Drawn from one stream in order, so a smaller forest is the start of a larger one."""
        rng = np.random.default_rng(seed)
        weights = train.weights_or_ones()
        present = np.flatnonzero(weights)
        for _ in range(count):
            drawn = rng.choice(present, len(present)) if self.bootstrap else present
            yield self._grow(train, weights * np.bincount(drawn, minlength=len(train)), rng)
