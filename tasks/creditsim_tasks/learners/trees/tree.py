"""The tree that the forest and boosting kernels grow, and how it gives loans their values.

A leaf's value is a default rate in a forest, and a change in log odds in boosting. The last three
functions are helpers that those kernels share while they grow a tree.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats, Matrix
from creditsim_tasks.learners.compiled.compiling import inner_kernel, kernel

Rows = NDArray[np.uint32]

NO_FEATURE = -1

_ROWS_AT_ONCE = 512
_ANY_DEPTH = np.array([2**31])


class Tree(NamedTuple):
    """A tree is arrays by node. A right child follows its left one; a leaf leads to itself."""

    depth: int
    feature: NDArray[np.uint32]
    threshold: Floats
    """Greater values go right."""
    missing_left: NDArray[np.bool_]
    left: NDArray[np.uint32]
    value: Floats

    def cut_to(self, nodes: int, depth: int) -> "Tree":
        arrays: list[Any] = [array[:nodes].copy() for array in self[1:]]
        return Tree(depth, *arrays)


class Limits(NamedTuple):
    """These settings limit how a classification tree grows."""

    max_depth: int
    min_samples_split: int
    min_samples_leaf: int
    max_features: int
    entropy: bool

    def max_nodes(self, rows: int) -> int:
        return int(2 * min(rows // self.min_samples_leaf + 1, 2 ** min(self.max_depth, 40)))


def blank_tree(nodes: int) -> Tree:
    """Give a tree of leaves for a kernel to fill, as making arrays there is slow to compile."""
    left = np.arange(nodes, dtype=np.uint32)
    threshold = np.full(nodes, np.inf)
    return Tree(0, np.zeros_like(left), threshold, np.ones(nodes, bool), left, np.zeros(nodes))


def summed_leaves(
    trees: Sequence[Tree], values: Matrix, counts: Sequence[int], depths: Sequence[int]
) -> Floats:
    """Sum the trees' values for each loan, as counts × depths × loans.

    Each sum is over that many of the first trees, each cut at that depth. One walk through the
    trees gives them all.
    """
    columns = _columns(values)
    ascending, place = np.unique(depths, return_inverse=True)
    running = np.zeros((len(ascending), len(values)))
    sums = np.zeros((len(counts), len(depths), len(values)))
    for count, tree in enumerate(trees[: max(counts)], start=1):
        _add_leaves(tree, columns, ascending, running)
        if count in counts:
            sums[np.equal(counts, count)] = running[place]
    return sums


def all_leaves(trees: Sequence[Tree], values: Matrix) -> Floats:
    """Give each loan the sum, over the trees, of the value of its leaf."""
    columns = _columns(values)
    sums = np.zeros((1, len(values)))
    for tree in trees:
        _add_leaves(tree, columns, _ANY_DEPTH, sums)
    return np.asarray(sums[0])


def _columns(values: Matrix) -> Matrix:
    return np.require(values.T, np.float32, ["C_CONTIGUOUS", "WRITEABLE"])


@kernel
def _add_leaves(tree: Tree, columns: Matrix, depths: NDArray[np.int64], sums: Floats) -> None:
    # Level by level and without branches, so that the processor walks many loans at once.
    _, feature, threshold, missing_left, left, value = tree
    nodes = np.empty(_ROWS_AT_ONCE, np.uint32)
    for start in range(0, sums.shape[1], _ROWS_AT_ONCE):
        first = np.uint64(start)
        count = np.uint64(min(_ROWS_AT_ONCE, sums.shape[1] - start))
        nodes[:] = 0
        reached = 0
        for place, depth in enumerate(depths):
            for _ in range(reached, min(depth, tree.depth)):
                for row in range(count):
                    node = nodes[row]
                    cell = columns[feature[node], first + row]
                    goes_right = (cell > threshold[node]) | (np.isnan(cell) > missing_left[node])
                    nodes[row] = left[node] + goes_right
            reached = depth
            for row in range(count):
                sums[place, first + row] += value[nodes[row]]


@inner_kernel
def next_random(state: np.uint64) -> np.uint64:
    """Give the next random state, by SplitMix64's step and mixing function."""
    state += np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inner_kernel
def partition(rows: Rows, codes: Rows, last_left_bin: int, missing_left: bool) -> int:
    """Move the left child's rows to the front, keeping their order, and count them.

    `codes` starts with each of these rows' bins, and is overwritten.
    """
    left = right = np.uint64(0)
    for position in range(len(rows)):
        is_left = goes_left(codes[position], last_left_bin, missing_left)
        # Written to both sides and counted on one: a branch here would be unpredictable.
        rows[left] = codes[right] = rows[position]
        left += np.uint64(is_left)
        right += np.uint64(not is_left)
    for position in range(right):
        rows[left + position] = codes[position]
    return int(np.int64(left))


@inner_kernel
def goes_left(code: int, last_left_bin: int, missing_left: bool) -> bool:
    # The missing bin is the last of a byte, so adding one makes it the first.
    return (code + missing_left) & 255 <= last_left_bin + missing_left
