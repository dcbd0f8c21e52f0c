"""From loans that were tested several times to the parts of a metric's variance.

What a loan's influences have in common over the replicates is the luck of the book. What differs
between them is the noise of the fits.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from creditsim.task import Interval
from creditsim_tasks.arrays import Flags, Floats, Indices

TESTS_OF_A_LOAN = 6
"""So many replicates are read that each loan is tested about this often. More add little."""
MIN_RETESTED_SHARE = 0.45
_MIN_RETESTED = 15
_MIN_RETESTED_TO_RANK = 50
"""Of each outcome. With 25 defaults, tests of the AUC raised too many false alarms."""
_BY_THE_FIT = (Interval.FIT, Interval.FLAGGED_ROWS)
_MAX_GROUPS = 30_000


class VarianceParts(NamedTuple):
    """Of the variance of one value."""

    loans: float
    """Between loans with one outcome."""
    fits: float
    """Between the tests of one loan."""
    default_rate: float
    """Between the outcomes. Stratified replicates hide it."""


class Covariances(NamedTuple):
    """Of one metric in one cell."""

    models: Sequence[str]
    matrices: Floats
    """For each of the `VarianceParts`, a matrix of the models."""

    def of(self, weights: Mapping[str, float]) -> VarianceParts | None:
        """For a weighted sum of the models, unless one of them is unknown."""
        if not weights.keys() <= set(self.models):
            return None
        vector = np.array([weights.get(model, 0.0) for model in self.models])
        return VarianceParts(*(self.matrices @ vector @ vector).clip(min=0).tolist())


class Strata:
    """The book's groups, with and without a default. Where there are none, a loan is a group.

    Of a large stratum only a sample is kept, which bounds the time and the memory.
    """

    def __init__(self, group_of: Indices, has_default: Flags, is_judged: Flags) -> None:
        self.group_of = group_of
        self.has_default = has_default
        rng = np.random.default_rng(0)
        is_counted = np.bincount(group_of, is_judged) > 0
        self.sizes = np.bincount(has_default[is_counted], minlength=2)
        self.kept = self.sizes.clip(max=_MAX_GROUPS)
        stands_for = np.zeros(len(has_default))
        for stratum, (size, kept) in enumerate(zip(self.sizes, self.kept, strict=True)):
            members = np.flatnonzero(is_counted & (has_default == stratum))
            stands_for[rng.permutation(members)[:kept]] = size / max(kept, 1)
        self.stands_for = stands_for[group_of]
        """For each loan; 0 where it is left out."""


class Retests:
    """Which groups some replicates tested, and how often."""

    def __init__(self, strata: Strata, loans: Indices, bounds: Sequence[int]) -> None:
        replicates = len(bounds) - 1
        replicate_of = np.repeat(np.arange(replicates), np.diff(bounds))
        # The groups with a default come last, so that each stratum is one stretch of tests.
        group_of = strata.group_of[loans]
        ranks = group_of + len(strata.has_default) * strata.has_default[group_of]
        tests, self._test_of = np.unique(ranks * replicates + replicate_of, return_inverse=True)
        groups, self._starts, self._times = np.unique(
            tests // replicates, return_index=True, return_counts=True
        )
        self._strata = strata
        self._has_default = groups >= len(strata.has_default)
        # The influences are shares of all the tests together, and the book has each group once.
        self._scale = len(tests) / strata.kept.sum() / strata.stands_for[loans]

    def suffice_for(self, kind: Interval) -> bool:
        retested = np.bincount(self._has_default[self._times > 1], minlength=2)
        least = _MIN_RETESTED if kind in _BY_THE_FIT else _MIN_RETESTED_TO_RANK
        return bool((retested >= np.maximum(MIN_RETESTED_SHARE * self._strata.kept, least)).all())

    def covariances(self, influences: Mapping[str, Floats]) -> Covariances:
        """By a one-way analysis of variance in each stratum."""
        noise = np.empty((len(influences), self._times.sum()))
        by_group = np.empty((len(influences), len(self._times)))
        for row, own in enumerate(influences.values()):
            by_test = np.bincount(self._test_of, own * self._scale)
            by_group[row] = np.add.reduceat(by_test, self._starts) / self._times
            np.subtract(by_test, np.repeat(by_group[row], self._times), out=noise[row])
        good_groups = np.count_nonzero(~self._has_default)
        loans = fits = np.zeros((len(influences), len(influences)))
        means = []
        for size, times, own_groups, own_noise in zip(
            self._strata.sizes,
            np.split(self._times, [good_groups]),
            np.split(by_group, [good_groups], axis=1),
            np.split(noise, [self._times[:good_groups].sum()], axis=1),
            strict=True,
        ):
            within = own_noise @ own_noise.T / (times - 1).sum()
            between = np.atleast_2d(np.cov(own_groups)) - within * np.mean(1 / times)
            loans = loans + size * between
            fits = fits + size * within
            means.append(own_groups.mean(axis=1))
        gap = means[1] - means[0]
        default_rate = np.outer(gap, gap) * self._strata.sizes.prod() / self._strata.sizes.sum()
        return Covariances(list(influences), np.array([loans, fits, default_rate]))
