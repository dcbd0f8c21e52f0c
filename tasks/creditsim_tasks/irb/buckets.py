"""Sorting loans into buckets or grades by their PD."""

from collections.abc import Sequence

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices, PDs


def bucket_of(pd: PDs, edges: Sequence[float]) -> Indices:
    """Bucket k holds the PDs above edge k − 1, up to and including edge k."""
    return np.searchsorted(np.asarray(edges, dtype=pd.dtype), pd, side="left")


def bucket_totals(defaults: Flags, pd: PDs, edges: Sequence[float]) -> Floats:
    """Three rows, with a column per bucket: the loans, the defaults and the sum of the PDs."""
    bucket = bucket_of(pd, edges)
    sums = [np.bincount(bucket, weights, len(edges) + 1) for weights in (None, defaults, pd)]
    return np.array(sums, dtype=np.float64)
