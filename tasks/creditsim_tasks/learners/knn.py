"""Nearest neighbours, by Euclidean distance on standardised columns."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np

from creditsim.spec.schema import Count
from creditsim_tasks.arrays import Floats, Indices, Matrix
from creditsim_tasks.learners.base import FitWarning, PathLearner, Predictor
from creditsim_tasks.learners.scaling import scaler
from creditsim_tasks.learners.training import TrainingSet


class Knn(PathLearner):
    """A loan's PD is the weighted default rate of its neighbours."""

    name = "knn"
    path_settings = ("n_neighbors",)

    n_neighbors: Count = 45

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[Predictor]:
        most = max(learner.n_neighbors for learner in path)
        if most > len(train):
            warnings.warn("has fewer training rows than n_neighbors", FitWarning, stacklevel=1)
        search = _Search(train, min(most, len(train)))
        return [partial(search.default_rate, learner.n_neighbors) for learner in path]

    def cost(self, rows: int, features: int) -> float:
        return 2e-9 * rows * rows


class _Search:
    """It keeps the last answer, so that one search serves every k."""

    def __init__(self, train: TrainingSet, count: int) -> None:
        from sklearn.neighbors import NearestNeighbors

        self._scaling, self._weights = train.derived(scaler), train.weights_or_ones()
        self._defaulted = self._weights * train.defaults
        scaled = self._scaling.dense(train.values, np.float64)
        self._index = NearestNeighbors(n_neighbors=count).fit(scaled)
        self._last: tuple[Floats, Indices] | None = None

    def default_rate(self, count: int, values: Matrix) -> Floats:
        scaled = self._scaling.dense(values, np.float64)
        if self._last is None or not np.array_equal(self._last[0], scaled):
            self._last = scaled, self._index.kneighbors(scaled, return_distance=False)
        nearest = self._last[1][:, :count]
        return np.asarray(self._defaulted[nearest].sum(axis=1) / self._weights[nearest].sum(axis=1))
