"""Growing a tree for `cart` and `random_forest`, on a dense book without weights.

It gives the trees of `forest_kernel`, bit for bit, but faster. A node draws some features, counts
its loans in each one's bins, and takes the cut that lowers Gini impurity most.

A loan counts a whole number of times, so a bin's loans, weight and defaults fit side by side in one
word, a *tally*, at 21 bits each. One addition enters a loan in a histogram, and the drawn features
are entered together, from a copy of the codes in which each loan's lie side by side.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.learners.columns.binning import MISSING_BIN, Bins, binned
from creditsim_tasks.learners.columns.profile import profile
from creditsim_tasks.learners.compiled.compiling import inner_kernel, kernel
from creditsim_tasks.learners.compiled.vectors import load, lowest_bit, nonzero_lanes, prefetch
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.learners.trees.tree import (
    NO_FEATURE,
    Limits,
    Rows,
    Tree,
    blank_tree,
    goes_left,
    next_random,
)

Tallies = NDArray[np.int64]
Four = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

_BITS = 21
_MAX_COUNT = (1 << _BITS) - 1
_BINS = MISSING_BIN + 1
_MAX_CACHED_CODES = 2**20
_CACHE_LINE = 64
_ROWS_AHEAD = 48
_SMALL_SHARE = 1 / 16
_FOUR = 4
_AT_ONCE = 2 * _FOUR
"""So many features are entered in one pass over a node's rows, four at a time."""


class _Workspace(NamedTuple):
    rows: Rows
    tallies: Tallies
    """These hold the drawn loans by node: one line for the even depths, and one for the odd."""
    histograms: Tallies
    """There are `_AT_ONCE` histograms, end to end. They are all zeros between uses."""
    occupied: NDArray[np.int64]
    running: Tallies
    purities: Floats
    """These three arrays run over a histogram's occupied bins."""
    features: NDArray[np.int64]
    pending: NDArray[np.int64]
    """This is a stack of nodes to split: number, start, end, depth, tally and random state."""


class _Split(NamedTuple):
    purity: float
    feature: int
    last_left_bin: int
    first_right_bin: int
    missing_left: bool
    left: int
    """This is the left child's tally."""


def suits(train: TrainingSet, limits: Limits) -> bool:
    fits_a_tally = train.weights is None and len(train) <= _MAX_COUNT
    return fits_a_tally and not (limits.entropy or train.derived(profile).is_sparse)


def grow_tree(train: TrainingSet, drawn: Indices, limits: Limits, seed: np.uint64) -> Tree:
    """Grow a tree on the `drawn` rows, which may repeat. Its values are default rates."""
    tree = blank_tree(limits.max_nodes(len(train)))
    defaults = np.require(train.defaults, requirements=["C", "W"])
    by_row = train.derived(_codes_by_row)
    space = train.derived(_workspace)
    count, total = _enter(drawn, defaults, space.rows[0], *space.tallies)
    nodes, depth = _grow(binned(train), by_row, count, total, limits, seed, space, tree)
    return tree.cut_to(nodes, depth)


def _codes_by_row(train: TrainingSet) -> NDArray[np.uint8]:
    """Give the codes as rows × features, padded so that a row spans the fewest cache lines."""
    features, rows = binned(train).codes.shape
    step = min(1 << (features - 1).bit_length(), _CACHE_LINE)
    width = -(-features // step) * step
    spare = np.zeros(rows * width + _CACHE_LINE, np.uint8)
    start = -spare.ctypes.data % _CACHE_LINE
    by_row = spare[start : start + rows * width].reshape(rows, width)
    by_row[:, :features] = binned(train).codes.T
    return by_row


def _workspace(train: TrainingSet) -> _Workspace:
    size = len(train) + 1
    return _Workspace(
        np.empty((2, size), np.uint32),
        np.empty((2, size), np.int64),
        np.zeros(_AT_ONCE * _BINS, np.int64),
        np.empty(_BINS, np.int64),
        np.empty(_BINS, np.int64),
        np.empty(_BINS),
        np.empty(train.values.shape[1], np.int64),
        np.empty((size.bit_length() + 2, 6), np.int64),
    )


@inner_kernel
def _loans(tally: int) -> int:
    return tally & _MAX_COUNT


@inner_kernel
def _weight(tally: int) -> np.float64:
    # By way of 32 bits, which every processor converts in vectors.
    return np.float64(np.int32(tally >> _BITS & _MAX_COUNT))


@inner_kernel
def _defaulted(tally: int) -> np.float64:
    return np.float64(np.int32(tally >> 2 * _BITS))


@kernel
def _enter(
    drawn: Indices, defaults: Flags, rows: Rows, tallies: Tallies, times: Tallies
) -> tuple[int, int]:
    """List the rows that were drawn with their tallies; give their number and their sum."""
    for row in range(len(defaults)):
        times[row] = 0
    for position in range(len(drawn)):
        times[np.uint64(drawn[position])] += 1
    count = total = 0
    for row in range(len(defaults)):
        weight = times[row]
        tally = (weight > 0) + (weight << _BITS) + (weight * defaults[row] << 2 * _BITS)
        rows[count] = row
        tallies[count] = tally
        count += weight > 0
        total += tally
    return count, total


@kernel
def _grow(
    bins: Bins,
    by_row: NDArray[np.uint8],
    count: int,
    root: int,
    limits: Limits,
    seed: np.uint64,
    space: _Workspace,
    tree: Tree,
) -> tuple[int, int]:
    """Fill in the tree, and give its nodes and its depth."""
    pending = space.pending
    _push(pending[0], 0, 0, count, 0, root, seed)
    waiting = nodes = 1
    deepest = 0
    while waiting:
        waiting -= 1
        here = pending[waiting]
        node, start, end, depth, total = here[0], here[1], here[2], here[3], here[4]
        tree.value[node] = _defaulted(total) / _weight(total)
        deepest = max(deepest, depth)
        too_few = end - start < max(limits.min_samples_split, 2 * limits.min_samples_leaf)
        if depth >= limits.max_depth or too_few or not 0 < tree.value[node] < 1:
            continue
        line = depth & 1
        rows, tallies = space.rows[line, start:end], space.tallies[line, start:end]
        state = np.uint64(here[5])
        best, state = _search(by_row, bins.sizes, rows, tallies, total, state, limits, space)
        if best.feature == NO_FEATURE:
            continue
        above = np.inf
        if best.first_right_bin != MISSING_BIN:
            above = bins.lowest[best.feature, best.first_right_bin]
        tree.feature[node] = best.feature
        tree.threshold[node] = bins.highest[best.feature, best.last_left_bin] / 2 + above / 2
        tree.missing_left[node] = best.missing_left
        tree.left[node] = nodes
        if depth + 1 < limits.max_depth:
            to = space.rows[1 - line, start:end], space.tallies[1 - line, start:end]
            # A small node's rows are still in the cache, and a large one's lie close in a column.
            is_small = len(rows) < _SMALL_SHARE * len(by_row)
            codes = by_row[:, best.feature] if is_small else bins.codes[best.feature]
            _partition(codes, best, rows, tallies, to)
        middle = start + _loans(best.left)
        # The smaller child goes on top, so each position on the stack halves the rows.
        left_on_top = middle - start < end - middle
        left, right = pending[waiting + left_on_top], pending[waiting + 1 - left_on_top]
        _push(left, nodes, start, middle, depth + 1, best.left, next_random(state ^ np.uint64(1)))
        state = next_random(state ^ np.uint64(2))
        _push(right, nodes + 1, middle, end, depth + 1, total - best.left, state)
        waiting += 2
        nodes += 2
    return nodes, deepest


@inner_kernel
def _push(
    entry: Tallies, node: int, start: int, end: int, depth: int, tally: int, state: np.uint64
) -> None:
    entry[0] = node
    entry[1] = start
    entry[2] = end
    entry[3] = depth
    entry[4] = tally
    entry[5] = np.int64(state)


@inner_kernel
def _search(
    by_row: NDArray[np.uint8],
    sizes: Indices,
    rows: Rows,
    tallies: Tallies,
    total: int,
    state: np.uint64,
    limits: Limits,
    space: _Workspace,
) -> tuple[_Split, np.uint64]:
    """Give the best split among features drawn at random, and the random state after the draws."""
    order = space.features
    for position in range(len(order)):
        order[position] = position
    best = _Split(-1.0, NO_FEATURE, 0, 0, False, 0)
    any_varies = False
    drawn = 0
    # As in scikit-learn, constant features use up draws, until one that varies is found.
    while drawn < len(order) and (drawn < limits.max_features or not any_varies):
        count = max(1, min(_AT_ONCE, limits.max_features - drawn))
        for position in range(drawn, drawn + count):
            state = next_random(state)
            pick = position + np.int64(state % np.uint64(len(order) - position))
            order[position], order[pick] = order[pick], order[position]
        own = order[drawn : drawn + count]
        _fill(space.histograms, by_row, own, rows, tallies)
        for lane in range(count):
            occupied = _squeeze(space.histograms[lane * _BINS :], sizes[own[lane]], space)
            if occupied > 1:
                any_varies = True
                best = _better(best, own[lane], occupied, total, limits.min_samples_leaf, space)
        for cell in range(count * _BINS, (_AT_ONCE if count > _FOUR else _FOUR) * _BINS):
            space.histograms[cell] = 0
        drawn += count
    return best, state


@inner_kernel
def _fill(
    histograms: Tallies, by_row: NDArray[np.uint8], features: Indices, rows: Rows, tallies: Tallies
) -> None:
    """Enter the rows in the features' histograms. With too few features, the last is repeated."""
    is_large = by_row.size > _MAX_CACHED_CODES
    width = np.uint64(by_row.shape[1])
    first, second = _four_of(features, 0), _four_of(features, _FOUR)
    later_histograms = histograms[_FOUR * _BINS :]
    for position in range(len(rows)):
        if is_large:
            # A node's rows lie too far apart for the processor to foresee.
            soon = rows[np.uint64(min(position + _ROWS_AHEAD, len(rows) - 1))] * width
            prefetch(by_row, soon + first[0])
            if width > _CACHE_LINE:
                prefetch(by_row, soon + first[3])
        _add_to_four(histograms, by_row[rows[position]], first, tallies[position])
        if len(features) > _FOUR:
            _add_to_four(later_histograms, by_row[rows[position]], second, tallies[position])


@inner_kernel
def _four_of(features: Indices, start: int) -> Four:
    last = len(features) - 1
    return (
        np.uint64(features[min(start, last)]),
        np.uint64(features[min(start + 1, last)]),
        np.uint64(features[min(start + 2, last)]),
        np.uint64(features[min(start + 3, last)]),
    )


@inner_kernel
def _add_to_four(histograms: Tallies, codes: NDArray[np.uint8], features: Four, tally: int) -> None:
    histograms[np.uint64(codes[features[0]])] += tally
    histograms[np.uint64(codes[features[1]]) + np.uint64(_BINS)] += tally
    histograms[np.uint64(codes[features[2]]) + np.uint64(2 * _BINS)] += tally
    histograms[np.uint64(codes[features[3]]) + np.uint64(3 * _BINS)] += tally


@inner_kernel
def _squeeze(histogram: Tallies, size: int, space: _Workspace) -> int:
    """Empty the histogram into running tallies over its occupied bins, and count those."""
    occupied, running = space.occupied, space.running
    count = np.uint64(0)
    so_far = 0
    for first in range(0, _BINS if histogram[MISSING_BIN] else size, 64):
        lanes = nonzero_lanes(load(histogram, first, 64))
        while lanes:
            code = np.uint64(first + lowest_bit(lanes))
            lanes &= lanes - np.uint64(1)
            so_far += histogram[code]
            histogram[code] = 0
            occupied[count] = code
            running[count] = so_far
            count += np.uint64(1)
    return int(np.int64(count))


@inner_kernel
def _better(
    best: _Split, feature: int, count: int, total: int, min_leaf: int, space: _Workspace
) -> _Split:
    """Give the best of `best` and this feature's splits, trying missing values right, then left."""
    occupied, running, purities = space.occupied, space.running, space.purities
    has_missing = occupied[count - 1] == MISSING_BIN
    for turn in range(1 + has_missing):
        extra = turn * (total - running[count - 2])
        # Without branches, so that the compiler works on vectors.
        better = 0
        for at in range(np.uint64(count - 1)):
            left = running[at] + extra
            right = total - left
            purity = _defaulted(left) ** 2 / _weight(left) + _defaulted(right) ** 2 / _weight(right)
            purities[at] = purity if min(_loans(left), _loans(right)) >= min_leaf else -1.0
            better += purities[at] > best.purity
        if better:
            purest = 0
            for at in range(1, count - 1):
                purest = at if purities[at] > purities[purest] else purest
            left = running[purest] + extra
            side = turn == 1 if has_missing else 2 * _loans(left) > _loans(total)
            last_left, first_right = occupied[purest], occupied[purest + 1]
            best = _Split(purities[purest], feature, last_left, first_right, side, left)
    return best


@inner_kernel
def _partition(
    codes: NDArray[np.uint8], split: _Split, rows: Rows, tallies: Tallies, to: tuple[Rows, Tallies]
) -> None:
    """Copy the left child's loans and then the right one's, keeping their order."""
    left = np.uint64(0)
    right = np.uint64(_loans(split.left))
    for position in range(len(rows)):
        row = rows[position]
        # By arithmetic, since a branch here would be unpredictable.
        is_left = np.uint64(goes_left(codes[row], split.last_left_bin, split.missing_left))
        at = right + (left - right) * is_left
        to[0][at] = row
        to[1][at] = tallies[position]
        left += is_left
        right += np.uint64(1) - is_left
