"""Splitting loans so that each side has the same default rate."""

import math

import numpy as np

from creditsim_tasks.arrays import Flags, Indices


def held_out_counts(loans: int, defaults: int, share: float) -> tuple[int, int]:
    """How many loans, and how many defaults among them, a stratified split holds out."""
    # Rounded first: 0.07 × 100 is a hair above 7 in floating point.
    held_loans = math.ceil(round(loans * share, 6))
    return held_loans, round(defaults * held_loans / loans)


def stratified_split(
    defaults: Flags, share: float, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """The rows to train on and the `share` that is held out, each in ascending order."""
    loans, held_defaults = held_out_counts(len(defaults), int(defaults.sum()), share)
    held_out = np.zeros(len(defaults), dtype=bool)
    for members, count in ((defaults, held_defaults), (~defaults, loans - held_defaults)):
        held_out[rng.permutation(np.flatnonzero(members))[:count]] = True
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)
