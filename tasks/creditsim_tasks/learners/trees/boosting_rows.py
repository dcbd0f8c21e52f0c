"""The training rows as lists of histogram slots, for the boosting kernel.

A feature has a slot for each of its bins, and then one for missing values. A row leaves out the
features at which it is in the usual bin, since that bin is the node's total less the others.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.learners.compiling import kernel
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.learners.trees.binning import Bins, binned

SLOTS_AT_ONCE = 4
"""Each row is padded to a multiple of this, with slots that are never read."""

_ROWS_AT_ONCE = 1024
_SORTED_TOGETHER = 16_384


class SlotRows(NamedTuple):
    first_slot: NDArray[np.int64]
    """Of each feature, and last that of the padding."""
    starts: NDArray[np.uint64]
    slots: NDArray[Any]
    order: NDArray[np.uint32]
    """Rows of one length together, so that the processor foresees where each ends."""


def slot_rows(train: TrainingSet, bin_limit: int) -> SlotRows:
    bins = binned(train, bin_limit)
    first_slot = np.append(0, np.cumsum(bins.sizes + 1))
    lengths = np.zeros(len(train), np.uint16)
    for codes, usual in zip(bins.codes, bins.usual, strict=True):
        lengths += codes != usual
    rounds = (lengths.astype(np.uint32) + SLOTS_AT_ONCE - 1) // SLOTS_AT_ONCE
    starts = np.zeros(len(train) + 1, np.uint64)
    starts[1:] = SLOTS_AT_ONCE * np.cumsum(rounds, dtype=np.uint64)
    is_narrow = first_slot[-1] + SLOTS_AT_ONCE <= 2**16
    slots = np.empty(int(starts[-1]), np.uint16 if is_narrow else np.uint32)
    # Only nearby rows are sorted, so that a large book is still read in order.
    order = np.empty(len(train), np.uint32)
    for start in range(0, len(train), _SORTED_TOGETHER):
        part = slice(start, start + _SORTED_TOGETHER)
        order[part] = start + np.argsort(rounds[part], kind="stable")
    rows = SlotRows(first_slot, starts, slots, order)
    _fill_slots(rows, bins)
    return rows


@kernel
def _fill_slots(rows: SlotRows, bins: Bins) -> None:
    features, count = bins.codes.shape
    for start in range(0, count, _ROWS_AT_ONCE):
        ends = rows.starts[start : min(start + _ROWS_AT_ONCE, count)].copy()
        for feature in range(features):
            usual = bins.usual[feature]
            codes = bins.codes[feature, start:]
            for row in range(len(ends)):
                if codes[row] != usual:
                    code = min(np.int64(codes[row]), bins.sizes[feature])
                    rows.slots[ends[row]] = rows.first_slot[feature] + code
                    ends[row] += np.uint64(1)
        for row in range(len(ends)):
            for at in range(ends[row], rows.starts[start + row + 1]):
                rows.slots[at] = rows.first_slot[-1] + np.int64(at) % SLOTS_AT_ONCE
