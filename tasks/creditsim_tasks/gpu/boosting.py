"""Many fits of `xgboost` at once on a GPU, with the kernels of `boosting.cu`.

`fit_all` bins each fit's columns, and gives each fit a struct of its buffers and settings. Then all
the fits grow their trees together, a level at a time, and a last kernel sums each loan's leaves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from creditsim_tasks.arrays import Floats, Indices, Matrix, logistic
from creditsim_tasks.gpu.book import Books, Extent
from creditsim_tasks.gpu.columns import Survey, bytes_for_bins, surveyed
from creditsim_tasks.gpu.device import Gpu, Struct, parts_for
from creditsim_tasks.gpu.source import constant, dtype_of
from creditsim_tasks.gpu.trees import Grown, summed_leaves, trees_on_host, unit_of
from creditsim_tasks.learners.base import FittedModel
from creditsim_tasks.learners.columns.profile import MAX_BINS, SPARSE_BELOW
from creditsim_tasks.learners.fits import Answer, Fit
from creditsim_tasks.learners.trees.boosting import XGBoost
from creditsim_tasks.matrices import Values

if TYPE_CHECKING:
    from creditsim_tasks.learners.trees.tree import Tree

_BYTES_PER_ROW = 48
_MAX_SLOTS_LISTED = 2**32 - 2**8


@dataclass(frozen=True)
class BoostedTrees(FittedModel):
    trees: Sequence["Tree"]
    starting_log_odds: float
    omitted: Values

    def predict(self, values: Matrix) -> Floats:
        from creditsim_tasks.learners.trees.tree import all_leaves

        values = np.where(values == self.omitted, np.float32("nan"), values)
        return logistic(self.starting_log_odds + all_leaves(self.trees, values))


def bytes_needed(fit: Fit, extent: Extent) -> int:
    learner = _longest(fit)
    slots = int(np.minimum(extent.ranks, MAX_BINS + 1).sum())
    tiles = 1 + parts_for(slots, "TILE_SLOTS")
    lists = 2 * extent.unusual_cells + extent.rows * (_BYTES_PER_ROW + 4 * tiles)
    histogram = slots * dtype_of("Sums").itemsize
    nodes = 2 * learner.n_estimators * dtype_of("Node").itemsize
    return int(bytes_for_bins(extent) + lists + (histogram + nodes) * 2**learner.max_depth)


def fit_all(books: Books, fits: Sequence[Fit]) -> list[Answer]:
    device = books.device
    limits = [_longest(fit).bin_limit for fit in fits]
    surveys = surveyed(books, [fit.train.values for fit in fits], limits)
    items = [_boosting(device, fit, survey) for fit, survey in zip(fits, surveys, strict=True)]
    _boost(device, items)
    grown = [
        Grown(
            item["nodes"],
            2 << item["max_depth"],
            [(one.n_estimators, one.max_depth) for one in cast(Sequence[XGBoost], fit.path)],
            device.upload("float", item["omitted"]),
        )
        for fit, item in zip(fits, items, strict=True)
    ]
    answers = []
    sums_by_fit = summed_leaves(books, fits, grown)
    for fit, item, own, sums in zip(fits, items, grown, sums_by_fit, strict=True):
        start = item["starting_log_odds"]
        pds = [[logistic(start + one) for one in path] for path in sums]
        trees = trees_on_host(device, own) if fit.keeps_models else []
        models = [
            BoostedTrees(trees[:rounds], start, item["omitted"]) for rounds, _ in own.sizes if trees
        ]
        answers.append(Answer(pds, models))
    return answers


def _boost(device: Gpu, items: Sequence[Struct]) -> None:
    table = device.table("Boosting", items)
    rows = max(item["bins"]["rows"] for item in items)
    chunks = parts_for(rows, "ROWS_IN_A_CHUNK")
    device.launch("list_slots", table, parts_for(rows))
    for step in range(max(item["rounds"] for item in items)):
        depth = max(item["max_depth"] for item in items if step < item["rounds"])
        device.launch("start_round", table, chunks, step)
        for level in range(depth):
            device.launch("count_histograms", table, chunks, step, level)
            device.launch("choose_splits", table, 2**level, step, level)
            if level + 1 < depth:
                device.launch("send_rows_on", table, chunks, step, level)


def _longest(fit: Fit) -> XGBoost:
    return max(cast(Sequence[XGBoost], fit.path), key=lambda learner: learner.n_estimators)


def _boosting(device: Gpu, fit: Fit, survey: Survey) -> Struct:
    """Fill in the struct `Boosting`. A slot is the place of a column's bin in a histogram."""
    learner = _longest(fit)
    train = fit.train
    rows = len(train)
    facts = survey.facts
    weights = learner.scaled_weights(train)
    unit = unit_of(weights)
    signs = learner.signs(train)
    # These are the rules by which the processor treats a sparse column's commonest value.
    is_sparse = facts["at_commonest"].sum() > (1 - SPARSE_BELOW) * train.values.size
    is_omitted = (facts["missing"] == 0) & (facts["usual_is_alone"] > 0) & (signs == 0)
    is_omitted &= bool(learner.sparse and is_sparse)
    first_slots = np.append(0, np.cumsum(facts["bins"] + 1))
    first_columns = _first_columns(first_slots)
    listed = int((rows - facts["in_usual"].astype(np.int64)).sum())
    if listed > _MAX_SLOTS_LISTED:
        raise MemoryError("too many cells for the kernel")
    leaves = 2**learner.max_depth
    return dict(learner) | {
        "bins": survey.bins,
        "defaults": device.upload("u8", train.defaults),
        "weights": device.upload("float", weights / unit),
        "signs": device.upload("i8", signs),
        "usual_is_missing": device.upload("u8", is_omitted),
        "omitted": np.where(is_omitted, facts["commonest"], np.float32("nan")),
        "first_slots": device.upload("int", first_slots),
        "first_columns": device.upload("int", first_columns),
        "offsets": device.zeros("u32", rows * len(first_columns)),
        "slots": device.zeros("u16", listed),
        "slots_used": device.zeros("u32", 1),
        "log_odds": device.zeros("float", rows),
        "derivatives": device.zeros("Sums", rows),
        "totals": device.zeros("Sums", learner.n_estimators),
        "lists": device.zeros("u32", 2 * rows),
        "histograms": device.zeros("Sums", (leaves - 1) * int(first_slots[-1])),
        "branches": device.zeros("Branch", 2 * leaves),
        "nodes": device.zeros("Node", 2 * leaves * learner.n_estimators),
        "seed": fit.seed % 2**64,
        "unit": unit,
        "starting_log_odds": float(np.float32(learner.starting_log_odds(train))),
        "min_child_weight": max(learner.min_child_weight, unit),
        "tiles": len(first_columns) - 1,
        "rounds": learner.n_estimators,
    }


def _first_columns(first_slots: Indices) -> list[int]:
    """Cut the columns into tiles whose slots fit shared memory. Give their starts, and the end."""
    firsts = [0]
    while firsts[-1] < len(first_slots) - 1:
        limit = first_slots[firsts[-1]] + constant("TILE_SLOTS")
        firsts.append(int(np.searchsorted(first_slots, limit, "right")) - 1)
    return firsts
