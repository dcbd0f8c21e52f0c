"""95% intervals from the bootstrap resamples."""

import numpy as np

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
        # Such a folder shows the figures that it always has, until it is run again.
        self._is_uncorrected = is_from_first_release(run)

    def of(self, segment: str, metric: str) -> Floats:
        """NaN where a resample has no value."""
        return self._values.get((segment, metric), self._absent)

    def interval(
        self, curve: str, estimate: float | None, resampled: Floats
    ) -> tuple[float | None, float | None]:
        """For a point of that curve, or for a sum of its points."""
        resampled = resampled[~np.isnan(resampled)]
        if estimate is None or len(resampled) < _MIN_RESAMPLES:
            return None, None
        # With few resamples the usual percentiles lie too far in: those of 40 hold only 90%.
        low, high = np.quantile(
            resampled, _ENDS, method="linear" if self._is_uncorrected else "weibull"
        ).tolist()
        if curve != "elbe" and not self._is_uncorrected:
            # The add-on is a running maximum, which noise can only raise. The estimate lies above
            # the truth by about as much as the resamples lie above the estimate.
            bias = max(float(resampled.mean()) - estimate, 0.0)
            low = max(low - 2 * bias, min(low, 0.0))
        return low, high
