"""The 95% intervals of the curves of `elbe`, as percentiles of the bootstrap resamples.

A unit stores each point of each curve as a metric, such as `add_on_12` for the add-on at month 12.
The views take their intervals from `Resamples`, and the engine's `summary` takes the same ones from
`CurveUncertainty`. A run folder of the first release is *uncorrected*, and keeps its narrower
intervals.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from creditsim.statistics import Estimate, bootstrapped
from creditsim.task import Contrast, Uncertainty
from creditsim_tasks.arrays import Floats
from creditsim_tasks.elbe.spec import ElbeRun
from creditsim_tasks.workouts.open_book import is_from_first_release

_MIN_RESAMPLES = 20
_ENDS = (0.025, 0.975)


class Resamples:
    def __init__(self, run: ElbeRun) -> None:
        self._values = {
            (sample.cell["segment"], sample.metric): sample.values["elbe"]
            for sample in run.samples()
        }
        self._absent = np.full(max(map(len, self._values.values()), default=0), np.nan)
        self._is_uncorrected = is_from_first_release(run)

    def of(self, segment: str, metric: str) -> Floats:
        """Give a metric's value in each resample, with NaN where it has none."""
        return self._values.get((segment, metric), self._absent)

    def interval(
        self, curve: str, estimate: float | None, resampled: Floats
    ) -> tuple[float | None, float | None]:
        """Give the interval of a point of that curve, or of a sum of its points."""
        return _interval(curve, estimate, resampled, self._is_uncorrected) or (None, None)


@dataclass(frozen=True, kw_only=True)
class CurveUncertainty(Uncertainty):
    """This makes `summary` give the run's own estimate and interval, not the resamples' mean."""

    curve: str
    value: float | None
    is_uncorrected: bool

    def estimate(self, contrast: Contrast) -> Estimate:
        spread = bootstrapped(math.nan if self.value is None else self.value, contrast.values)
        ends = _interval(self.curve, self.value, contrast.values, self.is_uncorrected)
        return replace(spread, ends=ends or (math.nan, math.nan))

    def monte_carlo(self, values: Floats) -> Estimate:
        if self.value is None:
            return Estimate(math.nan, math.nan, math.nan)
        return Estimate(self.value, 0.0, math.inf)


def uncertainty(run: ElbeRun, segment: str, metric: str) -> CurveUncertainty:
    curve, _, month = metric.rpartition("_") if metric[-1].isdigit() else (metric, "", "")
    row = run.views.once(_estimates)[segment, int(month or run.spec.months[0])]
    value = None if row[curve] is None else float(row[curve])
    is_uncorrected = run.views.once(is_from_first_release)
    return CurveUncertainty(1.0, curve=curve, value=value, is_uncorrected=is_uncorrected)


def _estimates(run: ElbeRun) -> dict[tuple[str, int], dict[str, Any]]:
    return {(row["segment"], row["month"]): row for row in run.sql("from _estimates").to_pylist()}


def _interval(
    curve: str, estimate: float | None, resampled: Floats, is_uncorrected: bool
) -> tuple[float, float] | None:
    resampled = resampled[~np.isnan(resampled)]
    if estimate is None or len(resampled) < _MIN_RESAMPLES:
        return None
    # With few resamples the usual percentiles lie too far in: those of 40 hold only 90%.
    method: Literal["linear", "weibull"] = "linear" if is_uncorrected else "weibull"
    low, high = np.quantile(resampled, _ENDS, method=method).tolist()
    if curve not in ("elbe", "percentile") and not is_uncorrected:
        # The add-on is a running maximum, which noise can only raise. The estimate lies above
        # the truth by about as much as the resamples lie above the estimate.
        bias = max(float(resampled.mean()) - estimate, 0.0)
        low = max(low - 2 * bias, min(low, 0.0))
    return low, high
