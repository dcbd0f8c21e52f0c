"""The learners `cart` and `random_forest`, whose PD is the mean default rate of a loan's leaves.

A kernel grows the trees on binned columns. A smaller or shallower forest is a part of a larger one,
so a path grows only its largest, and each of its models reads so many trees to such a depth.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictFloat, StrictInt

from creditsim.spec import Count, Whole
from creditsim_tasks.arrays import Floats, Indices, Matrix
from creditsim_tasks.learners.base import FittedModel, OnDevice, PathLearner
from creditsim_tasks.learners.training import TrainingSet

if TYPE_CHECKING:
    from creditsim_tasks.learners.trees.tree import Limits, Tree

_UNLIMITED_DEPTH = 2**31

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
        return self.predict_path([self], values)[0]

    @classmethod
    def predict_path(cls, path: Sequence[Self], values: Matrix) -> Sequence[Floats]:
        from creditsim_tasks.learners.trees.tree import summed_leaves

        counts = sorted({len(model.trees) for model in path})
        depths = sorted({model.depth for model in path})
        sums = summed_leaves(max((model.trees for model in path), key=len), values, counts, depths)
        return [
            sums[counts.index(len(model.trees)), depths.index(model.depth)] / len(model.trees)
            for model in path
        ]


class Trees(OnDevice, PathLearner):
    criterion: Literal["gini", "entropy"] = "gini"
    max_depth: Count | None
    min_samples_split: Annotated[Whole, Field(ge=2)] = 2
    min_samples_leaf: Count
    max_features: MaxFeatures

    @property
    def depth(self) -> int:
        return min(self.max_depth or _UNLIMITED_DEPTH, _UNLIMITED_DEPTH)

    def copy_bytes(self, *, sparse: bool) -> float:
        return 0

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

    def limits(self, train: TrainingSet) -> Limits:
        from creditsim_tasks.learners.trees.tree import Limits

        return Limits(
            self.depth,
            min(self.min_samples_split, len(train) + 1),
            min(self.min_samples_leaf, len(train)),
            self._features_per_split(train.values.shape[1]),
            self.criterion == "entropy",
        )

    def _grow(self, train: TrainingSet, drawn: Indices, rng: np.random.Generator) -> Tree:
        from creditsim_tasks.learners.trees import dense_forest_kernel, forest_kernel

        limits = self.limits(train)
        seed = rng.integers(2**64, dtype=np.uint64)
        if dense_forest_kernel.suits(train, limits):
            return dense_forest_kernel.grow_tree(train, drawn, limits, seed)
        weights = train.weights_or_ones() * np.bincount(drawn, minlength=len(train))
        return forest_kernel.grow_tree(train, weights, limits, seed)


class Cart(Trees):
    name = "cart"
    noise_decay = 0.1  # With more loans it just grows more leaves.
    path_settings = ("max_depth",)

    max_depth: Count | None = 7
    min_samples_leaf: Count = 50
    max_features: MaxFeatures = None

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        deepest = max(path, key=lambda learner: learner.depth)
        tree = deepest._grow(train, np.arange(len(train)), np.random.default_rng(seed))
        return [TreeAverage([tree], learner.depth) for learner in path]

    def cost(self, rows: int, features: int) -> float:
        return 5e-9 * rows * features


class RandomForest(Trees):
    name = "random_forest"
    noise_decay = 0.1
    path_settings = ("max_depth", "n_estimators")

    n_estimators: Count = 100
    bootstrap: bool = True
    max_depth: Count | None = 12
    min_samples_leaf: Count = 5
    max_features: MaxFeatures = "sqrt"

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        deepest = max(path, key=lambda learner: learner.depth)
        trees = list(deepest._trees(max(learner.n_estimators for learner in path), train, seed))
        return [TreeAverage(trees[: learner.n_estimators], learner.depth) for learner in path]

    def cost(self, rows: int, features: int) -> float:
        return 1e-8 * rows * self._features_per_split(features) * self.n_estimators

    def _trees(self, count: int, train: TrainingSet, seed: int) -> Iterable[Tree]:
        """Grow the trees from one stream, so a smaller forest is the start of a larger one."""
        rng = np.random.default_rng(seed)
        present = np.flatnonzero(train.weights_or_ones())
        for _ in range(count):
            drawn = present
            if self.bootstrap:
                drawn = rng.integers(len(present), size=len(present))
                drawn = drawn if len(present) == len(train) else present[drawn]
            yield self._grow(train, drawn, rng)
