"""What forests and boosting share on the GPU: weights as integers, scoring, and fetching trees."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.gpu.book import Books
from creditsim_tasks.gpu.device import Buffer, Gpu
from creditsim_tasks.gpu.scoring import sums_by_loan
from creditsim_tasks.learners.fits import Fit

if TYPE_CHECKING:
    from creditsim_tasks.learners.trees.tree import Tree

_UNITS_IN_A_WEIGHT = 2**24
_MAX_UNITS = 2**56


class Grown(NamedTuple):
    """These are the trees of one fit."""

    nodes: Buffer
    nodes_per_tree: int
    sizes: Sequence[tuple[int, int]]
    """Each candidate of the path uses so many of the trees, down to such a depth."""
    omitted: Buffer | None = None
    """In boosting, this is the value that counts as missing in each column."""


def unit_of(weights: Floats) -> float:
    """Give the power of two in whose multiples the kernels sum these weights, or shares of them.

    It is fine enough for the usual loan whatever the heaviest weighs, yet no sum overflows.
    """
    usual = float(np.median(weights[weights > 0]))
    finest = max(usual / _UNITS_IN_A_WEIGHT, weights.sum() / _MAX_UNITS)
    return float(2.0 ** round(math.log2(finest)))


def summed_leaves(
    books: Books, fits: Sequence[Fit], grown: Sequence[Grown]
) -> list[list[list[Floats]]]:
    """Give the sums over the trees, by fit, by set of loans asked about, and by candidate."""
    walks = [
        [own._asdict() | {"trees": trees, "depth": depth} for trees, depth in own.sizes]
        for own in grown
    ]
    return sums_by_loan(books, "sum_leaves", fits, walks)


def trees_on_host(device: Gpu, grown: Grown) -> list["Tree"]:
    """Copy the trees into the processor's form, for a fit whose model is kept."""
    from creditsim_tasks.learners.trees.tree import Tree

    trees = []
    for nodes in device.download(grown.nodes).reshape(-1, grown.nodes_per_tree):
        nodes = nodes[: nodes["left"].max() + 2]
        is_leaf = nodes["left"] == 0
        depth = 0
        level = np.zeros(1, np.intp)
        while len(lefts := nodes["left"][level[~is_leaf[level]]]):
            level = np.append(lefts, lefts + 1)
            depth += 1
        # On the host a leaf leads to itself.
        trees.append(
            Tree(
                depth,
                nodes["feature"].astype(np.uint32),
                np.where(is_leaf, np.inf, nodes["threshold"]),
                is_leaf | (nodes["missing_left"] > 0),
                np.where(is_leaf, np.arange(len(nodes)), nodes["left"]).astype(np.uint32),
                nodes["value"].astype(np.float64),
            )
        )
    return trees
