"""Reliability curves: predicted PD against observed default rate, by bucket of PD."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.statistics import CONFIDENCE, bootstrapped, mean_of
from creditsim.task import PLAIN_FIT
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.uncertainty import pair_overlap
from creditsim_tasks.irb.buckets import bucket_of, bucket_totals, loans_per_effective_loan
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.predictions import (
    CellKey,
    Predictions,
    cells_of,
    stored_predictions,
    view_table,
)


def reliability_view(run: PdRun) -> pa.Table:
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


def default_rate_interval(
    loans: Floats,
    defaults: Floats,
    overlap: float,
    of_pairs: float = 0.0,
    plain: Floats | None = None,
) -> tuple[float, float]:
    """A 95% interval for a bucket's default rate, from its counts in each replicate.

    The rate is pooled over the replicates, or is that of the `plain` fit's loans and defaults.
    `overlap` is that of the test loans, and `of_pairs` the cell's `pair_overlap`.

    It spans two intervals. One is the corrected t-interval of the ratio. The other is Jeffreys',
    for the number of distinct loans that the replicates amount to; it keeps a thin bucket, whose
    few loans recur in every replicate with the same outcome, from looking certain.
    """
    from scipy.special import betaincinv

    linearised = np.empty(0)
    if loans.any():
        pooled = defaults.sum() / loans.sum()
        linearised = pooled + (defaults - pooled * loans) / loans.mean()
    if plain is None:
        rate = mean_of(linearised, max(overlap, of_pairs))
        distinct = loans.mean() / (1 / len(loans) + overlap)
    else:
        rate = bootstrapped(plain[1] / plain[0], linearised)
        distinct = plain[0]
    share = min(max(rate.value, 0.0), 1.0)
    tails = [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2]
    jeffreys = betaincinv(share * distinct + 0.5, (1 - share) * distinct + 0.5, tails)
    ends = np.clip([share, *jeffreys, *rate.interval], 0, 1)
    return float(np.nanmin(ends)), float(np.nanmax(ends))


def _rows(run: PdRun) -> Iterator[dict[str, Any]]:
    totals: dict[tuple[CellKey, str, str], dict[int, Floats]] = defaultdict(dict)
    for unit in stored_predictions(run):
        for name, edges in run.spec.buckets.items():
            counted = _totals(unit, edges)
            for place in unit.places:
                totals[place.cell, place.model, name][place.replicate] = counted
    cells = run.views.once(cells_of)
    for (cell, model, name), by_replicate in totals.items():
        for row in _buckets(by_replicate, cells[cell], [0.0, *run.spec.buckets[name], 1.0]):
            yield {**cell._asdict(), "model": model, "buckets": name, **row}


def _totals(unit: Predictions, edges: Sequence[float]) -> Floats:
    """By bucket: the weight, that of the defaults and the weighted PDs; the rows; and the number
    of unweighted loans that would be as precise."""
    totals = bucket_totals(unit.defaults, unit.pd, edges, unit.weights)
    if unit.weights is None:
        return np.vstack([totals, totals[0], totals[0]])
    bucket = bucket_of(unit.pd, edges)
    rate = totals[2] / np.where(totals[0] > 0, totals[0], 1)
    effective = totals[0] / loans_per_effective_loan(unit.defaults, unit.weights, bucket, rate)
    return np.vstack([totals, np.bincount(bucket, minlength=len(rate)), effective])


def _buckets(
    by_replicate: Mapping[int, Floats], cell: Mapping[str, Any], edges: Sequence[float]
) -> Iterator[dict[str, Any]]:
    plain = by_replicate.get(PLAIN_FIT)
    if plain is None and cell.get("plain_fit"):
        return
    numbers = sorted(by_replicate.keys() - {PLAIN_FIT})
    stacked = np.array([by_replicate[number] for number in numbers]).reshape(-1, 5, len(edges) - 1)
    estimates = stacked.mean(axis=0) if plain is None else plain
    for bucket, (loans, defaults, pd_sum, rows, effective) in enumerate(estimates.T):
        if loans:
            replicated_loans, replicated_defaults = stacked[:, :2, bucket].T * (effective / loans)
            own = None if plain is None else plain[:, bucket] * (effective / loans)
            low, high = default_rate_interval(
                replicated_loans, replicated_defaults, cell["overlap"], pair_overlap(cell), own
            )
            rate = defaults / loans
            yield {
                "above": edges[bucket],
                "up_to": edges[bucket + 1],
                "replicates": np.count_nonzero(replicated_loans),
                "loans": rows,
                "mean_pd": pd_sum / loans,
                "default_rate": rate,
                "low": min(low, rate),
                "high": max(high, rate),
            }
