"""The learner `knn`: nearest neighbours, by Euclidean distance on standardised columns.

A fit only keeps the training rows. With few columns and no weights, our kernel counts the defaults
near each loan. Otherwise SciPy or scikit-learn lists its neighbours, and they are averaged.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np

from creditsim.spec import Count
from creditsim_tasks.arrays import Floats, Indices, Matrix
from creditsim_tasks.learners.base import FittedModel, FitWarning, PathLearner
from creditsim_tasks.learners.columns.scaling import scaler
from creditsim_tasks.learners.training import TrainingSet

if TYPE_CHECKING:
    from creditsim_tasks.learners.neighbours.neighbour_kernel import Tree

# Beyond this a tree search reads most rows anyway. scikit-learn draws the line here too.
_MAX_FEATURES_FOR_A_TREE = 15


class Knn(PathLearner):
    """A loan's PD is the weighted default rate of its neighbours."""

    name = "knn"
    noise_decay = 0.1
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
    """This holds the training rows. One search serves every number of neighbours up to `count`."""

    def __init__(self, train: TrainingSet, count: int) -> None:
        self._scaling = train.derived(scaler)
        self._weights = train.weights_or_ones()
        self._defaulted = self._weights * train.defaults
        self._defaults = train.defaults
        self._rows = self._scaling.dense(train.values, np.float64)
        self._max_count = count
        # With weights, a sum's last bit would depend on the order of the neighbours.
        self._is_counted = train.weights is None and self._rows.shape[1] <= _MAX_FEATURES_FOR_A_TREE

    def default_rates(self, counts: Sequence[int], values: Matrix) -> Floats:
        """Give the default rate among each number of nearest rows, as counts × loans."""
        counts = [min(count, self._max_count) for count in counts]
        loans = self._scaling.dense(values, np.float64)
        if not (self._is_counted and len(loans) and np.isfinite(loans).all()):
            return self._from_listed_neighbours(counts, loans)
        from creditsim_tasks.learners.neighbours.neighbour_kernel import TIED, defaults_nearby

        found = defaults_nearby(self._tree, self._defaults, loans, counts)
        rates: Floats = found / np.array(counts)[:, None]
        # Which of two equally distant rows counts is SciPy's choice, as in stored runs.
        if (tied := (found == TIED).any(axis=0)).any():
            rates[:, tied] = self._from_listed_neighbours(counts, loans[tied])
        return rates

    def _from_listed_neighbours(self, counts: Sequence[int], loans: Floats) -> Floats:
        nearest = self._nearest(loans)
        lists = (nearest[:, :count] for count in counts)
        return np.array(
            [self._defaulted[rows].sum(axis=1) / self._weights[rows].sum(axis=1) for rows in lists]
        )

    @cached_property
    def _tree(self) -> "Tree":
        from creditsim_tasks.learners.neighbours.neighbour_kernel import build_tree

        return build_tree(self._rows)

    @cached_property
    def _nearest(self) -> Callable[[Floats], Indices]:
        return _index(self._rows, self._max_count)


@dataclass(frozen=True)
class Neighbours(FittedModel):
    search: _Search
    count: int

    def predict(self, values: Matrix) -> Floats:
        return self.predict_path([self], values)[0]

    @classmethod
    def predict_path(cls, path: Sequence[Self], values: Matrix) -> Sequence[Floats]:
        return list(path[0].search.default_rates([model.count for model in path], values))


def _index(rows: Floats, count: int) -> Callable[[Floats], Indices]:
    """Make a function that gives each loan's `count` nearest rows, the nearest first."""
    if rows.shape[1] <= _MAX_FEATURES_FOR_A_TREE:
        from scipy.spatial import KDTree

        tree = KDTree(rows, leafsize=32)
        return lambda loans: tree.query(loans, count)[1].reshape(len(loans), count)
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(n_neighbors=count, algorithm="brute").fit(rows)
    return partial(search.kneighbors, return_distance=False)
