"""Gradient boosting of the log loss on binned columns: XGBoost's algorithm, grown depth by depth.

This is `xgboost` with `backend: kernel`. Each round takes every loan's gradient and hessian, grows
a tree on their histograms (see `_grow`), and multiplies the loan's odds by its leaf's factor.

Gradients are rounded to a grid so fine that it is lost in XGBoost's single precision, yet on which
every sum is exact. So a histogram can be had by subtraction, and equal splits tie exactly.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.learners.columns.binning import MISSING_BIN, Bins, binned
from creditsim_tasks.learners.compiled.compiling import inner_kernel, kernel
from creditsim_tasks.learners.compiled.vectors import add, load, prefetch, store
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.learners.trees.boosting_rows import SLOTS_AT_ONCE, SlotRows, slot_rows
from creditsim_tasks.learners.trees.boosting_settings import XGBoostSettings
from creditsim_tasks.learners.trees.boosting_splits import (
    Node,
    Penalties,
    Split,
    Sums,
    accumulate,
    best_step,
    better_split,
    children,
    score_of,
)
from creditsim_tasks.learners.trees.tree import (
    NO_FEATURE,
    Rows,
    Tree,
    blank_tree,
    goes_left,
    next_random,
    partition,
)
from creditsim_tasks.matrices import Values

_MIN_GAIN = 1e-6
"""XGBoost requires this much gain of a split, whatever `gamma` is."""
_MAX_ODDS = 1e150
_MAX_CACHED_SLOTS = 2**19
_ROWS_AHEAD = 8
_MAX_VALUE = float(np.finfo(np.float32).max)


class BoostedTree(NamedTuple):
    tree: Tree
    """Its values are changes in log odds."""
    gain: Floats
    hessian: Floats


class _Rules(NamedTuple):
    max_depth: int
    learning_rate: float
    gamma: float
    colsample_bytree: float
    colsample_bylevel: float
    colsample_bynode: float
    penalties: Penalties
    signs: NDArray[np.int8]
    as_missing: NDArray[np.uint8]
    """This is the bin that counts as missing in each feature."""


class _Workspace(NamedTuple):
    """These arrays are reused for every tree. A row here is a position in `SlotRows.order`."""

    odds: Floats
    derivatives: Floats
    """This holds each row's gradient and hessian, side by side."""
    rows: Rows
    row_codes: Rows
    histograms: Floats
    """There is one for each position on the stack of nodes to split. A slot has two cells."""
    can_split: Flags
    """At each position, this flags the features with enough weight outside their usual bin."""
    running: Floats
    is_drawn: Flags
    """This flags the features that were drawn for the tree, and those drawn for one node."""


def values_as_missing(
    settings: XGBoostSettings, train: TrainingSet, wanted: Values | None
) -> Values:
    """Give each `wanted` commonest value if it has a bin to itself, and otherwise NaN."""
    bins = binned(train, settings.bin_limit)
    usual = np.arange(len(bins.usual)), bins.usual.clip(max=MISSING_BIN - 1)
    is_alone = bins.lowest[usual] == bins.highest[usual]
    return np.where(is_alone, np.nan if wanted is None else wanted, np.nan).astype(np.float32)


def boost(
    settings: XGBoostSettings, train: TrainingSet, omitted: Values, seed: int
) -> Iterator[BoostedTree]:
    """Grow the trees one by one, so that a shorter fit is the start of a longer one.

    `omitted` comes from `values_as_missing`.
    """
    rng = np.random.default_rng(seed)
    bin_limit = settings.bin_limit
    bins = binned(train, bin_limit)
    layout = train.derived(slot_rows, bin_limit)
    weights = settings.scaled_weights(train)[layout.order]
    grid = 2.0 ** (math.ceil(math.log2(weights.sum())) - 51)
    penalties = Penalties(
        float(settings.reg_lambda),
        float(settings.reg_alpha),
        float(settings.max_delta_step),
        float(max(settings.min_child_weight, grid)),
    )
    rules = _Rules(
        min(settings.max_depth, len(train)),
        float(settings.learning_rate),
        float(settings.gamma),
        float(settings.colsample_bytree),
        float(settings.colsample_bylevel),
        float(settings.colsample_bynode),
        penalties,
        settings.signs(train),
        np.where(np.isnan(omitted), MISSING_BIN, bins.usual).astype(np.uint8),
    )
    # The smaller child goes on top of the stack, so each position halves the rows.
    places = min(rules.max_depth, len(train).bit_length()) + 1
    workspace = _Workspace(
        np.full(len(train), math.exp(settings.starting_log_odds(train))),
        np.empty((len(train), 2)),
        np.empty(len(train), np.uint32),
        np.empty(len(train), np.uint32),
        np.empty((places, 2 * (layout.first_slot[-1] + SLOTS_AT_ONCE))),
        np.empty((places, len(bins.sizes)), bool),
        np.empty((2, MISSING_BIN + 1)),
        np.empty((2, len(bins.sizes)), bool),
    )
    defaults = train.defaults[layout.order]
    capacity = 2 * min(len(train), 2 ** min(rules.max_depth, 40))
    for _ in range(settings.n_estimators):
        drawn = weights
        if settings.subsample < 1:
            drawn = weights * (rng.random(len(train)) < settings.subsample)
        _differentiate(workspace.odds, defaults, drawn, grid, workspace.derivatives.reshape(-1))
        blank = BoostedTree(blank_tree(capacity), np.zeros(capacity), np.zeros(capacity))
        state = rng.integers(2**64, dtype=np.uint64)
        nodes, depth = _grow(bins, layout, rules, workspace, state, blank)
        tree = blank.tree.cut_to(nodes, depth)
        yield BoostedTree(tree, blank.gain[:nodes].copy(), blank.hessian[:nodes].copy())


@kernel
def _differentiate(
    odds: Floats, defaults: Flags, weights: Floats, grid: float, cells: Floats
) -> None:
    """Write each row's weighted gradient, PD − default, and hessian, PD (1 − PD), on the grid."""
    steps = 1 / grid
    for row in range(len(odds)):
        own = odds[row] = min(max(odds[row], 1 / _MAX_ODDS), _MAX_ODDS)
        survival = 1 / (1 + own)
        pd = own * survival
        weight = weights[row] * steps
        cells[2 * row] = np.rint((-survival if defaults[row] else pd) * weight) * grid
        cells[2 * row + 1] = np.ceil(pd * survival * weight) * grid


@kernel
def _grow(
    bins: Bins,
    layout: SlotRows,
    rules: _Rules,
    workspace: _Workspace,
    state: np.uint64,
    grown: BoostedTree,
) -> tuple[int, int]:
    """Fill in a tree from the derivatives, multiply the odds by it, and give its nodes and depth.

    `rows` lists the training rows so that each node's lie together, from `start` to `end`. A
    node's histogram has the sums of their gradients and hessians in every bin of every feature,
    and gives the best split without another look at the rows.

    Building histograms is most of the work, so only the smaller child's is built. The larger
    child's is its parent's less that one, and overwrites it: a node's position in `histograms` is
    the number of nodes that are `pending` beneath it on the stack. Children at the greatest depth
    are leaves, and need neither a histogram nor their rows in order.
    """
    odds, derivatives, rows, row_codes, histograms, can_split, _, is_drawn = workspace
    (_, feature, threshold, missing_left, left, value), gain, hessian = grown
    count = len(odds)
    of_tree, of_node = is_drawn[0], is_drawn[1]
    for at in range(len(of_tree)):
        of_tree[at] = True
    state = _thin_out(of_tree, rules.colsample_bytree, state)
    for at in range(len(of_tree)):
        can_split[0, at] = of_tree[at] & (bins.sizes[at] > 0)
    for position in range(count):
        rows[position] = position
    _build_histogram(rows, layout, derivatives, histograms[0])
    nodes = 1
    deepest = 0
    stack = [(0, 0, count, 0, Node(_summed(derivatives), -np.inf, np.inf))]
    while stack:
        node, start, end, depth, here = stack.pop()
        total = here.total
        pending = len(stack)
        own = rows[start:end]
        step = best_step(total, here, rules.penalties)
        value[node] = rules.learning_rate * step
        hessian[node] = total.hessian
        _copy(of_tree, of_node)
        _thin_out(of_node, rules.colsample_bylevel, state ^ np.uint64(2 * depth))
        _thin_out(of_node, rules.colsample_bynode, state ^ np.uint64(2 * node + 1))
        unsplit = score_of(total, step, rules.penalties)
        best = _search(pending, here, unsplit, of_node, bins, layout, rules, workspace)
        if best.feature == NO_FEATURE or best.score - unsplit < rules.gamma:
            factor = np.exp(value[node])
            for row in own:
                odds[row] *= factor
            continue
        feature[node] = best.feature
        threshold[node] = _threshold(bins, best, rules.as_missing[best.feature])
        missing_left[node] = best.missing_left
        gain[node] = best.score - unsplit
        left[node] = child = nodes
        nodes += 2
        deepest = max(deepest, depth + 1)
        sides = children(here, best.left, rules.signs[best.feature], rules.penalties)
        codes = bins.codes[best.feature]
        as_missing = rules.as_missing[best.feature]
        for position, row in enumerate(own):
            code = codes[layout.order[row]]
            row_codes[position] = MISSING_BIN if code == as_missing else code
        if depth + 1 == rules.max_depth:
            for side in range(2):
                leaf = sides[side]
                step = best_step(leaf.total, leaf, rules.penalties)
                value[child + side] = rules.learning_rate * step
                hessian[child + side] = leaf.total.hessian
            _multiply_odds(own, row_codes, best, value[child : child + 2], odds)
            continue
        middle = start + partition(own, row_codes, best.last_left_bin, best.missing_left)
        larger = (child, start, middle, depth + 1, sides[0])
        smaller = (child + 1, middle, end, depth + 1, sides[1])
        if middle - start < end - middle:
            larger, smaller = smaller, larger
        _build_histogram(
            rows[smaller[1] : smaller[2]], layout, derivatives, histograms[pending + 1]
        )
        _subtract(histograms[pending], histograms[pending + 1])
        _copy(can_split[pending], can_split[pending + 1])
        stack.append(larger)
        stack.append(smaller)
    return nodes, deepest


@inner_kernel
def _search(
    pending: int,
    node: Node,
    unsplit: float,
    is_drawn: Flags,
    bins: Bins,
    layout: SlotRows,
    rules: _Rules,
    workspace: _Workspace,
) -> Split:
    histogram = workspace.histograms[pending]
    can_split = workspace.can_split[pending]
    running = workspace.running
    penalties = rules.penalties
    best = Split(unsplit + _MIN_GAIN, NO_FEATURE, 0, False, node.total)
    if node.total.hessian < 2 * penalties.min_child_weight:
        return best
    for feature in range(len(can_split)):
        if can_split[feature] & is_drawn[feature]:
            size = bins.sizes[feature]
            unusual = accumulate(histogram, layout.first_slot[feature], size, running)
            if unusual.hessian < penalties.min_child_weight:
                can_split[feature] = False
            else:
                usual = bins.usual[feature]
                is_missing = rules.as_missing[feature] != MISSING_BIN
                sign = rules.signs[feature]
                best = better_split(
                    best, feature, running, size, usual, is_missing, sign, node, penalties
                )
    return best


@inner_kernel
def _build_histogram(rows: Rows, layout: SlotRows, derivatives: Floats, cells: Floats) -> None:
    for cell in range(len(cells)):
        cells[cell] = 0.0
    _, starts, slots, _ = layout
    is_large = len(slots) > _MAX_CACHED_SLOTS
    for position, row in enumerate(rows):
        if is_large and position + 2 * _ROWS_AHEAD < len(rows):
            # A node's rows lie too far apart for the processor to foresee.
            later = rows[np.uint64(position + 2 * _ROWS_AHEAD)]
            prefetch(starts, later)
            prefetch(derivatives, 2 * later)
            soon = rows[np.uint64(position + _ROWS_AHEAD)]
            prefetch(slots, starts[soon])
            prefetch(slots, (starts[soon] + starts[np.uint64(soon + 1)]) // np.uint64(2))
            prefetch(slots, starts[np.uint64(soon + 1)])
        own = load(derivatives, 2 * row, 2)
        at = starts[row]
        end = starts[np.uint64(row + 1)]
        while at < end:
            for lane in range(np.uint64(SLOTS_AT_ONCE)):
                cell = 2 * slots[at + lane]
                store(cells, cell, add(load(cells, cell, 2), own))
            at += np.uint64(SLOTS_AT_ONCE)


@inner_kernel
def _subtract(histogram: Floats, part: Floats) -> None:
    for cell in range(len(histogram)):
        histogram[cell] -= part[cell]


@inner_kernel
def _copy(source: NDArray[np.generic], target: NDArray[np.generic]) -> None:
    """Copy in a loop, since Numba's slice assignment is several times slower."""
    for at in range(len(source)):
        target[at] = source[at]


@inner_kernel
def _summed(derivatives: Floats) -> Sums:
    gradient = hessian = 0.0
    for row in range(len(derivatives)):
        gradient += derivatives[row, 0]
        hessian += derivatives[row, 1]
    return Sums(gradient, hessian)


@inner_kernel
def _multiply_odds(rows: Rows, codes: Rows, split: Split, steps: Floats, odds: Floats) -> None:
    factors = np.exp(steps[0]), np.exp(steps[1])
    for position, row in enumerate(rows):
        is_right = not goes_left(codes[position], split.last_left_bin, split.missing_left)
        odds[row] *= factors[1] if is_right else factors[0]


@inner_kernel
def _threshold(bins: Bins, split: Split, as_missing: int) -> float:
    """Give a threshold just below the next bin's start, which XGBoost sends right."""
    following = split.last_left_bin + 1
    following += following == as_missing
    if following < bins.sizes[split.feature]:
        cut = bins.lowest[split.feature, following]
    else:
        greatest = bins.highest[split.feature, split.last_left_bin]
        cut = np.float32(min(greatest + abs(greatest) + 1e-5, _MAX_VALUE))
    return float(cut - max(abs(cut) * 1e-12, 1e-300))


@inner_kernel
def _thin_out(is_drawn: Flags, share: float, state: np.uint64) -> np.uint64:
    """Keep this share of the drawn features, and at least one, by Knuth's selection sampling."""
    if share < 1:
        left = 0
        for flag in is_drawn:
            left += flag
        wanted = max(1, int(np.float32(share) * np.float32(left)))
        for feature in range(len(is_drawn)):
            if is_drawn[feature]:
                state = next_random(state)
                is_drawn[feature] = np.int64(state % np.uint64(left)) < wanted
                wanted -= is_drawn[feature]
                left -= 1
    return state
