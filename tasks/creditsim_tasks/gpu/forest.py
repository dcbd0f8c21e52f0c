"""Many fits of `cart` or `random_forest` at once on a GPU, with the kernel of `forest.cu`.

`fit_all` bins each fit's columns, and gives each fit a struct of its buffers and settings. A block
of threads then grows each tree, and a last kernel sums each loan's leaves.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from creditsim_tasks.gpu.book import Books, Extent
from creditsim_tasks.gpu.columns import Survey, bytes_for_bins, surveyed
from creditsim_tasks.gpu.device import Gpu, Struct
from creditsim_tasks.gpu.source import THREADS, dtype_of
from creditsim_tasks.gpu.trees import Grown, summed_leaves, trees_on_host, unit_of
from creditsim_tasks.learners.columns.profile import MAX_BINS
from creditsim_tasks.learners.fits import Answer, Fit
from creditsim_tasks.learners.trees.forest import RandomForest, TreeAverage, Trees

_ROWS_IN_A_WAVE = 2**24
"""A fit grows its trees in waves, so that a large book's lists of rows take at most 200 MB."""
_THREADS_IN_A_FOREST = 64
"""Most nodes have few rows, so many small blocks keep more of a GPU busy than a few large ones."""


def bytes_needed(fit: Fit, extent: Extent) -> int:
    trees = max(count for count, _ in _sizes(fit))
    nodes = trees * _deepest(fit).limits(fit.train).max_nodes(extent.rows)
    lists = 12 * extent.rows * (1 + _trees_in_a_wave(trees, extent.rows))
    return bytes_for_bins(extent) + lists + nodes * dtype_of("Node").itemsize


def fit_all(books: Books, fits: Sequence[Fit]) -> list[Answer]:
    device = books.device
    surveys = surveyed(books, [fit.train.values for fit in fits], [MAX_BINS] * len(fits))
    forests = [_forest(device, fit, survey) for fit, survey in zip(fits, surveys, strict=True)]
    table = device.table("Forest", forests)
    in_a_wave = [forest["trees_in_a_wave"] for forest in forests]
    threads = _THREADS_IN_A_FOREST if isinstance(fits[0].path[0], RandomForest) else THREADS
    for wave in range(max(math.ceil(one["trees"] / one["trees_in_a_wave"]) for one in forests)):
        device.launch("grow_trees", table, max(in_a_wave), wave, threads=threads)
    grown = [
        Grown(forest["nodes"], forest["nodes_per_tree"], _sizes(fit))
        for fit, forest in zip(fits, forests, strict=True)
    ]
    answers = []
    for fit, own, sums in zip(fits, grown, summed_leaves(books, fits, grown), strict=True):
        pds = [
            [one / count for one, (count, _) in zip(path, own.sizes, strict=True)] for path in sums
        ]
        trees = trees_on_host(device, own) if fit.keeps_models else []
        models = [TreeAverage(trees[:count], depth) for count, depth in own.sizes if trees]
        answers.append(Answer(pds, models))
    return answers


def _sizes(fit: Fit) -> list[tuple[int, int]]:
    """Give the number of trees and the depth of each learner of the path."""
    return [
        (one.n_estimators if isinstance(one, RandomForest) else 1, min(one.depth, len(fit.train)))
        for one in cast(Sequence[Trees], fit.path)
    ]


def _deepest(fit: Fit) -> Trees:
    return max(cast(Sequence[Trees], fit.path), key=lambda learner: learner.depth)


def _trees_in_a_wave(trees: int, rows: int) -> int:
    return max(1, min(trees, _ROWS_IN_A_WAVE // rows))


def _forest(device: Gpu, fit: Fit, survey: Survey) -> Struct:
    train = fit.train
    learner = _deepest(fit)
    limits = learner.limits(train)
    trees = max(count for count, _ in _sizes(fit))
    in_a_wave = _trees_in_a_wave(trees, len(train))
    nodes_per_tree = limits.max_nodes(len(train))
    weights = None
    if train.weights is not None:
        # The weights are rounded up, so that no loan drops out.
        weights = device.upload("i64", np.ceil(train.weights / unit_of(train.weights)))
    is_sampled = isinstance(learner, RandomForest) and learner.bootstrap
    return limits._asdict() | {
        "bins": survey.bins,
        "defaults": device.upload("u8", train.defaults),
        "weights": weights,
        "scratch": device.zeros("u32", 3 * in_a_wave * len(train)),
        "nodes": device.zeros("Node", trees * nodes_per_tree),
        "seed": fit.seed % 2**64,
        "nodes_per_tree": nodes_per_tree,
        "trees": trees,
        "trees_in_a_wave": in_a_wave,
        "draws": np.count_nonzero(train.weights_or_ones()) if is_sampled else 0,
        "max_depth": min(limits.max_depth, len(train)),
    }
