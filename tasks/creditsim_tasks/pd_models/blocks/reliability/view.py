"""The view `reliability`: each bucket of PD, with its mean PD and its default rate.

A worker adds up each unit's loans by bucket. The view takes the plain fit's totals if there is one,
and else the mean over the replicates. The run's inference gives the interval of the default rate.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from creditsim.task import PLAIN_FIT, Measure
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.fitting.inference import FitId, Inference
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.fitting.predictions import ScoredUnit
from creditsim_tasks.irb.buckets import loans_per_effective_loan
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import cells_of, series_of, view_table


def reliability_measures(buckets: Mapping[str, list[float]], where: Flags) -> dict[str, Measure]:
    return {
        f"reliability:{name}": Measure(partial(_totals, edges), where=where)
        for name, edges in buckets.items()
    }


def reliability_view(buckets: Mapping[str, list[float]], run: PdRun) -> pa.Table:
    edges = {"buckets": str, "above": float, "up_to": float}
    figures = dict.fromkeys(("loans", "mean_pd", "default_rate", "low", "high"), float)
    return view_table(_rows(buckets, run), **edges, replicates=int, **figures)


def _rows(buckets: Mapping[str, list[float]], run: PdRun) -> Iterator[Row]:
    cells = run.views.once(cells_of)
    for name, inner_edges in buckets.items():
        edges = [0.0, *inner_edges, 1.0]
        for cell, model, by_fit in series_of(run.views.measured(f"reliability:{name}")):
            for row in _buckets(run.spec.inference, by_fit, cells[cell], edges):
                yield {**cell._asdict(), "model": model, "buckets": name, **row}


def _totals(edges: Sequence[float], unit: ScoredUnit) -> Floats:
    """Give five rows, with a column for each bucket.

    They are its weight, that of its defaults, its weighted PDs, its rows, and the number of
    unweighted loans that would be as precise.
    """
    ranked = unit.predictions.ranked
    totals = ranked.totals(edges)
    if ranked.weights is None:
        return totals[[0, 1, 2, 0, 0]]
    bucket = ranked.grade_of(edges)
    rate = totals[2] / np.where(totals[0] > 0, totals[0], 1)
    effective = totals[0] / loans_per_effective_loan(ranked.defaults, ranked.weights, bucket, rate)
    return np.vstack([totals, np.bincount(bucket, minlength=len(rate)), effective])


def _buckets(
    inference: Inference, by_fit: Mapping[FitId, Floats], cell: Row, edges: Sequence[float]
) -> Iterator[Row]:
    by_replicate = defaultdict(list)
    for fit_id, totals in by_fit.items():
        by_replicate[fit_id.replicate].append(totals)
    shape = (-1, 5, len(edges) - 1)
    plain = np.reshape(by_replicate.pop(PLAIN_FIT), shape) if PLAIN_FIT in by_replicate else None
    if plain is None and cell.get("plain_fit"):
        return
    stacked = np.reshape([sum(periods) for periods in by_replicate.values()], shape)
    estimates = stacked.mean(axis=0) if plain is None else plain.sum(axis=0)
    for bucket, (loans, defaults, pd_sum, rows, effective) in enumerate(estimates.T):
        if loans:
            # With weights, the interval takes the unweighted counts that would be as precise.
            replicated_loans, replicated_defaults = stacked[:, :2, bucket].T * (effective / loans)
            plain_counts = None if plain is None else plain[:, :2, bucket].T * (effective / loans)
            low, high = inference.default_rate_interval(
                cell, replicated_loans, replicated_defaults, plain_counts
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
