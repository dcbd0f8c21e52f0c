"""Reliability curves: predicted PD against observed default rate, by bucket of PD."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from creditsim.statistics.inference import CONFIDENCE, mean_of
from creditsim_tasks.arrays import Floats
from creditsim_tasks.metrics import bucket_totals
from creditsim_tasks.pd_models.predictions import CellKey, stored_predictions, view_table

if TYPE_CHECKING:
    from creditsim.results import Run


def reliability_view(run: Run) -> pa.Table:
    return view_table(
        _rows(run),
        by_replicate=False,
        buckets=str,
        above=float,
        up_to=float,
        replicates=int,
        loans=float,
        mean_pd=float,
        default_rate=float,
        low=float,
        high=float,
    )


def default_rate_interval(loans: Floats, defaults: Floats, overlap: float) -> tuple[float, float]:
    """A 95% interval for a bucket's pooled default rate, from its counts in each replicate.

    It spans two intervals. One is the corrected t-interval of the ratio. The other is Jeffreys',
    for the number of distinct loans that the replicates amount to; it keeps a thin bucket, whose
    few loans recur in every replicate with the same outcome, from looking certain.
    """
    from scipy.special import betaincinv

    rate = defaults.sum() / loans.sum()
    linearised = rate + (defaults - rate * loans) / loans.mean()
    distinct = loans.mean() / (1 / len(loans) + overlap)
    tails = [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2]
    jeffreys = betaincinv(rate * distinct + 0.5, (1 - rate) * distinct + 0.5, tails)
    ends = np.clip([rate, *jeffreys, *mean_of(linearised, overlap).interval], 0, 1)
    return float(np.nanmin(ends)), float(np.nanmax(ends))


def _rows(run: Run) -> Iterator[dict[str, Any]]:
    totals: dict[tuple[CellKey, str, str], dict[int, Floats]] = defaultdict(dict)
    for unit in stored_predictions(run):
        for name, edges in run.spec.buckets.items():
            counted = bucket_totals(unit.defaults, unit.pd, edges)
            for place in unit.places:
                totals[place.cell, place.model, name][place.replicate] = counted
    overlap = {CellKey.of(cell): cell["overlap"] for cell in run.table("cells").to_pylist()}
    for (cell, model, name), by_replicate in totals.items():
        stacked = np.stack([by_replicate[replicate] for replicate in sorted(by_replicate)])
        edges = [0.0, *run.spec.buckets[name], 1.0]
        for bucket, (loans, defaults, pd) in enumerate(stacked.T):
            if loans.any():
                low, high = default_rate_interval(loans, defaults, overlap[cell])
                yield {
                    **cell._asdict(),
                    "model": model,
                    "buckets": name,
                    "above": edges[bucket],
                    "up_to": edges[bucket + 1],
                    "replicates": np.count_nonzero(loans),
                    "loans": loans.mean(),
                    "mean_pd": pd.sum() / loans.sum(),
                    "default_rate": defaults.sum() / loans.sum(),
                    "low": low,
                    "high": high,
                }
