"""The inputs from which a cohort's ELBE is forecast, as in Table 3 of Ramos González (2023).

They are the unemployment of the `LAGS` years before the defaults, the shares of the ways in which
workouts last ended (such as foreclosure), weighted sums of both, and any series of the user's own.
"""

from collections.abc import Mapping

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.workouts.book import ENDINGS, Workouts
from creditsim_tasks.data.workouts.months import year_of
from creditsim_tasks.elbe_forecast.series import OwnInputs, Series
from creditsim_tasks.elbe_forecast.spec import LAGS, Weights

RISK_RANK = "risk_rank"
TIME_INPUTS = ("default_year", "cohort_age")
WEIGHTS_OF = {
    "unemployment_combined": "unemployment",
    "cycle_1": "cycle_1",
    "cycle_2": "cycle_2",
    "endings_combined": "endings",
}
"""These inputs are weighted sums. Each is listed with its key in `weights`."""


class Inputs:
    """Each input is known before its default year begins, so none is a cohort's own outcome."""

    def __init__(self, workouts: Workouts, weights: Weights, own: OwnInputs) -> None:
        self._weights = weights
        self._own = own
        self._segments = list(workouts.segments)
        self._last_year = int(year_of(workouts.as_of))
        ended = (workouts.ending >= 0) & ~workouts.is_open
        years, position = np.unique(year_of(workouts.close_date[ended]), return_inverse=True)
        counts = np.zeros((len(years), len(self._segments), len(ENDINGS)))
        np.add.at(counts, (position, workouts.segment[ended], workouts.ending[ended]), 1)
        self._endings: Mapping[int, Floats] = dict(zip(years.tolist(), counts, strict=True))

    def of(self, segment: str, year: int, unemployment: Series) -> dict[str, float]:
        """Give a cohort's inputs, with NaN for those lacking. Each split sets the risk rank."""
        lags = np.array([unemployment.get(year - lag, np.nan) for lag in range(1, LAGS + 1)])
        weights = np.where(np.isnan(lags), 0.0, self._weights.unemployment)
        everyone = self._ending_shares(year, slice(None))
        in_segment = self._ending_shares(year, self._segments.index(segment))
        by_ending = zip(ENDINGS[1:], in_segment.tolist(), strict=True)
        return {
            **{f"unemployment_{lag}": rate for lag, rate in enumerate(lags.tolist(), start=1)},
            "unemployment_combined": float(np.nansum(lags * weights) / (weights.sum() or np.nan)),
            "default_year": year,
            "cohort_age": self._last_year - year,
            RISK_RANK: self._segments.index(segment),
            "cycle_1": float(everyone @ self._weights.cycle_1),
            "cycle_2": float(everyone @ self._weights.cycle_2),
            **{f"{name}_share": share for name, share in by_ending},
            "endings_combined": float(in_segment @ self._weights.endings),
            **{f"own_{name}": _latest(values, segment, year) for name, values in self._own.items()},
        }

    def _ending_shares(self, year: int, segments: slice | int) -> Floats:
        """Give each ending's share, but for cures, in the latest earlier year with closures."""
        for earlier in sorted((known for known in self._endings if known < year), reverse=True):
            counts = np.atleast_2d(self._endings[earlier][segments]).sum(axis=0)
            if counts.any():
                return np.asarray(counts[1:] / counts.sum())
        return np.full(len(ENDINGS) - 1, np.nan)


def _latest(values: Mapping[tuple[str | None, int], float], segment: str, year: int) -> float:
    known = {
        when: value
        for (whose, when), value in values.items()
        if whose in (None, segment) and when <= year
    }
    return known[max(known)] if known else np.nan
