"""The parts of a metric's variance, measured on loans that several random splits have tested.

Each test of a loan gives it an influence on the metric. What those influences have in common is the
luck of the book, and what differs between them is the noise of the fits. An analysis of variance
separates the two, for defaults and for good loans apart. A finished run builds one `Retests` for
each cell, and keeps its `covariances` for the corrected intervals. See docs/statistics.md.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from creditsim.task import Interval
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.fitting.metrics import DECIDED_BY_THE_FIT

TESTS_OF_A_LOAN = 6
"""Enough replicates are read to test each loan about this often. More add little."""
MIN_RETESTED_SHARE = 0.45
_MIN_RETESTED = 15
_MIN_RETESTED_TO_RANK = 50
"""Unless the fit decides a metric, this many groups of each outcome must be tested twice. With 25
defaults, tests of the AUC raised too many false alarms."""
_MAX_GROUPS = 30_000


class VarianceParts(NamedTuple):
    """These are the parts of the variance of one model's metric, or of a weighted sum of models."""

    loans: float
    """This is the variance between loans with the same outcome, B in benchmarks/methods.md."""
    fits: float
    """This is the variance between the tests of one loan, W in benchmarks/methods.md."""
    default_rate: float
    """This is the variance between defaults and good loans. Stratified replicates hide it."""


class Covariances(NamedTuple):
    """This holds the covariances between the models, for one metric in one cell."""

    models: Sequence[str]
    matrices: Floats
    """Each of the `VarianceParts` has a matrix here, with a row and a column for each model."""

    def of(self, weights: Mapping[str, float]) -> VarianceParts | None:
        """Give the parts for a weighted sum of the models, or `None` if one of them is unknown."""
        if not weights.keys() <= set(self.models):
            return None
        vector = np.array([weights.get(model, 0.0) for model in self.models])
        return VarianceParts(*(self.matrices @ vector @ vector).clip(min=0).tolist())


class Strata:
    """This divides the book's groups into two strata, without a default and with one.

    A group is the loans that share a `split.group`, or else one loan. Only a sample of a large
    stratum is kept, which bounds the time and the memory.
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
        """Each loan stands for this many of the book's, or for 0 if the sample lacks it."""


class Retests:
    """This records which groups some replicates tested, and how often.

    A *test* is one group in one replicate. `loans` has the replicates' test loans end to end, and
    `bounds` says where each replicate starts and the last one ends.
    """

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
        """Say whether enough groups of each outcome were tested twice for this kind of metric."""
        retested = np.bincount(self._has_default[self._times > 1], minlength=2)
        least = _MIN_RETESTED if kind in DECIDED_BY_THE_FIT else _MIN_RETESTED_TO_RANK
        return bool((retested >= np.maximum(MIN_RETESTED_SHARE * self._strata.kept, least)).all())

    def covariances(self, influences: Mapping[str, Floats]) -> Covariances:
        """Split the influences into parts, by a one-way analysis of variance in each stratum."""
        # Both have a row for each model. `by_group` has each group's mean over its tests, and
        # `noise` each test's deviation from that mean.
        noise = np.empty((len(influences), self._times.sum()))
        by_group = np.empty((len(influences), len(self._times)))
        for row, by_loan in enumerate(influences.values()):
            by_test = np.bincount(self._test_of, by_loan * self._scale)
            by_group[row] = np.add.reduceat(by_test, self._starts) / self._times
            np.subtract(by_test, np.repeat(by_group[row], self._times), out=noise[row])
        good_groups = np.count_nonzero(~self._has_default)
        loans = fits = np.zeros((len(influences), len(influences)))
        means = []
        for size, times, group_means, stratum_noise in zip(
            self._strata.sizes,
            np.split(self._times, [good_groups]),
            np.split(by_group, [good_groups], axis=1),
            np.split(noise, [self._times[:good_groups].sum()], axis=1),
            strict=True,
        ):
            within = stratum_noise @ stratum_noise.T / (times - 1).sum()
            # The groups' means still hold some noise, which is taken off.
            between = np.atleast_2d(np.cov(group_means)) - within * np.mean(1 / times)
            loans = loans + size * between
            fits = fits + size * within
            means.append(group_means.mean(axis=1))
        gap = means[1] - means[0]
        default_rate = np.outer(gap, gap) * self._strata.sizes.prod() / self._strata.sizes.sum()
        return Covariances(list(influences), np.array([loans, fits, default_rate]))
