"""Growing and reading a classification tree on binned columns.

It follows scikit-learn's rules for splits, thresholds, missing values and drawing features. Each
node's random numbers depend only on its path from the root, so a tree grown to a smaller depth is
exactly the deeper one cut short.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats, Matrix, kernel
from creditsim_tasks.learners.binning import MISSING_BIN, UNLIMITED_DEPTH, Bins

Rows = NDArray[np.uint32]

# The columns of a histogram and of a node's totals.
_LOANS, _WEIGHT, _DEFAULTED = 0, 1, 2
_NO_FEATURE = -1


class Limits(NamedTuple):
    max_depth: int
    min_samples_split: int
    min_samples_leaf: int
    max_features: int
    entropy: bool


class Tree(NamedTuple):
    """Arrays over nodes. A node's right child follows its left one; a leaf leads to itself."""

    depth: int
    feature: NDArray[np.uint32]
    threshold: Floats
    missing_left: NDArray[np.bool_]
    left: NDArray[np.uint32]
    pd: Floats


class _Split(NamedTuple):
    purity: float
    feature: int
    last_left_bin: int
    threshold: float
    missing_left: bool


@kernel
def grow(bins: Bins, weights: Floats, defaulted: Floats, limits: Limits, seed: np.uint64) -> Tree:
    """`defaulted` is the weight of each row that defaulted, else 0. Rows of weight 0 are absent."""
    rows = np.flatnonzero(weights).astype(np.uint32)
    capacity = 2 * min(len(rows) // limits.min_samples_leaf + 1, 2 ** min(limits.max_depth, 40))
    feature, left = np.zeros(capacity, np.uint32), np.arange(capacity).astype(np.uint32)
    threshold, missing_left = np.full(capacity, np.inf), np.ones(capacity, np.bool_)
    totals = np.zeros((capacity, 3))
    node_of = np.full(len(weights), -1, np.int32)
    histogram, spare = np.zeros((MISSING_BIN + 1, 3)), np.empty_like(rows)
    _assign(rows, 0, weights, defaulted, node_of, totals[0])
    nodes, deepest, stack = 1, 0, [(0, 0, len(rows), 0, seed)]
    while stack:
        node, start, end, depth, state = stack.pop()
        own, total, deepest = rows[start:end], totals[node], max(deepest, depth)
        too_few = len(own) < max(limits.min_samples_split, 2 * limits.min_samples_leaf)
        if depth >= limits.max_depth or too_few or not 0 < total[_DEFAULTED] < total[_WEIGHT]:
            continue
        best = _Split(-np.inf, _NO_FEATURE, 0, 0.0, False)
        order, any_varies = np.arange(len(bins.sizes)), False
        for drawn in range(len(order)):
            # As in scikit-learn, constant features use up draws, until one that varies is found.
            if drawn >= limits.max_features and any_varies:
                break
            state = _next_random(state)
            pick = drawn + np.int64(state % np.uint64(len(order) - drawn))
            candidate, order[pick] = order[pick], order[drawn]
            if _fill(histogram, bins, candidate, own, node, node_of, weights, defaulted, total):
                any_varies = True
                best = _best_split(histogram, bins, candidate, total, limits, best)
        if best.feature == _NO_FEATURE:
            continue
        middle = start + _partition(own, bins.codes[best.feature], best, spare)
        feature[node], left[node] = best.feature, nodes
        threshold[node], missing_left[node] = best.threshold, best.missing_left
        for side, (low, high) in enumerate(((start, middle), (middle, end))):
            _assign(rows[low:high], nodes, weights, defaulted, node_of, totals[nodes])
            stack.append((nodes, low, high, depth + 1, _next_random(state ^ np.uint64(side + 1))))
            nodes += 1
    pd = totals[:nodes, _DEFAULTED] / totals[:nodes, _WEIGHT]
    return Tree(
        deepest,
        feature[:nodes].copy(),
        threshold[:nodes].copy(),
        missing_left[:nodes].copy(),
        left[:nodes].copy(),
        pd,
    )


def summed_leaves(
    trees: Iterable[Tree], values: Matrix, max_depth: int = UNLIMITED_DEPTH
) -> Floats:
    """For each loan, the sum over the trees of the PD where it ends, or stands at `max_depth`."""
    columns, sums = (
        np.require(values.T, np.float32, ["C_CONTIGUOUS", "WRITEABLE"]),
        np.zeros(len(values)),
    )
    for tree in trees:
        _add_leaves(tree, columns, max_depth, sums)
    return sums


@kernel
def _add_leaves(tree: Tree, columns: Matrix, max_depth: int, sums: Floats) -> None:
    # Level by level and without branches, so that the processor walks many loans at once.
    nodes = np.zeros(len(sums), np.uint32)
    for _ in range(min(max_depth, tree.depth)):
        for row in range(len(sums)):
            node = nodes[row]
            value = columns[tree.feature[node], row]
            goes_right = (value > tree.threshold[node]) | (
                np.isnan(value) > tree.missing_left[node]
            )
            nodes[row] = tree.left[node] + goes_right
    for row in range(len(sums)):
        sums[row] += tree.pd[nodes[row]]


@kernel
def _next_random(state: np.uint64) -> np.uint64:
    """SplitMix64's step and mixing function."""
    state += np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def _assign(
    rows: Rows,
    node: int,
    weights: Floats,
    defaulted: Floats,
    node_of: NDArray[np.int32],
    total: Floats,
) -> None:
    weight = defaulted_weight = 0.0
    for row in rows:
        node_of[row] = node
        weight += weights[row]
        defaulted_weight += defaulted[row]
    total[_LOANS], total[_WEIGHT], total[_DEFAULTED] = len(rows), weight, defaulted_weight


@kernel
def _fill(
    histogram: Floats,
    bins: Bins,
    feature: int,
    rows: Rows,
    node: int,
    node_of: NDArray[np.int32],
    weights: Floats,
    defaulted: Floats,
    total: Floats,
) -> bool:
    """The node's histogram of one feature, and whether it has more than one occupied bin."""
    codes, usual, count = bins.codes[feature], bins.usual[feature], bins.sizes[feature]
    histogram[:count] = 0.0
    histogram[MISSING_BIN] = 0.0
    # The fullest bin follows by subtraction, so a sparse column costs only its unusual rows.
    unusual = bins.unusual_rows[bins.unusual_starts[feature] : bins.unusual_starts[feature + 1]]
    if len(unusual) < len(rows):
        for row in unusual:
            inside = 1.0 if node_of[row] == node else 0.0
            histogram[codes[row], _LOANS] += inside
            histogram[codes[row], _WEIGHT] += inside * weights[row]
            histogram[codes[row], _DEFAULTED] += inside * defaulted[row]
    else:
        for row in rows:
            if codes[row] != usual:
                histogram[codes[row], _LOANS] += 1.0
                histogram[codes[row], _WEIGHT] += weights[row]
                histogram[codes[row], _DEFAULTED] += defaulted[row]
    loans, weight, defaulted_weight = histogram[MISSING_BIN]
    fullest = loans
    for code in range(count):
        loans += histogram[code, _LOANS]
        weight += histogram[code, _WEIGHT]
        defaulted_weight += histogram[code, _DEFAULTED]
        fullest = max(fullest, histogram[code, _LOANS])
    histogram[usual, _LOANS] = total[_LOANS] - loans
    histogram[usual, _WEIGHT] = total[_WEIGHT] - weight
    histogram[usual, _DEFAULTED] = total[_DEFAULTED] - defaulted_weight
    return bool(loans > 0 and fullest < total[_LOANS])


@kernel
def _best_split(
    histogram: Floats, bins: Bins, feature: int, total: Floats, limits: Limits, best: _Split
) -> _Split:
    """The better of `best` and this feature's splits, with missing values right and then left."""
    has_missing = histogram[MISSING_BIN, _LOANS] > 0
    for missing_left in (False, True):
        if missing_left and not has_missing:
            break
        loans = weight = defaulted = 0.0
        if missing_left:
            loans, weight, defaulted = histogram[MISSING_BIN]
        previous = -1
        # The step past the last bin parts all values from the missing ones.
        for code in range(bins.sizes[feature] + 1):
            past_last = code == bins.sizes[feature]
            if not past_last and histogram[code, _LOANS] == 0:
                continue
            right_loans = total[_LOANS] - loans
            if previous >= 0 and min(loans, right_loans) >= limits.min_samples_leaf:
                purity = _purity(weight, defaulted, limits.entropy) + _purity(
                    total[_WEIGHT] - weight, total[_DEFAULTED] - defaulted, limits.entropy
                )
                if purity > best.purity:
                    above = np.inf if past_last else bins.lowest[feature, code]
                    threshold = bins.highest[feature, previous] / 2 + above / 2
                    side = missing_left if has_missing else loans > right_loans
                    best = _Split(purity, feature, previous, threshold, side)
            if not past_last:
                loans += histogram[code, _LOANS]
                weight += histogram[code, _WEIGHT]
                defaulted += histogram[code, _DEFAULTED]
                previous = code
    return best


@kernel
def _purity(weight: float, defaulted: float, entropy: bool) -> float:
    """Minus one side's weighted impurity, up to terms that are the same for every split."""
    if not entropy:
        return defaulted * defaulted / weight
    purity = 0.0
    for part in (defaulted, weight - defaulted):
        if part > 0:
            purity += part * np.log(part / weight)
    return purity


@kernel
def _partition(rows: Rows, codes: NDArray[np.uint8], split: _Split, spare: Rows) -> int:
    """Move the left child's rows to the front, keeping their order, and count them."""
    left = right = 0
    for row in rows:
        code = codes[row]
        goes_left = split.missing_left if code == MISSING_BIN else code <= split.last_left_bin
        # Written to both sides and counted on one: a branch here would be unpredictable.
        rows[left] = spare[right] = row
        left += goes_left
        right += not goes_left
    for position in range(right):
        rows[left + position] = spare[position]
    return left
