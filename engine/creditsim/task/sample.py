"""One metric in one cell, for every model and replicate."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from creditsim.statistics import Estimate, Values, mean_of, unpaired_difference
from creditsim.task.design import Resampling
from creditsim.task.metrics import Better, Contrast, Uncertainty


@dataclass(frozen=True)
class Sample:
    """A sample is one metric in one cell, for every model and replicate. See `RunReader.samples`.

    Examples
    --------
    >>> import numpy as np
    >>> from creditsim.task import INDEPENDENT, Better, Sample, Uncertainty
    >>> values = {"logit": np.array([0.70, 0.72, 0.71]), "cart": np.array([0.75, 0.74, 0.76])}
    >>> sample = Sample({"study": "a"}, "auc", Better.HIGHER, INDEPENDENT, values, Uncertainty(0))
    >>> sample.ranking(), round(sample.difference("cart", "logit").value, 2)
    (['cart', 'logit'], 0.04)
    """

    cell: Mapping[str, Any]
    """This holds the study and the factor levels."""
    metric: str
    better: Better
    resampling: Resampling
    values: Mapping[str, Values]
    """Each model has a value for each replicate, or NaN if that has not run, failed or could not be
    scored."""
    uncertainty: Uncertainty
    plain: Mapping[str, float] | None = None
    """This is the value of each model's plain fit, in a cell that has one."""

    def count(self, model: str) -> int:
        return int(np.count_nonzero(~np.isnan(self.values[model])))

    def count_pairs(self, first: str, second: str) -> int:
        """Count the replicates in which both models have a value."""
        return int(np.count_nonzero(~np.isnan(self.values[first] - self.values[second])))

    def deviation(self, model: str) -> float:
        """Give the standard deviation of the model's replicates."""
        return mean_of(self.values[model]).error * math.sqrt(self.count(model))

    def error_after(self, model: str, units: int) -> float:
        """Give the Monte Carlo error that the model had after its first so many units."""
        return self.uncertainty.monte_carlo(self.values[model][:units]).error

    def estimate(self, model: str) -> Estimate:
        """Give the model's value, with its corrected error."""
        return self.contrast({model: 1})

    def monte_carlo(self, model: str) -> Estimate:
        """Give the model's value, with the error that more replicates would remove."""
        mean = self.uncertainty.monte_carlo(self.values[model])
        # More replicates do not move the value of a plain fit.
        return mean if self.plain is None else Estimate(self.plain[model], 0.0, mean.df)

    def difference(self, first: str, second: str, second_in: Sample | None = None) -> Estimate:
        """Give first − second, paired by replicate.

        The second may lie in a cell with the same draws.
        """
        if second_in is None and first != second:
            return self.contrast({first: 1, second: -1})
        other = second_in or self
        shared = slice(min(len(self.values[first]), len(other.values[second])))
        differences = self.values[first][shared] - other.values[second][shared]
        plain = self.plain[first] - other.plain[second] if self.plain and other.plain else None
        # Neither cell knows how its models vary with the other's, so only the replicates can say.
        uncertainty = self.uncertainty
        shift = uncertainty.shifts.get(first, 0) - other.uncertainty.shifts.get(second, 0)
        across = Uncertainty(uncertainty.overlap, {first: shift}, uncertainty.floor)
        return across.estimate(Contrast({first: 1}, differences, plain))

    def welch_difference(self, first: str, second: str) -> Estimate:
        """Give first − second as if all values were independent, to set beside a published test."""
        both = ~np.isnan(self.values[first] - self.values[second])
        means = (mean_of(self.values[model][both]) for model in (first, second))
        return unpaired_difference(*means)

    def contrast(self, weights: Mapping[str, float]) -> Estimate:
        """Give the weighted sum of these models' values, with its corrected error."""
        values = np.sum([weight * self.values[model] for model, weight in weights.items()], axis=0)
        plain = None
        if self.plain is not None:
            plain = sum(weight * self.plain[model] for model, weight in weights.items())
        return self.uncertainty.estimate(Contrast(weights, values, plain))

    def by_overlap(self) -> Sample:
        """Give a copy with the plain `Uncertainty`, whatever more the task knows."""
        current = self.uncertainty
        return replace(
            self, uncertainty=Uncertainty(current.overlap, current.shifts, current.floor)
        )

    def replicates_alone(self) -> Sample:
        """Give a copy with only the replicates and the overlap that their resampling states."""
        return replace(self, uncertainty=Uncertainty(self.resampling.overlap), plain=None)

    def ranking(self) -> list[str]:
        """List the models, best first. Those with no value come last."""
        means = np.array([self.estimate(model).value for model in self.values])
        shortfall = {
            Better.HIGHER: -means,
            Better.LOWER: means,
            Better.NEAREST_ZERO: np.abs(means),
            Better.NEITHER: np.isnan(means),
        }[self.better]
        order = np.argsort(shortfall, kind="stable")
        return [list(self.values)[position] for position in order]
