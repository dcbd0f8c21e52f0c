"""How many of a loan's nearest rows defaulted, exactly, for books with few features.

A search for neighbours spends its time keeping them in order, which a count does not need. Here a
group of nearby loans shares one list of candidate rows. For each loan we look for a radius that
holds just k of them, in plain passes that the processor runs on several rows at once.

Every distance and radius here is squared.
"""

from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.learners.compiled.compiling import inner_kernel, kernel

TIED = -1
"""This replaces a count where the k-th row and the next may be equally far from the loan."""

_LEAF_ROWS = 32
_GUESSES = 24
_ROUNDING = 1e-12
_TIES_BEFORE_GIVING_UP = 32


class Tree(NamedTuple):
    """In this k-d tree, node n has children 2n + 1 and 2n + 2, and the box `lows` to `highs`."""

    rows: Indices
    """These are the rows in the tree's order. Node n holds its places `starts[n]` to `ends[n]`."""
    values: Floats
    """These are the rows' values in that order, as features × places."""
    starts: Indices
    ends: Indices
    lows: Floats
    highs: Floats


def build_tree(values: Floats) -> Tree:
    levels = (max(0, len(values) - 1) // _LEAF_ROWS).bit_length()
    return Tree(*_build(np.ascontiguousarray(values), 2 ** (levels + 1) - 1))


def defaults_nearby(train: Tree, defaults: Flags, loans: Floats, counts: list[int]) -> Indices:
    """Give the defaults among each number of nearest rows, or `TIED`, as counts × loans."""
    found = np.full((len(counts), len(loans)), TIED)
    _search(train, defaults[train.rows].astype(np.intp), build_tree(loans), np.array(counts), found)
    return found


@kernel
def _build(values: Floats, nodes: int) -> tuple[Indices, Floats, Indices, Indices, Floats, Floats]:
    size, features = values.shape
    rows = np.arange(size)
    starts = np.zeros(nodes, np.intp)
    ends = np.full(nodes, size)
    lows = np.full((nodes, features), np.inf)
    highs = np.full((nodes, features), -np.inf)
    for node in range(nodes):
        start, end = starts[node], ends[node]
        for row in rows[start:end]:
            for feature in range(features):
                lows[node, feature] = min(lows[node, feature], values[row, feature])
                highs[node, feature] = max(highs[node, feature], values[row, feature])
        if 2 * node + 1 < nodes:
            middle = (start + end) // 2
            _partition(rows, values[:, np.argmax(highs[node] - lows[node])], start, middle, end)
            starts[2 * node + 1], ends[2 * node + 1] = start, middle
            starts[2 * node + 2], ends[2 * node + 2] = middle, end
    return rows, np.ascontiguousarray(values[rows].T), starts, ends, lows, highs


@inner_kernel
def _partition(rows: Indices, keys: Floats, start: int, middle: int, end: int) -> None:
    """Move the rows with the lower keys before `middle`, by Hoare's selection."""
    last = end - 1
    while start < last:
        pivot = keys[rows[middle]]
        left, right = start, last
        while left <= right:
            while keys[rows[left]] < pivot:
                left += 1
            while keys[rows[right]] > pivot:
                right -= 1
            if left <= right:
                rows[left], rows[right] = rows[right], rows[left]
                left += 1
                right -= 1
        if right < middle:
            start = left
        if middle < left:
            last = right


@kernel
def _search(train: Tree, defaults: Indices, loans: Tree, counts: Indices, found: Indices) -> None:
    """Fill `found` for the loans of one leaf at a time, or stop early if many are `TIED`.

    The candidates are the training rows within `reach` of that leaf's box. `reach` doubles until
    it holds enough rows, and each loan's radii are the first guesses for the next.
    """
    near_values = np.empty_like(train.values)
    near_defaults = np.empty_like(defaults)
    places = np.empty_like(defaults)
    buffer = np.empty(len(defaults))
    radii = np.full(len(counts), 1e-3)
    most = counts.max()
    reach = 1e-3
    ties = 0
    for group in range(len(loans.starts) // 2, len(loans.starts)):
        low, high = loans.lows[group], loans.highs[group]
        widest = _ROUNDING
        near = 0
        for place in range(loans.starts[group], loans.ends[group]):
            while True:
                if not near:
                    near = _rows_near(train, low, high, reach, places, buffer)
                    _copy_rows(train.values, defaults, places[:near], near_values, near_defaults)
                distances = buffer[:near]
                _measure(near_values, loans.values, place, distances)
                # Every row within `reach` of the group is a candidate, so none within it is missed.
                within = _count_within(distances, reach)
                if within >= most:
                    break
                reach *= 2
                near = 0
            for at in range(len(counts)):
                radii[at] = _radius_holding(distances, counts[at], radii[at], reach, within)
                total = _defaults_within(distances, near_defaults, radii[at], counts[at])
                found[at, loans.rows[place]] = total
                ties += total == TIED
                widest = max(widest, radii[at])
            if ties > _TIES_BEFORE_GIVING_UP + place // 4:
                return
        reach = 1.2 * widest


@kernel
def _rows_near(
    train: Tree, low: Floats, high: Floats, reach: float, places: Indices, buffer: Floats
) -> int:
    """List the places within `reach` of the box from `low` to `high`, and give their number."""
    _, values, starts, ends, lows, highs = train
    reach *= 1 + 4 * _ROUNDING
    near = 0
    nodes = [0]
    while nodes:
        node = nodes.pop()
        distance = 0.0
        for feature in range(len(low)):
            below = low[feature] - highs[node, feature]
            distance += max(below, lows[node, feature] - high[feature], 0.0) ** 2
        if distance > reach:
            continue
        if 2 * node + 1 < len(starts):
            nodes.append(2 * node + 1)
            nodes.append(2 * node + 2)
        else:
            near = _add_leaf(
                values, starts[node], ends[node], low, high, reach, buffer, places, near
            )
    return near


@inner_kernel
def _add_leaf(
    values: Floats,
    start: int,
    end: int,
    low: Floats,
    high: Floats,
    reach: float,
    buffer: Floats,
    places: Indices,
    near: int,
) -> int:
    distances = buffer[: end - start]
    distances[:] = 0.0
    for feature in range(len(low)):
        column, least, greatest = values[feature, start:end], low[feature], high[feature]
        for at in range(len(distances)):
            gap = column[at] - min(max(column[at], least), greatest)
            distances[at] += gap * gap
    for at in range(len(distances)):
        places[near] = start + at  # Written over, unless the row is near.
        near += distances[at] <= reach
    return near


@inner_kernel
def _copy_rows(
    values: Floats, defaults: Indices, places: Indices, to_values: Floats, to_defaults: Indices
) -> None:
    for feature in range(len(values)):
        for at in range(len(places)):
            to_values[feature, at] = values[feature, places[at]]
    for at in range(len(places)):
        to_defaults[at] = defaults[places[at]]


@inner_kernel
def _measure(near_values: Floats, loans: Floats, place: int, distances: Floats) -> None:
    distances[:] = 0.0
    for feature in range(len(loans)):
        column, centre = near_values[feature], loans[feature, place]
        for at in range(len(distances)):
            distances[at] += (column[at] - centre) * (column[at] - centre)


@inner_kernel
def _count_within(distances: Floats, radius: float) -> int:
    count = 0
    for at in range(len(distances)):
        count += distances[at] < radius
    return count


@inner_kernel
def _radius_holding(
    distances: Floats, count: int, guess: float, reach: float, within: int
) -> float:
    """Seek a radius that holds `count` rows, by interpolating between too few and too many."""
    small, too_few = 0.0, 0
    large, too_many = reach, within
    radius = min(guess, reach)
    for attempt in range(_GUESSES):
        held = _count_within(distances, radius)
        if held == count:
            break
        if held < count:
            small, too_few = radius, held
        else:
            large, too_many = radius, held
        # Halving in every third step bounds the search where the rows lie unevenly.
        share = 0.5 if attempt % 3 == 2 else (count - too_few) / (too_many - too_few)
        radius = small + share * (large - small)
    return radius


@inner_kernel
def _defaults_within(distances: Floats, defaults: Indices, radius: float, count: int) -> int:
    """Count the defaults within the radius.

    The result is `TIED` unless it holds just `count` rows, however their distances were rounded.
    """
    inner, outer = radius * (1 - _ROUNDING), radius * (1 + _ROUNDING)
    total = surely = perhaps = 0
    for at in range(len(distances)):
        total += defaults[at] * (distances[at] < inner)
        surely += distances[at] < inner
        perhaps += distances[at] < outer
    return total if surely == count and perhaps == count else TIED
