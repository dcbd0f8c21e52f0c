"""The best split of a node from its histogram, by the rules of XGBoost's `hist` method.

The boosting kernel calls `accumulate` and then `better_split` for each feature. The histogram
leaves out the usual bin, which is the node's total less the others. A split's score is the sum over
its sides of G² / (H + λ), for their summed gradients G and hessians H. Among equal scores the first
wins: features in order; within one, thresholds upward with missing values right, and then downward
with missing values left.
"""

from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.learners.compiled.compiling import inner_kernel

_ROUNDING = 1e-10
"""Scores that differ by a smaller share are equal."""


class Penalties(NamedTuple):
    """These settings are named as XGBoost names them."""

    reg_lambda: float
    reg_alpha: float
    max_delta_step: float
    min_child_weight: float
    """This is above zero, so that no side is empty."""


class Sums(NamedTuple):
    gradient: float
    hessian: float


class Node(NamedTuple):
    total: Sums
    least_step: float
    """The monotone splits above the node keep its step between this and `greatest_step`."""
    greatest_step: float


class Split(NamedTuple):
    score: float
    feature: int
    last_left_bin: int
    missing_left: bool
    left: Sums


@inner_kernel
def less(sums: Sums, part: Sums) -> Sums:
    return Sums(sums.gradient - part.gradient, sums.hessian - part.hessian)


@inner_kernel
def best_step(sums: Sums, node: Node, penalties: Penalties) -> float:
    """Give the change in log odds that is best for a leaf, before the learning rate."""
    size = 0.0
    if sums.hessian >= penalties.min_child_weight:
        excess = max(abs(sums.gradient) - penalties.reg_alpha, 0.0)
        size = excess / (sums.hessian + penalties.reg_lambda)
    if penalties.max_delta_step:
        size = min(size, penalties.max_delta_step)
    return min(max(-size if sums.gradient > 0 else size, node.least_step), node.greatest_step)


@inner_kernel
def children(node: Node, left: Sums, sign: int, penalties: Penalties) -> tuple[Node, Node]:
    """Give the two sides. Below a monotone split, no leaf may cross the middle of their steps."""
    total, least, greatest = node
    right = less(total, left)
    middle = (best_step(left, node, penalties) + best_step(right, node, penalties)) / 2
    return (
        Node(left, middle if sign < 0 else least, middle if sign > 0 else greatest),
        Node(right, middle if sign > 0 else least, middle if sign < 0 else greatest),
    )


@inner_kernel
def score_of(sums: Sums, step: float, penalties: Penalties) -> float:
    """Give twice the fall in the penalised loss that a leaf with this step brings."""
    squared = (sums.hessian + penalties.reg_lambda) * step * step
    return -(2 * sums.gradient * step + squared + 2 * penalties.reg_alpha * abs(step))


@inner_kernel
def accumulate(histogram: Floats, first_slot: int, size: int, running: Floats) -> Sums:
    """Put the running sums over a feature's bins in `running`; give their sum with the missing."""
    gradient = hessian = 0.0
    cells = histogram[2 * first_slot :]
    for code in range(np.uint64(size + 1)):
        running[0, code] = gradient = gradient + cells[code + code]
        running[1, code] = hessian = hessian + cells[code + code + np.uint64(1)]
    return Sums(gradient, hessian)


@inner_kernel
def better_split(
    best: Split,
    feature: int,
    running: Floats,
    size: int,
    usual: int,
    is_usual_missing: bool,
    sign: int,
    node: Node,
    penalties: Penalties,
) -> Split:
    """Give the best of `best` and this feature's splits, from the sums `accumulate` left."""
    total = node.total
    gradients = running[0]
    hessians = running[1]
    listed = Sums(gradients[size], hessians[size])
    missing = less(listed, Sums(gradients[size - 1], hessians[size - 1]))
    in_usual = less(total, listed)
    if is_usual_missing:
        missing = in_usual
    else:
        for code in range(np.uint64(usual), np.uint64(size)):
            gradients[code] += in_usual.gradient
            hessians[code] += in_usual.hessian
    for missing_left in (False, True):
        if missing_left and not missing.hessian:
            break
        extra = missing if missing_left else Sums(0.0, 0.0)
        # Most features cannot win, which a loop without branches or divisions shows quickly.
        promising = 0
        for code in range(np.uint64(size)):
            left = Sums(gradients[code] + extra.gradient, hessians[code] + extra.hessian)
            promising += _could_beat(best.score, left, less(total, left), penalties)
        for position in range(size if promising else 0):
            last = size - 1 - position if missing_left else position
            left = Sums(gradients[last] + extra.gradient, hessians[last] + extra.hessian)
            right = less(total, left)
            if _could_beat(best.score, left, right, penalties):
                left_step = best_step(left, node, penalties)
                right_step = best_step(right, node, penalties)
                score = score_of(left, left_step, penalties)
                score += score_of(right, right_step, penalties)
                is_better = score > best.score + _ROUNDING * abs(best.score)
                if is_better and sign * (right_step - left_step) >= 0:
                    best = Split(score, feature, last, missing_left, left)
    return best


@inner_kernel
def _could_beat(score: float, left: Sums, right: Sums, penalties: Penalties) -> bool:
    """Say whether a split could beat `score` by λ alone. Other limits only lower a score."""
    left_weight = left.hessian + penalties.reg_lambda
    right_weight = right.hessian + penalties.reg_lambda
    scaled = left.gradient**2 * right_weight + right.gradient**2 * left_weight
    return (
        (scaled > score * left_weight * right_weight)
        & (left.hessian >= penalties.min_child_weight)
        & (right.hessian >= penalties.min_child_weight)
    )
