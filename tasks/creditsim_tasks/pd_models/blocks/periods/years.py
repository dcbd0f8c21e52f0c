"""From the counts of several periods to what they say of the long run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from creditsim_tasks import irb
from creditsim_tasks.arrays import Indices
from creditsim_tasks.pd_models.spec import PdSpec

LONG_RUN = {
    "years": int,
    **dict.fromkeys(("mean_pd", "default_rate", "low", "high", "multi_year_p"), float),
}


class Counts(NamedTuple):
    """These are one period's counts. On a weighted book the first two are effective numbers."""

    obligors: float
    defaults: float
    pd: float


def years_of(spec: PdSpec, periods: int) -> Indices:
    """Give the year of each period, counted from 0.

    Shorter periods are joined into years, since the economy's persistence is given by the year.
    """
    walk = spec.split.walk
    assert walk is not None
    years = np.array_split(np.arange(periods), max(periods // walk.periods_in_a_year, 1))
    return np.repeat(np.arange(len(years)), list(map(len, years)))


def long_run(spec: PdSpec, periods: Sequence[Counts]) -> dict[str, float]:
    """Give the columns `LONG_RUN`: the mean yearly default rate, its interval and its test."""
    walk = spec.split.walk
    assert walk is not None
    year_of = years_of(spec, len(periods))
    years = [np.array(periods)[year_of == year] for year in np.unique(year_of)]
    obligors, defaults, expected = np.array(
        [[*year[:, :2].sum(axis=0), year[:, 0] @ year[:, 2]] for year in years]
    ).T
    pd = (expected / obligors).clip(max=1)
    row = {"years": len(years), "mean_pd": pd.mean(), "default_rate": np.mean(defaults / obligors)}
    if len(years) < 2:
        return row
    # Snapshots within one horizon count the same default again.
    repeats = walk.overlapping if spec.split.group else 1
    counts = (obligors / repeats, defaults / repeats)
    persistence = spec.persistence
    _, low, high = irb.long_run_default_rate(*counts, persistence)
    p_value = irb.multi_year_test(*counts, pd, persistence).p_value
    return row | {"low": low, "high": high, "multi_year_p": p_value}
