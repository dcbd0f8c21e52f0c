"""The training rows as lists of histogram slots, for the boosting kernel.

A node's histogram has a slot for each bin of each feature, and one for the feature's missing
values. The kernel adds a row's gradient to every slot in its list, `slots[starts[i]:starts[i + 1]]`
at position i. The list leaves out the features at which the row is in the usual bin, since that
bin is the node's total less the others. So on a sparse book most cells cost nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.learners.columns.binning import Bins, binned
from creditsim_tasks.learners.compiled.compiling import kernel
from creditsim_tasks.learners.training import TrainingSet

SLOTS_AT_ONCE = 4
"""Each row is padded to a multiple of this, with slots that are never read."""

_ROWS_AT_ONCE = 1024
_SORTED_TOGETHER = 16_384


class SlotRows(NamedTuple):
    first_slot: NDArray[np.int64]
    """This is each feature's first slot, and last that of the padding."""
    starts: NDArray[np.uint64]
    slots: NDArray[Any]
    order: NDArray[np.uint32]
    """This is the training row at each position. The kernel works in this order, in which rows of
    one length stand together, so that the processor foresees where each ends."""


def slot_rows(train: TrainingSet, bin_limit: int) -> SlotRows:
    bins = binned(train, bin_limit)
    first_slot = np.append(0, np.cumsum(bins.sizes + 1))
    counter = np.uint16 if len(bins.sizes) < 2**15 else np.uint32
    lengths: NDArray[Any] = np.zeros(len(train), counter)
    for codes, usual in zip(bins.codes, bins.usual, strict=True):
        lengths += codes != usual
    rounds = (lengths + SLOTS_AT_ONCE - 1) // SLOTS_AT_ONCE
    # Only nearby rows are sorted, so that a large book's bins are still read in order.
    order = np.empty(len(train), np.uint32)
    for start in range(0, len(train), _SORTED_TOGETHER):
        part = slice(start, start + _SORTED_TOGETHER)
        order[part] = start + np.argsort(rounds[part], kind="stable")
    starts = np.zeros(len(train) + 1, np.uint64)
    starts[1:] = SLOTS_AT_ONCE * np.cumsum(rounds[order], dtype=np.uint64)
    is_narrow = first_slot[-1] + SLOTS_AT_ONCE <= 2**16
    slots = np.empty(int(starts[-1]), np.uint16 if is_narrow else np.uint32)
    rows = SlotRows(first_slot, starts, slots, order)
    ends = np.empty(len(train), np.uint64)
    ends[order] = starts[:-1]
    _fill_slots(rows, bins, ends)
    return rows


@kernel
def _fill_slots(rows: SlotRows, bins: Bins, ends: NDArray[np.uint64]) -> None:
    features, count = bins.codes.shape
    for start in range(0, count, _ROWS_AT_ONCE):
        own_ends = ends[start : start + _ROWS_AT_ONCE]
        for feature in range(features):
            usual = bins.usual[feature]
            codes = bins.codes[feature, start:]
            for row in range(len(own_ends)):
                if codes[row] != usual:
                    code = min(np.int64(codes[row]), bins.sizes[feature])
                    rows.slots[own_ends[row]] = rows.first_slot[feature] + code
                    own_ends[row] += np.uint64(1)
    for position in range(count):
        for at in range(ends[rows.order[position]], rows.starts[position + 1]):
            rows.slots[at] = rows.first_slot[-1] + np.int64(at) % SLOTS_AT_ONCE
