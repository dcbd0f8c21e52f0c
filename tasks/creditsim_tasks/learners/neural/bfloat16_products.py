"""The network's products with their factors rounded to bfloat16, and summed in single precision.

One instruction multiplies 16 pairs of such numbers by one pair, so the terms of a sum go two to a
word. Unlike those of `kernel_arithmetic`, these products do not skip zeros.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.learners.compiled.compiling import inner_kernel, kernel
from creditsim_tasks.learners.compiled.vectors import PART, add_pair_products, load, store
from creditsim_tasks.learners.neural.kernel_arithmetic import Singles, aligned_zeros

Words = NDArray[np.uint32]

_HALF = np.uint32(16)
_HIGH_HALF = np.uint32(0xFFFF0000)
_MAX_PARTS = 5
"""Four rows of so many parts, and one of the other factor, leave a few of the 32 registers free."""


class Bfloat16Products:
    def __init__(self, largest: int) -> None:
        """`largest` is the most cells that a factor will have."""
        self._left, self._right = (aligned_zeros(largest).view(np.uint32) for _ in range(2))

    def add_product(self, out: Singles, left: Singles, right: Singles) -> None:
        """Add left × right to `out`."""
        pairs = left.shape[1] // 2
        _round_each(left.reshape(-1).view(np.uint32), self._left.view(np.uint16))
        _pair_rows(right.view(np.uint32), self._right)
        self._add_tiles(out, (pairs, 1), pairs)

    def add_transposed_product(self, out: Singles, left: Singles, right: Singles) -> None:
        """Add leftᵀ × right to `out`."""
        _pair_rows(left.view(np.uint32), self._left)
        _pair_rows(right.view(np.uint32), self._right)
        self._add_tiles(out, (1, left.shape[1]), (len(left) + 1) // 2)

    def _add_tiles(self, out: Singles, strides: tuple[int, int], pairs: int) -> None:
        parts = out.shape[1] // PART
        count = -(-parts // _MAX_PARTS)
        first = 0
        for tile in range(count):
            lanes = PART * ((parts + tile) // count)
            _tile_adder(lanes)(out, self._left, strides, self._right, pairs, first)
            first += lanes


@inner_kernel
def _rounded(bits: np.uint32) -> np.uint32:
    """Round to the nearest bfloat16, with ties to even. It is the high half of the result."""
    return np.uint32(bits + np.uint32(0x7FFF) + ((bits >> _HALF) & np.uint32(1)))


@kernel
def _round_each(cells: Words, out: NDArray[np.uint16]) -> None:
    for at in range(len(cells)):
        out[at] = _rounded(cells[at]) >> _HALF


@kernel
def _pair_rows(matrix: Words, out: Words) -> None:
    """Put a column's cells from two rows in each word. An odd last row is paired with zeros."""
    rows, width = matrix.shape
    for row in range(0, rows, 2):
        first = matrix[row]
        second = matrix[min(row + 1, rows - 1)]
        kept = _HIGH_HALF if row + 1 < rows else np.uint32(0)
        words = out[row // 2 * width :]
        for column in range(width):
            words[column] = _rounded(first[column]) >> _HALF | _rounded(second[column]) & kept


@cache
def _tile_adder(lanes: int) -> Callable[..., None]:
    """Make the kernel for tiles of this width, since a vector's length is fixed at compilation."""

    def add_tile(
        out: Singles, left: Words, strides: tuple[int, int], right: Words, pairs: int, first: int
    ) -> None:
        rows, width = out.shape
        row_step, pair_step = strides
        for a in range(0, rows, 4):
            # Past the end, the last row is computed again, to the same result.
            b, c, d = min(a + 1, rows - 1), min(a + 2, rows - 1), min(a + 3, rows - 1)
            of_a = load(out, a * width + first, lanes)
            of_b = load(out, b * width + first, lanes)
            of_c = load(out, c * width + first, lanes)
            of_d = load(out, d * width + first, lanes)
            for pair in range(pairs):
                terms = load(right, pair * width + first, lanes)
                at = pair * pair_step
                of_a = add_pair_products(left[np.uint64(at + a * row_step)], terms, of_a)
                of_b = add_pair_products(left[np.uint64(at + b * row_step)], terms, of_b)
                of_c = add_pair_products(left[np.uint64(at + c * row_step)], terms, of_c)
                of_d = add_pair_products(left[np.uint64(at + d * row_step)], terms, of_d)
            store(out, a * width + first, of_a)
            store(out, b * width + first, of_b)
            store(out, c * width + first, of_c)
            store(out, d * width + first, of_d)

    add_tile.__qualname__ = f"add_bfloat16_tile_of_{lanes}"
    return kernel(add_tile)
