"""Splitting loans at random, so that each side or fold has the same default rate.

The schemes split a book with these, and the learners their training rows. A group is the rows of
one borrower, which stay together. `groups` holds a number for each row's group.
"""

import math

import numpy as np

from creditsim_tasks.arrays import Flags, Indices


def held_out_counts(loans: int, defaults: int, share: float) -> tuple[int, int]:
    """Count the loans, and the defaults among them, that a stratified split holds out."""
    # Rounded first: 0.07 × 100 is a hair above 7 in floating point.
    held_loans = math.ceil(round(loans * share, 6))
    return held_loans, round(defaults * held_loans / loans)


def stratified_split(
    defaults: Flags, share: float, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Give the rows to train on and the `share` that is held out, each in ascending order."""
    loans, held_defaults = held_out_counts(len(defaults), int(defaults.sum()), share)
    held_out = np.zeros(len(defaults), dtype=bool)
    for members, count in ((defaults, held_defaults), (~defaults, loans - held_defaults)):
        held_out[rng.permutation(np.flatnonzero(members))[:count]] = True
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)


def grouped_split(
    defaults: Flags, groups: Indices | None, share: float, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Split like `stratified_split`, but by whole groups, stratified by having a default."""
    if groups is None:
        return stratified_split(defaults, share, rng)
    group_of, defaulted = by_group(defaults, groups)
    held_out = np.isin(group_of, stratified_split(defaulted, share, rng)[1])
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)


def fold_numbers(
    defaults: Flags, groups: Indices | None, folds: int, rng: np.random.Generator
) -> Indices:
    """Give each loan's fold. Groups stay whole, and those with a default are dealt evenly."""
    group_of, defaulted = by_group(defaults, np.arange(len(defaults)) if groups is None else groups)
    shuffled = rng.permutation(len(defaulted))
    fold_of = np.empty(len(defaulted), dtype=np.intp)
    dealing_order = shuffled[np.argsort(defaulted[shuffled], kind="stable")]
    fold_of[dealing_order] = np.arange(len(defaulted)) % folds
    return fold_of[group_of]


def draw_groups(groups: Indices, size: int, rng: np.random.Generator, *, replace: bool) -> Indices:
    """Draw `size` rows by whole groups, of which the last may be cut short, and sort them."""
    order = np.argsort(groups, kind="stable")
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    drawn = rng.integers(len(sizes), size=size) if replace else rng.permutation(len(sizes))
    drawn = drawn[: np.searchsorted(np.cumsum(sizes[drawn]), size) + 1]
    before = np.cumsum(sizes[drawn]) - sizes[drawn]
    # Each drawn group's rows are a run in `order`. This lays those runs end to end.
    places = np.repeat(starts[drawn] - before, sizes[drawn])[:size] + np.arange(size)
    return np.sort(order[places])


def by_group(defaults: Flags, groups: Indices) -> tuple[Indices, Flags]:
    """Give each loan's group, numbered from 0, and whether each group has a default."""
    _, group_of = np.unique(groups, return_inverse=True)
    return group_of, np.bincount(group_of, weights=defaults) > 0
