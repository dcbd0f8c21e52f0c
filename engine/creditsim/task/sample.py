"""One metric in one cell, for every model and replicate."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from creditsim.statistics import Estimate, Values, bootstrapped, mean_of
from creditsim.task.design import Resampling
from creditsim.task.metrics import Better, Uncertainty


@dataclass(frozen=True)
class Sample:
    """One metric in one cell, for every model and replicate. `RunReader.samples` gives them.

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
    """The study and the factor levels."""
    metric: str
    better: Better
    resampling: Resampling
    values: Mapping[str, Values]
    """By model. NaN where a replicate has not run, failed or could not be scored."""
    uncertainty: Uncertainty
    plain: Mapping[str, float] | None = None
    """By model, the value of the plain fit, in a cell that has one."""

    def count(self, model: str) -> int:
        return int(np.count_nonzero(~np.isnan(self.values[model])))

    def estimate(self, model: str) -> Estimate:
        """The model's value, with its corrected error."""
        plain = None if self.plain is None else self.plain[model]
        return self._corrected(self.values[model], plain, self._shift(model))

    def difference(self, first: str, second: str, second_in: Sample | None = None) -> Estimate:
        """First − second, paired by replicate. The second may lie in a cell with the same draws."""
        other = second_in or self
        shared = slice(min(len(self.values[first]), len(other.values[second])))
        differences = self.values[first][shared] - other.values[second][shared]
        plain = self.plain[first] - other.plain[second] if self.plain and other.plain else None
        return self._corrected(differences, plain, self._shift(first) - other._shift(second))

    def replicates_alone(self) -> Sample:
        """With nothing but the replicates and the overlap that their resampling states."""
        return replace(self, uncertainty=Uncertainty(self.resampling.overlap), plain=None)

    def ranking(self) -> list[str]:
        """The models, best first; those with no value come last."""
        means = np.array([self.estimate(model).value for model in self.values])
        shortfall = {
            Better.HIGHER: -means,
            Better.LOWER: means,
            Better.NEAREST_ZERO: np.abs(means),
            Better.NEITHER: np.isnan(means),
        }[self.better]
        order = np.argsort(shortfall, kind="stable")
        return [list(self.values)[position] for position in order]

    def _shift(self, model: str) -> float:
        return self.uncertainty.shifts.get(model, 0.0)

    def _corrected(self, values: Values, plain: float | None, shift: float) -> Estimate:
        overlap = self.uncertainty.overlap
        spread = mean_of(values, overlap) if plain is None else bootstrapped(plain, values, overlap)
        error = math.hypot(spread.error, shift, math.sqrt(self.uncertainty.floor))
        return replace(spread, error=error)
