"""Out of time: how far the features and the PDs of later loans differ from the earlier ones'.

The features' population stability index (PSI) is taken once, when the run is planned. Each model's
comes from one further unit. The view `psi` has both.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.statistics import holm
from creditsim.tables import typed_table
from creditsim.task import Draw
from creditsim_tasks.arrays import Flags, Indices, PDs, Weights
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Recipe
from creditsim_tasks.fitting.roles import Role
from creditsim_tasks.fitting.schemes import Scheme
from creditsim_tasks.irb import population_stability_index
from creditsim_tasks.learners.base import checked_pds
from creditsim_tasks.learners.training import TooFewDefaults
from creditsim_tasks.matrices import columns_of
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.details import Details, stored_details

MEASURES_DRIFT = Role("DRIFT", "measures_drift")

BINNING = {"binning": 2}
"""This is the version of the bins. It is in the settings of these units and in what they store."""
HELD_OUT = 0.3
_MAX_BINS = 10
_MIN_EXPECTED = 10
"""A bin should expect at least this many loans of the smaller sample."""
_MEASURES = {"bins": int, "psi": float, "p_value": float}


def feature_psi(loans: Loans, scheme: Scheme) -> pa.Table:
    sides = scheme.sides(loans, Draw(0, 0, scheme.draw_of_everything(loans)))
    used = np.union1d(sides.train, sides.test)
    is_later = np.isin(used, sides.test)
    weights = None if loans.weights is None else loans.weights[used]
    rows = (
        {"name": name, **psi_between(column[used], is_later, weights, is_text=is_text)}
        for name, column, is_text in zip(
            loans.features, columns_of(loans.values), loans.is_text, strict=True
        )
    )
    return typed_table(rows, {"name": str, **_MEASURES})


def pd_drift(partition: Partition, recipe: Recipe) -> Details:
    """Compare the PDs of the later loans with those of earlier loans held out of the fit.

    A flexible model spreads the PDs of its training loans more widely, which would pass for drift.
    """
    rng = np.random.default_rng(partition.draw.seed("drift"))
    fitted, earlier = partition.train.holding_out(HELD_OUT, rng)
    if not (fitted.has_both_outcomes() and len(earlier)):
        raise TooFewDefaults("too few earlier loans to hold some out")
    model = recipe.fit(fitted, partition.draw.seed).model
    pds = [checked_pds(model, values) for values in (earlier.values, partition.test_values)]
    is_later = np.repeat([False, True], list(map(len, pds)))
    weights = None
    if earlier.weights is not None and partition.test_weights is not None:
        weights = np.append(earlier.weights, partition.test_weights)
    return psi_between(np.concatenate(pds), is_later, weights, is_text=False) | BINNING


def psi_between(values: PDs, is_later: Flags, weights: Weights, *, is_text: bool) -> dict[str, Any]:
    """Give the population stability index (PSI) between the earlier and the later values."""
    sides = (~is_later, is_later)
    min_share = _MIN_EXPECTED / min(side.sum() for side in sides)
    bins = _bins(values, min_share, is_text)
    counts = []
    for side in sides:
        side_weights = np.ones(side.sum()) if weights is None else weights[side]
        total, squares = (np.bincount(bins[side], side_weights**n, bins.max() + 1) for n in (1, 2))
        # Rao and Scott's correction: the counts of an unweighted sample that is as precise.
        counts.append(total / np.mean(squares[total > 0] / total[total > 0]))
    if bins.max() == 0:
        return {"bins": 1, "psi": 0.0, "p_value": None}
    index, p_value = population_stability_index(*counts)
    return {"bins": int(bins.max()) + 1, "psi": index, "p_value": p_value}


def _bins(values: PDs, min_share: float, is_text: bool) -> Indices:
    """Give each value its bin, chosen on both samples together.

    Text is binned by level, and numbers into up to ten bins of about equal size, with missing
    values apart. Bins with under `min_share` of the values are joined.
    """
    distinct, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    group = np.arange(len(distinct))
    if not is_text:
        # A value that would fill a bin has its own, and the rest share the other bins. In a column
        # that is mostly zero they would else all lie in one, and no change in them would show.
        is_apart = (counts * _MAX_BINS >= len(values)) | np.isnan(distinct)
        rest = counts[~is_apart]
        free = _MAX_BINS - np.sum(is_apart & ~np.isnan(distinct))
        wanted = max(1, min(free, int(rest.sum() / len(values) / min_share / 1.5)))
        group[~is_apart] = (rest.cumsum() - rest / 2) * wanted // max(rest.sum(), 1)
        group[is_apart] = wanted + np.arange(is_apart.sum())
    sizes = np.bincount(group, counts)
    is_thin = sizes < min_share * len(values)
    # The thin ones go together, and if that is not enough, with the smallest of the others.
    pooled = np.where(is_thin, -1, np.arange(len(sizes)))
    if sizes[is_thin].sum() < min_share * len(values):
        pooled[np.where(is_thin, np.inf, sizes).argmin()] = -1
    return np.asarray(np.unique(pooled[group], return_inverse=True)[1][position])


def psi_view(run: PdRun) -> pa.Table:
    features = [{"of": "feature", **row} for row in run.sql("from _feature_psi").to_pylist()]
    models = [
        {"of": "model", "name": place.model, **details}
        for place, details in stored_details(run, MEASURES_DRIFT)
    ]
    for rows in (features, models):
        adjusted = holm(np.array([row["p_value"] for row in rows], dtype=np.float64))
        for row, p_holm in zip(rows, adjusted, strict=True):
            row["p_holm"] = p_holm
    return typed_table(features + models, {"of": str, "name": str, **_MEASURES, "p_holm": float})
