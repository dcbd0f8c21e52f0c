"""Growing and reading a classification tree on binned columns.

It follows scikit-learn's rules for splits, thresholds, missing values and drawing features. Each
node's random numbers depend only on its path from the root, so a tree grown to a smaller depth is
exactly the deeper one cut short.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats, Matrix
from creditsim_tasks.learners.compiling import inner_kernel, kernel
from creditsim_tasks.learners.trees.binning import MISSING_BIN, UNLIMITED_DEPTH, Bins

Rows = NDArray[np.uint32]

# The columns of a histogram and of a node's totals.
_LOANS = 0
_WEIGHT = 1
_DEFAULTED = 2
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


class _Sample(NamedTuple):
    """Arrays over the training rows."""

    weights: Floats
    defaulted: Floats
    node: NDArray[np.int32]


class _Scratch(NamedTuple):
    histogram: Floats
    rows: Rows
    features: NDArray[np.int64]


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
    feature = np.zeros(capacity, np.uint32)
    left = np.arange(capacity).astype(np.uint32)
    threshold = np.full(capacity, np.inf)
    missing_left = np.ones(capacity, np.bool_)
    totals = np.zeros((capacity, 3))
    sample = _Sample(weights, defaulted, np.full(len(weights), -1, np.int32))
    scratch = _Scratch(
        np.zeros((MISSING_BIN + 1, 3)),
        np.empty(len(rows) + 1, np.uint32),
        np.empty_like(bins.sizes),
    )
    _assign(rows, 0, sample, totals[0])
    nodes = 1
    deepest = 0
    stack = [(0, 0, len(rows), 0, seed)]
    while stack:
        node, start, end, depth, state = stack.pop()
        own = rows[start:end]
        total = totals[node]
        deepest = max(deepest, depth)
        too_few = len(own) < max(limits.min_samples_split, 2 * limits.min_samples_leaf)
        if depth >= limits.max_depth or too_few or not 0 < total[_DEFAULTED] < total[_WEIGHT]:
            continue
        best, state = _search(own, node, total, state, bins, sample, limits, scratch)
        if best.feature == _NO_FEATURE:
            continue
        middle = start + _partition(own, bins.codes[best.feature], best, scratch.rows)
        feature[node] = best.feature
        left[node] = nodes
        threshold[node] = best.threshold
        missing_left[node] = best.missing_left
        for side, (low, high) in enumerate(((start, middle), (middle, end))):
            _assign(rows[low:high], nodes, sample, totals[nodes])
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
    columns = np.require(values.T, np.float32, ["C_CONTIGUOUS", "WRITEABLE"])
    sums = np.zeros(len(values))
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


@inner_kernel
def _assign(rows: Rows, node: int, sample: _Sample, total: Floats) -> None:
    weight = defaulted = 0.0
    for row in rows:
        sample.node[row] = node
        weight += sample.weights[row]
        defaulted += sample.defaulted[row]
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
    sample: _Sample,
    limits: Limits,
    scratch: _Scratch,
) -> tuple[_Split, np.uint64]:
    """The best split among features drawn at random, and the random state after the draws."""
    histogram, unusual, order = scratch
    for position in range(len(order)):
        order[position] = position
    best = _Split(-np.inf, _NO_FEATURE, 0, 0.0, False)
    any_varies = False
    for drawn in range(len(order)):
        # As in scikit-learn, constant features use up draws, until one that varies is found.
        if drawn >= limits.max_features and any_varies:
            break
        state = _next_random(state)
        pick = drawn + np.int64(state % np.uint64(len(order) - drawn))
        feature = order[pick]
        order[pick] = order[drawn]
        count = _unusual_in(rows, node, sample.node, bins, feature, unusual)
        if count and _fill(histogram, bins, feature, unusual[:count], sample, total):
            any_varies = True
            best = _best_split(histogram, bins, feature, total, limits, best)
    return best, state


@inner_kernel
def _unusual_in(
    rows: Rows, node: int, node_of: NDArray[np.int32], bins: Bins, feature: int, found: Rows
) -> np.int64:
    """Put the node's rows that are outside the feature's fullest bin in `found`, and count them.

    It reads the shorter of the two lists. Each row is written and only a match is counted, since
    a branch here would be unpredictable.
    """
    first = bins.unusual_starts[feature]
    last = bins.unusual_starts[feature + 1]
    count = np.uint64(0)
    if last - first < len(rows):
        for position in range(np.uint64(first), np.uint64(last)):
            row = found[count] = bins.unusual_rows[position]
            count += np.uint64(node_of[row] == node)
    else:
        usual = bins.usual[feature]
        for row in rows:
            found[count] = row
            count += np.uint64(bins.codes[feature, row] != usual)
    return np.int64(count)


@inner_kernel
def _fill(
    histogram: Floats,
    bins: Bins,
    feature: int,
    unusual: Rows,
    sample: _Sample,
    total: Floats,
) -> bool:
    """The node's histogram of one feature, and whether it has more than one occupied bin."""
    usual = bins.usual[feature]
    weights, defaulted, _ = sample
    cells = histogram.reshape(-1)
    for cell in range(3 * bins.sizes[feature]):
        cells[cell] = 0.0
    histogram[MISSING_BIN] = 0.0
    weight = defaulted_weight = 0.0
    for row in unusual:
        code = bins.codes[feature, row]
        histogram[code, _LOANS] += 1.0
        histogram[code, _WEIGHT] += weights[row]
        histogram[code, _DEFAULTED] += defaulted[row]
        weight += weights[row]
        defaulted_weight += defaulted[row]
    # The fullest bin follows by subtraction, so a sparse column costs only its unusual rows.
    histogram[usual, _LOANS] = total[_LOANS] - len(unusual)
    histogram[usual, _WEIGHT] = total[_WEIGHT] - weight
    histogram[usual, _DEFAULTED] = total[_DEFAULTED] - defaulted_weight
    return bool(histogram[bins.codes[feature, unusual[0]], _LOANS] < total[_LOANS])


@inner_kernel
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


@inner_kernel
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
