"""Nearest neighbours, by Euclidean distance on standardised columns."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from creditsim.spec import Count
from creditsim_tasks.arrays import Floats, Indices, Matrix
from creditsim_tasks.learners.base import FittedModel, FitWarning, PathLearner
from creditsim_tasks.learners.scaling import scaler
from creditsim_tasks.learners.training import TrainingSet

# Beyond this a tree search reads most rows anyway. scikit-learn draws the line here too.
_MAX_FEATURES_FOR_A_TREE = 15


class Knn(PathLearner):
    """A loan's PD is the weighted default rate of its neighbours."""

    name = "knn"
    path_settings = ("n_neighbors",)

    n_neighbors: Count = 45

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        max_neighbours = max(learner.n_neighbors for learner in path)
        if max_neighbours > len(train):
            warnings.warn("has fewer training rows than n_neighbors", FitWarning, stacklevel=1)
        search = _Search(train, min(max_neighbours, len(train)))
        return [Neighbours(search, learner.n_neighbors) for learner in path]

    def cost(self, rows: int, features: int) -> float:
        return 2e-9 * rows * rows


class _Search:
    """It keeps the last answer, so that one search serves every k."""

    def __init__(self, train: TrainingSet, count: int) -> None:
        self._scaling = train.derived(scaler)
        self._weights = train.weights_or_ones()
        self._defaulted = self._weights * train.defaults
        self._nearest = _index(self._scaling.dense(train.values, np.float64), count)
        self._last: tuple[Floats, Indices] | None = None

    def default_rate(self, count: int, values: Matrix) -> Floats:
        scaled = self._scaling.dense(values, np.float64)
        if self._last is None or not np.array_equal(self._last[0], scaled):
            self._last = scaled, self._nearest(scaled)
        nearest = self._last[1][:, :count]
        return np.asarray(self._defaulted[nearest].sum(axis=1) / self._weights[nearest].sum(axis=1))


@dataclass(frozen=True)
class Neighbours(FittedModel):
    search: _Search
    count: int

    def predict(self, values: Matrix) -> Floats:
        return self.search.default_rate(self.count, values)


def _index(rows: Floats, count: int) -> Callable[[Floats], Indices]:
    """A function that gives each loan's `count` nearest rows, the nearest first."""
    if rows.shape[1] <= _MAX_FEATURES_FOR_A_TREE:
        from scipy.spatial import KDTree

        tree = KDTree(rows, leafsize=32)
        return lambda loans: tree.query(loans, count)[1].reshape(len(loans), count)
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(n_neighbors=count, algorithm="brute").fit(rows)
    return partial(search.kneighbors, return_distance=False)
