"""The kernels' vectors against NumPy. They are written in LLVM's instructions, through Numba."""

import numpy as np
import pytest
from numba import njit

from creditsim_tasks.learners.compiled.vectors import (
    add,
    load,
    lowest_bit,
    multiply_add,
    nonzero_lanes,
    prefetch,
    store,
)


@pytest.mark.parametrize(("dtype", "lanes"), [("float64", 2), ("float32", 16), ("float32", 64)])
def test_arithmetic_at_unaligned_places_touches_only_its_lanes(dtype, lanes):
    @njit
    def combine(first, second, factor, out):
        prefetch(first, 10**9)
        total = add(load(first, 1, lanes), load(second, 3, lanes))
        store(out, 5, multiply_add(factor, total, load(first, 7, lanes)))

    # Small whole numbers, so that a fused and a plain product are both exact.
    first, second = np.random.default_rng(0).integers(-99, 99, (2, 80)).astype(dtype)
    found, expected = np.full((2, 80), -1, dtype)
    combine(first, second, 3.0, found)
    expected[5:][:lanes] = 3 * (first[1:][:lanes] + second[3:][:lanes]) + first[7:][:lanes]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("dtype", ["float32", "int32"])
def test_the_lanes_that_are_not_zero(dtype):
    @njit
    def flagged(values):
        bits = nonzero_lanes(load(values, 1, 64))
        return bits, lowest_bit(bits)

    rng = np.random.default_rng(0)
    for _ in range(50):
        values = (rng.integers(-2, 3, 66) * (rng.random(66) < 0.1)).astype(dtype)
        values[64] = 1
        lanes = np.flatnonzero(values[1:65]).tolist()
        assert flagged(values) == (sum(2**lane for lane in lanes), lanes[0])
