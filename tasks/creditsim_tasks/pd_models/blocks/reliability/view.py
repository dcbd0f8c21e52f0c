"""The view `reliability`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.task import PLAIN_FIT
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.schemes import Scheme, Turn
from creditsim_tasks.irb.buckets import bucket_of, bucket_totals, loans_per_effective_loan
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, cells_of, view_table
from creditsim_tasks.pd_models.stored.predictions import Predictions, stored_predictions


def reliability_view(buckets: Mapping[str, list[float]], run: PdRun) -> pa.Table:
    return view_table(
        _rows(buckets, run),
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


def _rows(buckets: Mapping[str, list[float]], run: PdRun) -> Iterator[dict[str, Any]]:
    totals: dict[tuple[CellKey, str, str], dict[Turn, Floats]] = defaultdict(dict)
    for unit in stored_predictions(run):
        for name, edges in buckets.items():
            counted = _totals(unit, edges)
            for place in unit.places:
                totals[place.cell, place.model, name][place.turn] = counted
    cells = run.views.once(cells_of)
    for (cell, model, name), by_turn in totals.items():
        edges = [0.0, *buckets[name], 1.0]
        for row in _buckets(run.spec.scheme, by_turn, cells[cell], edges):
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
    scheme: Scheme,
    by_turn: Mapping[Turn, Floats],
    cell: Mapping[str, Any],
    edges: Sequence[float],
) -> Iterator[dict[str, Any]]:
    by_replicate = defaultdict(list)
    for turn in sorted(by_turn):
        by_replicate[turn.replicate].append(by_turn[turn])
    plain = np.array(by_replicate.pop(PLAIN_FIT)) if PLAIN_FIT in by_replicate else None
    if plain is None and cell.get("plain_fit"):
        return
    stacked = np.array([sum(own) for own in by_replicate.values()]).reshape(-1, 5, len(edges) - 1)
    estimates = stacked.mean(axis=0) if plain is None else plain.sum(axis=0)
    for bucket, (loans, defaults, pd_sum, rows, effective) in enumerate(estimates.T):
        if loans:
            replicated_loans, replicated_defaults = stacked[:, :2, bucket].T * (effective / loans)
            own = None if plain is None else plain[:, :2, bucket].T * (effective / loans)
            low, high = scheme.default_rate_interval(
                cell, replicated_loans, replicated_defaults, own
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
