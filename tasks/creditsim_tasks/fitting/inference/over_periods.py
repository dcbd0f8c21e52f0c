"""The corrected intervals of a walk, whose estimate is a mean over its periods.

There are two intervals. That for the *tested years* says how a model did in them. It allows only
for which obligors are in the book, and comes from bootstrap samples of them. That for the *long
run* says how the model will do, so it adds a variance for the luck of the years.

The periods' values show the luck of the tested years. They hide that of the training years, which
all the fits share, so each period's pull is added to its value. `years.py` takes the variance from
those sums and the pulls. Most of the obligors' part in it is then taken off, as it is counted
already. docs/statistics.md gives the reasons.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from creditsim.statistics import Estimate, bootstrapped
from creditsim.task import Contrast, Uncertainty
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.inference.years import Years

_NOISE_TAKEN_OFF = 0.75
"""This share of the obligors' noise is taken off the years' spread. A few years often look calmer
than they are, so with all of it off, years that differ mildly would give about 7% false alarms."""
_UNKNOWN = Estimate(math.nan, math.nan, math.nan)


@dataclass(frozen=True, kw_only=True)
class WalkUncertainty(Uncertainty):
    periods: Sequence[int | str]
    values: Mapping[str, Floats]
    """Each model has a matrix with a column for each period. The first row holds the plain fits,
    and the others hold the bootstrap samples."""
    years: Years | None
    """If this is `None`, the intervals are for the tested years."""
    pulls: Mapping[str, Floats] = field(default_factory=dict)
    """These are laid out as `values`, for the models whose fits move the metric."""
    rate_shifts: Mapping[str, float] = field(default_factory=dict)
    """Each model's metric moves this far with one standard error in the training years' default
    rate. Unlike the pulls, this sees a crisis before the first tested year, so its square is the
    least variance that the years add."""
    is_share: bool = False

    def estimate(self, contrast: Contrast) -> Estimate:
        return self.of(contrast.weights)

    def of(self, weights: Mapping[str, float]) -> Estimate:
        """Estimate a weighted sum, over the periods for which all these models have a value."""
        values = self._weighted(weights)
        positions = np.flatnonzero(~np.isnan(values[0]))
        if not len(positions):
            return _UNKNOWN
        values = values[:, positions]
        # Average each sample's differences from the plain fits. A mean of its own values would
        # jump whenever the sample lacks a period whose value is high or low.
        moves = _mean_without_nan(values[1:] - values[0], axis=1)
        estimate = super().estimate(Contrast(weights, moves, float(values[0].mean())))
        if self.years and not math.isnan(estimate.error):
            estimate = self._with_the_years(estimate, weights, tuple(positions.tolist()))
        return _as_a_share(estimate) if self.is_share and len(weights) == 1 else estimate

    def in_each(self, weights: Mapping[str, float]) -> dict[int | str, Estimate]:
        """Estimate a weighted sum in each period, with the error from the obligors alone."""
        return {
            period: bootstrapped(float(column[0]), column[1:])
            for period, column in zip(self.periods, self._weighted(weights).T, strict=True)
        }

    def _with_the_years(
        self, of_obligors: Estimate, weights: Mapping[str, float], positions: tuple[int, ...]
    ) -> Estimate:
        """Add the luck of the years to an estimate that has only that of the obligors."""
        assert self.years
        if (spread := self.years.spread(positions)) is None:
            return replace(_UNKNOWN, value=of_obligors.value)
        values = self._weighted(weights)[:, positions]
        pulls = np.zeros_like(values)
        for model in filter(self.pulls.__contains__, weights):
            pulls += weights[model] * self.pulls[model][:, positions]
        seen = spread.variance(values[0], _deviations(pulls[0]))
        # `variance` sums over the J bootstrap samples, and `df` is J − 1, as in a sample variance.
        noise = spread.variance(_deviations(values[1:]), _deviations(pulls[1:])) / of_obligors.df
        shift = sum(weight * self.rate_shifts.get(model, 0) for model, weight in weights.items())
        return in_the_long_run(of_obligors, seen, noise, spread.df, shift**2)

    def _weighted(self, weights: Mapping[str, float]) -> Floats:
        terms = [weight * self.values[model] for model, weight in weights.items()]
        return np.asarray(np.sum(terms, axis=0))


def in_the_long_run(
    of_obligors: Estimate, seen: float, noise: float, df: float, at_least: float = 0.0
) -> Estimate:
    """Add the luck of the years to an estimate that has only that of the obligors.

    `seen` is the variance that the years' spread shows, and `noise` is the obligors' part in it.
    The variance that is added is no less than `at_least`.
    """
    of_book = of_obligors.error**2
    variance = of_book + max(seen - _NOISE_TAKEN_OFF * noise, at_least)
    if of_book:
        # Few replicates limit the degrees of freedom only as far as their variance counts.
        df = min(df, of_obligors.df * (variance / of_book) ** 2)
    estimate = Estimate(of_obligors.value, math.sqrt(variance), df)
    # The long run's interval must not be narrower than the tested years', as it could be if it
    # has more degrees of freedom.
    return of_obligors if of_obligors.interval[1] > estimate.interval[1] else estimate


def _as_a_share(estimate: Estimate) -> Estimate:
    """Take the interval on the arcsine scale, since a share near 0 varies more as it rises."""
    share = estimate.value
    if not 0 < share < 1:
        return estimate
    margin = (estimate.interval[1] - share) / (2 * math.sqrt(share * (1 - share)))
    angles = math.asin(math.sqrt(share)) + np.array([-margin, margin])
    low, high = (np.sin(angles.clip(0, math.pi / 2)) ** 2).tolist()
    return replace(estimate, ends=(low, high))


def _mean_without_nan(values: Floats, axis: int) -> Floats:
    counts = np.count_nonzero(~np.isnan(values), axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts, counts, np.nan))


def _deviations(values: Floats) -> Floats:
    """Take off the mean along the first axis. A value that is missing counts as that mean."""
    return np.nan_to_num(values - _mean_without_nan(values, axis=0))
