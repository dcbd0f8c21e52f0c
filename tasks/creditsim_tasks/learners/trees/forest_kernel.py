"""Growing a classification tree on binned columns, for `cart`, `random_forest` and `adaboost`.

A node draws some features, sums its loans in each one's bins, and takes the cut with the purest
sides. Only the *unusual* rows, outside the feature's usual bin, are summed, which on a sparse book
are few. It follows scikit-learn's rules for splits, thresholds, missing values and drawing
features. Each node's random numbers depend only on its path from the root, so a tree grown to a
smaller depth is exactly the deeper one cut short.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats
from creditsim_tasks.learners.columns.binning import MISSING_BIN, Bins, binned
from creditsim_tasks.learners.compiled.compiling import inner_kernel, kernel
from creditsim_tasks.learners.compiled.vectors import add, load, lowest_bit, nonzero_lanes, store
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.learners.trees.tree import (
    NO_FEATURE,
    Limits,
    Rows,
    Tree,
    blank_tree,
    next_random,
    partition,
)

# The columns of a node's totals.
_LOANS = 0
_WEIGHT = 1
_DEFAULTED = 2
_MAX_LISTED_SHARE = 0.25


class Unusual(NamedTuple):
    """This lists each feature's rows outside its usual bin, where they are few enough."""

    is_listed: NDArray[np.bool_]
    starts: NDArray[np.int64]
    rows: Rows
    bits: NDArray[np.uint8]
    """Every feature has a bit set for each such row. That is an eighth of its codes to read."""


class _Sample(NamedTuple):
    """These arrays have an entry for each training row."""

    amounts: Floats
    """This holds the row's weight, and beside it that weight again if it defaulted."""
    node: NDArray[np.int32]


class _Histogram(NamedTuple):
    """This holds a node's totals by bin. It is all zeros between uses."""

    loans: NDArray[np.int32]
    amounts: Floats


class _Scratch(NamedTuple):
    histogram: _Histogram
    rows: Rows
    features: NDArray[np.int64]


class _Split(NamedTuple):
    purity: float
    feature: int
    last_left_bin: int
    threshold: float
    missing_left: bool


def unusual_rows(train: TrainingSet) -> Unusual:
    bins = binned(train)
    lists = []
    bits = np.empty((len(bins.sizes), (len(train) + 7) // 8), np.uint8)
    is_listed = np.zeros(len(bins.sizes), dtype=bool)
    for feature, (codes, usual) in enumerate(zip(bins.codes, bins.usual, strict=True)):
        is_unusual = codes != usual
        bits[feature] = np.packbits(is_unusual, bitorder="little")
        rows = np.flatnonzero(is_unusual)
        is_listed[feature] = len(rows) <= _MAX_LISTED_SHARE * len(codes)
        lists.append(rows[: len(rows) * is_listed[feature]].astype(np.uint32))
    return Unusual(is_listed, np.cumsum([0, *map(len, lists)]), np.concatenate(lists), bits)


def grow_tree(train: TrainingSet, weights: Floats, limits: Limits, seed: np.uint64) -> Tree:
    """Grow a tree whose values are default rates. Rows of weight 0 are left out."""
    rows = np.flatnonzero(weights != 0).astype(np.uint32)
    amounts = np.empty((len(train), 2))
    amounts[:, 0] = weights
    np.multiply(weights, train.defaults, amounts[:, 1])
    sample = _Sample(amounts, np.full(len(train), -1, np.int32))
    bins = binned(train)
    scratch = _Scratch(
        _Histogram(np.zeros(MISSING_BIN + 1, np.int32), np.zeros((MISSING_BIN + 1, 2))),
        np.empty(len(rows) + 1, np.uint32),
        np.empty_like(bins.sizes),
    )
    tree = blank_tree(limits.max_nodes(len(rows)))
    totals = np.empty((len(tree.left), 3))
    unusual = train.derived(unusual_rows)
    return tree.cut_to(*_grow(bins, unusual, rows, sample, limits, seed, scratch, totals, tree))


@kernel
def _grow(
    bins: Bins,
    unusual: Unusual,
    rows: Rows,
    sample: _Sample,
    limits: Limits,
    seed: np.uint64,
    scratch: _Scratch,
    totals: Floats,
    tree: Tree,
) -> tuple[int, int]:
    """Fill in the tree, depth first, and give its nodes and its depth.

    In `rows`, each node's lie together, from `start` to `end`. A split reorders that stretch in
    place, and no column is ever copied or sorted: a node's candidates come from a histogram over
    at most 256 bins. The tree is parallel arrays by node. The right child follows the left one,
    and a leaf is its own `left`, so predicting needs no branch.
    """
    _assign(rows, 0, sample, totals[0])
    nodes = 1
    deepest = 0
    stack = [(0, 0, len(rows), 0, seed)]
    while stack:
        node, start, end, depth, state = stack.pop()
        own = rows[start:end]
        total = totals[node]
        tree.value[node] = total[_DEFAULTED] / total[_WEIGHT]
        deepest = max(deepest, depth)
        too_few = len(own) < max(limits.min_samples_split, 2 * limits.min_samples_leaf)
        if depth >= limits.max_depth or too_few or not 0 < total[_DEFAULTED] < total[_WEIGHT]:
            continue
        best, state = _search(own, node, total, state, bins, unusual, sample, limits, scratch)
        if best.feature == NO_FEATURE:
            continue
        for position, row in enumerate(own):
            scratch.rows[position] = bins.codes[best.feature, row]
        middle = start + partition(own, scratch.rows, best.last_left_bin, best.missing_left)
        tree.feature[node] = best.feature
        tree.left[node] = nodes
        tree.threshold[node] = best.threshold
        tree.missing_left[node] = best.missing_left
        for side, (low, high) in enumerate(((start, middle), (middle, end))):
            _assign(rows[low:high], nodes, sample, totals[nodes])
            stack.append((nodes, low, high, depth + 1, next_random(state ^ np.uint64(side + 1))))
            nodes += 1
    return nodes, deepest


@inner_kernel
def _assign(rows: Rows, node: int, sample: _Sample, total: Floats) -> None:
    weight = defaulted = 0.0
    for row in rows:
        sample.node[row] = node
        weight += sample.amounts[row, 0]
        defaulted += sample.amounts[row, 1]
    total[_LOANS] = len(rows)
    total[_WEIGHT] = weight
    total[_DEFAULTED] = defaulted


@inner_kernel
def _search(
    rows: Rows,
    node: int,
    total: Floats,
    state: np.uint64,
    bins: Bins,
    unusual: Unusual,
    sample: _Sample,
    limits: Limits,
    scratch: _Scratch,
) -> tuple[_Split, np.uint64]:
    """Give the best split among features drawn at random, and the random state after the draws."""
    histogram, found, order = scratch
    for position in range(len(order)):
        order[position] = position
    best = _Split(-np.inf, NO_FEATURE, 0, 0.0, False)
    any_varies = False
    for drawn in range(len(order)):
        # As in scikit-learn, constant features use up draws, until one that varies is found.
        if drawn >= limits.max_features and any_varies:
            break
        state = next_random(state)
        pick = drawn + np.int64(state % np.uint64(len(order) - drawn))
        feature = order[pick]
        order[pick] = order[drawn]
        count = _unusual_in(rows, node, sample.node, bins, unusual, feature, found)
        if count:
            if _fill(histogram, bins, feature, found[:count], sample, total):
                any_varies = True
                best = _best_split(histogram, bins, feature, total, limits, best)
            _clear(histogram, bins.sizes[feature])
    return best, state


@inner_kernel
def _unusual_in(
    rows: Rows,
    node: int,
    node_of: NDArray[np.int32],
    bins: Bins,
    unusual: Unusual,
    feature: int,
    found: Rows,
) -> np.int64:
    """Put the node's rows that are outside the feature's usual bin in `found`, and count them.

    It reads the shorter of the two lists. Each row is written and only a match is counted, since
    a branch here would be unpredictable.
    """
    first = unusual.starts[feature]
    last = unusual.starts[feature + 1]
    count = np.uint64(0)
    if unusual.is_listed[feature] and last - first < len(rows):
        for position in range(np.uint64(first), np.uint64(last)):
            row = found[count] = unusual.rows[position]
            count += np.uint64(node_of[row] == node)
    elif unusual.is_listed[feature]:
        bits = unusual.bits[feature]
        for row in rows:
            found[count] = row
            count += np.uint64(bits[np.uint64(row >> 3)] >> (row & 7) & 1)
    else:
        usual = bins.usual[feature]
        codes = bins.codes[feature]
        for row in rows:
            found[count] = row
            count += np.uint64(codes[row] != usual)
    return np.int64(count)


@inner_kernel
def _fill(
    histogram: _Histogram, bins: Bins, feature: int, rows: Rows, sample: _Sample, total: Floats
) -> bool:
    """Fill the node's histogram from its unusual rows, and say whether over one bin is occupied."""
    loans, amounts = histogram
    codes = bins.codes[feature]
    usual = bins.usual[feature]
    summed = load(amounts, 2 * usual, 2)
    for row in rows:
        code = codes[row]
        own = load(sample.amounts, 2 * row, 2)
        loans[code] += 1
        store(amounts, 2 * code, add(load(amounts, 2 * code, 2), own))
        summed = add(summed, own)
    # The usual bin follows by subtraction, so a sparse column costs only its unusual rows.
    store(amounts, 2 * usual, summed)
    loans[usual] = total[_LOANS] - len(rows)
    amounts[usual, 0] = total[_WEIGHT] - amounts[usual, 0]
    amounts[usual, 1] = total[_DEFAULTED] - amounts[usual, 1]
    return bool(loans[codes[rows[0]]] < total[_LOANS])


@inner_kernel
def _clear(histogram: _Histogram, size: int) -> None:
    loans, amounts = histogram
    for code in range(size):
        loans[code] = 0
    for code in range(size):
        amounts[code, 0] = amounts[code, 1] = 0.0
    loans[MISSING_BIN] = 0
    amounts[MISSING_BIN, 0] = amounts[MISSING_BIN, 1] = 0.0


@inner_kernel
def _best_split(
    histogram: _Histogram, bins: Bins, feature: int, total: Floats, limits: Limits, best: _Split
) -> _Split:
    """Give the best of `best` and this feature's splits, trying missing values right, then left."""
    counts, amounts = histogram
    all_loans = int(total[_LOANS])
    all_weight = total[_WEIGHT]
    all_defaulted = total[_DEFAULTED]
    has_missing = counts[MISSING_BIN] > 0
    # The step to the missing bin parts all values from the missing ones.
    end = MISSING_BIN if has_missing else bins.sizes[feature]
    for missing_left in (False, True):
        if missing_left and not has_missing:
            break
        loans = 0
        weight = defaulted = 0.0
        if missing_left:
            loans = counts[MISSING_BIN]
            weight = amounts[MISSING_BIN, 0]
            defaulted = amounts[MISSING_BIN, 1]
        previous = -1
        for first in range(0, end, 64):
            occupied = nonzero_lanes(load(counts, first, 64))
            while occupied:
                code = first + lowest_bit(occupied)
                occupied &= occupied - np.uint64(1)
                right_loans = all_loans - loans
                if previous >= 0 and min(loans, right_loans) >= limits.min_samples_leaf:
                    purity = _purity(weight, defaulted, limits.entropy) + _purity(
                        all_weight - weight, all_defaulted - defaulted, limits.entropy
                    )
                    if purity > best.purity:
                        above = np.inf if code == MISSING_BIN else bins.lowest[feature, code]
                        threshold = bins.highest[feature, previous] / 2 + above / 2
                        side = missing_left if has_missing else loans > right_loans
                        best = _Split(purity, feature, previous, threshold, side)
                loans += counts[np.uint64(code)]
                weight += amounts[np.uint64(code), 0]
                defaulted += amounts[np.uint64(code), 1]
                previous = code
    return best


@inner_kernel
def _purity(weight: float, defaulted: float, entropy: bool) -> float:
    """Give minus one side's weighted impurity, up to terms that are the same for every split."""
    if not entropy:
        return defaulted * defaulted / weight
    purity = 0.0
    for part in (defaulted, weight - defaulted):
        if part > 0:
            purity += part * np.log(part / weight)
    return purity
