"""The matrix products and optimisers' steps with which `kernel_network` trains on a processor.

Over half of a ReLU layer's outputs are zero, and so are most inputs of a sparse book. These
products skip the zeros, which they find in masks of 64 bits. Every matrix is in single precision
and row-major, and its width is a multiple of `vectors.PART`.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Indices
from creditsim_tasks.learners.compiled.compiling import inner_kernel, kernel
from creditsim_tasks.learners.compiled.vectors import (
    PART,
    add,
    load,
    lowest_bit,
    multiply_add,
    nonzero_lanes,
    store,
)

Singles = NDArray[np.float32]
Masks = NDArray[np.uint64]

_BITS = 64
_CACHE_LINE = 64
# Smaller numbers would soon be denormal, which many processors are very slow at.
_MIN_GRADIENT = np.float32(1e-15)
_MIN_MOMENT = np.float32(1e-30)
_ZERO = np.float32(0)
_EPSILON = np.float32(1e-8)


def aligned_zeros(*shape: int) -> Singles:
    """Give zeros that start at a cache line, as a vector across two loads half as fast."""
    size = math.prod(shape)
    spare = np.zeros(size + _CACHE_LINE // 4, np.float32)
    start = -spare.ctypes.data % _CACHE_LINE // 4
    return spare[start : start + size].reshape(shape)


def add_product(out: Singles, left: Singles, right: Singles) -> None:
    """Add left × right to `out`."""
    rows, width = left.shape
    masks = np.zeros((-(-width // _BITS), rows), np.uint64)
    _mask_rows(left, masks)
    _add_tiles(out, left.reshape(-1), masks, (width, 1), right)


def add_transposed_product(out: Singles, left: Singles, right: Singles) -> None:
    """Add leftᵀ × right to `out`."""
    rows, width = left.shape
    masks = np.zeros((-(-rows // _BITS), width), np.uint64)
    _mask_columns(left, masks)
    _add_tiles(out, left.reshape(-1), masks, (1, width), right)


@kernel
def _mask_rows(left: Singles, masks: Masks) -> None:
    rows, width = left.shape
    for row in range(rows):
        for first in range(0, width, PART):
            bits = nonzero_lanes(load(left, row * width + first, PART))
            masks[first // _BITS, row] |= bits << np.uint64(first % _BITS)


@kernel
def _mask_columns(left: Singles, masks: Masks) -> None:
    rows, width = left.shape
    for row in range(rows):
        own = masks[row // _BITS]
        bit = np.uint64(1) << np.uint64(row % _BITS)
        for column in range(width):
            own[column] |= bit if left[row, column] != 0 else np.uint64(0)


def _add_tiles(
    out: Singles, cells: Singles, masks: Masks, strides: tuple[int, int], right: Singles
) -> None:
    """Add the product to `out`, one tile at a time.

    A tile is as many columns as the registers hold. 64 rows of it fit the nearest cache. A row of
    `out` sums rows of `right`, its terms, each times a factor in `cells`. `strides` are the steps
    in `cells` to the next row and the next term. Bit t of `masks[b, row]` is set if the factor of
    term 64b + t is not zero.
    """
    for add_tile, first in _tiles(out.shape[1]):
        add_tile(out, cells, masks, strides, right, first)


@cache
def _tiles(width: int) -> list[tuple[Callable[..., None], int]]:
    """Give each tile's kernel and first column. Few widths are used, since each is compiled."""
    tiles = []
    first = 0
    while left := (width - first) // PART:
        parts = 7 if left % 6 == 1 and left > 1 else next(n for n in (6, 4, 1) if n <= left)
        tiles.append((_tile_adder(parts * PART), first))
        first += parts * PART
    return tiles


@cache
def _tile_adder(lanes: int) -> Callable[..., None]:
    """Make the kernel for tiles of this width, since a vector's length is fixed at compilation."""

    def add_tile(
        out: Singles,
        cells: Singles,
        masks: Masks,
        strides: tuple[int, int],
        right: Singles,
        first: int,
    ) -> None:
        width = out.shape[1]
        row_step, term_step = strides
        for block in range(masks.shape[0]):
            for row in range(masks.shape[1]):
                bits = masks[block, row]
                if bits:
                    total = load(out, row * width + first, lanes)
                    while bits:
                        term = _BITS * block + lowest_bit(bits)
                        bits &= bits - np.uint64(1)
                        factor = cells[np.uint64(row * row_step + term * term_step)]
                        at = term * width + first
                        total = multiply_add(factor, load(right, at, lanes), total)
                    store(out, row * width + first, total)

    add_tile.__qualname__ = f"add_tile_of_{lanes}"
    return kernel(add_tile)


@kernel
def transpose(matrix: Singles, out: Singles) -> None:
    for first in range(0, len(matrix), PART):
        rows = matrix[first : first + PART]
        for column in range(matrix.shape[1]):
            line = out[column, first:]
            for row in range(PART):
                line[row] = rows[row, column]


@kernel
def spread_rows(
    starts: NDArray[Any], columns: NDArray[Any], cells: Singles, rows: Indices, out: Singles
) -> None:
    """Write these rows of a CSR matrix into `out`, which must hold zeros."""
    for place, row in enumerate(rows):
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            out[place, np.uint64(columns[at])] = cells[at]


@kernel
def start_gradient(
    gradient: Singles, weights: Singles, l2: np.float32, usual: Singles, summed_error: Singles
) -> None:
    """Set the gradient to the penalty's part, plus that of the inputs which all rows share."""
    for row in range(len(weights)):
        shared = usual[row]
        for column in range(weights.shape[1]):
            gradient[row, column] = l2 * weights[row, column] + shared * summed_error[column]


@kernel
def relu(cells: Singles) -> None:
    for at in range(len(cells)):
        cells[at] = _ZERO if cells[at] < 0 else cells[at]


@kernel
def sum_rows(matrix: Singles, out: Singles) -> None:
    rows, width = matrix.shape
    for first in range(0, width, PART):
        total = load(matrix, first, PART)
        for row in range(1, rows):
            total = add(total, load(matrix, row * width + first, PART))
        store(out, first, total)


@kernel
def relu_backward(error: Singles, output: Singles) -> None:
    errors = error.reshape(-1)
    outputs = output.reshape(-1)
    for at in range(len(errors)):
        errors[at] = errors[at] if outputs[at] > 0 else _ZERO


@kernel
def adam(parameters: Singles, gradient: Singles, moments: Singles, rate: float, step: int) -> None:
    size = np.float32(rate / (1 - 0.9**step))
    scale = np.float32(1 / np.sqrt(1 - 0.999**step))
    first = moments[0]
    second = moments[1]
    for at in range(len(parameters)):
        slope = _flushed(gradient[at], _MIN_GRADIENT)
        mean = first[at] = _flushed(first[at] + np.float32(0.1) * (slope - first[at]), _MIN_MOMENT)
        square = np.float32(0.999) * second[at] + np.float32(0.001) * slope * slope
        square = second[at] = _flushed(square, _MIN_MOMENT)
        parameters[at] -= size * mean / (np.sqrt(square) * scale + _EPSILON)


@kernel
def sgd(parameters: Singles, gradient: Singles, moments: Singles, rate: float, step: int) -> None:
    """Take a step with Nesterov's momentum of 0.9, as scikit-learn does."""
    velocity = moments[0]
    momentum = np.float32(0.9)
    for at in range(len(parameters)):
        slope = _flushed(gradient[at], _MIN_GRADIENT)
        velocity[at] = _flushed(momentum * velocity[at] + slope, _MIN_MOMENT)
        parameters[at] -= np.float32(rate) * (slope + momentum * velocity[at])


@kernel
def rmsprop(
    parameters: Singles, gradient: Singles, moments: Singles, rate: float, step: int
) -> None:
    second = moments[1]
    for at in range(len(parameters)):
        slope = _flushed(gradient[at], _MIN_GRADIENT)
        square = np.float32(0.99) * second[at] + np.float32(0.01) * slope * slope
        square = second[at] = _flushed(square, _MIN_MOMENT)
        parameters[at] -= np.float32(rate) * slope / (np.sqrt(square) + _EPSILON)


@inner_kernel
def _flushed(value: np.float32, least: np.float32) -> np.float32:
    return _ZERO if abs(value) < least else value
