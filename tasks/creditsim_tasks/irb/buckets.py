"""Sorting loans into buckets by their PD, for the grades of a scale or a reliability curve."""

from collections.abc import Sequence

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices, PDs, Weights


def bucket_of(pd: PDs, edges: Sequence[float]) -> Indices:
    """Give each PD's bucket. Bucket k holds those above edge k − 1, up to and including edge k."""
    return np.searchsorted(np.asarray(edges, dtype=pd.dtype), pd, side="left")


def bucket_totals(
    defaults: Flags, pd: PDs, edges: Sequence[float], weights: Weights = None
) -> Floats:
    """Give three rows with a column for each bucket: its loans, its defaults and its sum of PDs."""
    bucket = bucket_of(pd, edges)
    terms = (None, defaults, pd) if weights is None else (weights, weights * defaults, weights * pd)
    sums = [np.bincount(bucket, term, len(edges) + 1) for term in terms]
    return np.array(sums, dtype=np.float64)


def loans_per_effective_loan(
    defaults: Flags, weights: Floats, bucket: Indices, rate: Floats
) -> Floats:
    """Give each bucket's weight, over the number of unweighted loans that would be as precise.

    Kish's size would not do, since weights often follow the outcome. At a default rate p, this is
    (1 − p) × the size-biased mean weight of the defaults + p × that of the good loans. A bucket
    without one of the two takes its mean from all buckets.
    """
    means = []
    for side in (defaults, ~defaults):  # The size-biased mean weight is Σ w² / Σ w.
        total, squares = (np.bincount(bucket, side * weights**n, len(rate)) for n in (1, 2))
        overall = squares.sum() / total.sum() if total.any() else weights.mean()
        means.append(np.divide(squares, total, np.full(len(rate), overall), where=total > 0))
    return np.asarray((1 - rate) * means[0] + rate * means[1])
