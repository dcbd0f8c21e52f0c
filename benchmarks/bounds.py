"""The least ES given p and ρ, against one HiGHS programme per threshold; and the time by size."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import linprog

from creditsim_tasks.portfolio import Moments, es_bounds, var_bounds

PD, RHO = Moments.from_beta(0.81, 2.88)
ALPHA = 0.9
REQUIRED = 50


def by_highs(size: int) -> float:
    s = np.arange(size + 1.0)
    moments = [1, PD * size, PD * size + size * (size - 1) * (RHO * PD * (1 - PD) + PD**2)]
    programmes = (linprog(np.maximum(s - t, 0), A_eq=[s**0, s, s**2], b_eq=moments) for t in s)
    return min(t + float(solved.fun) / (1 - ALPHA) for t, solved in enumerate(programmes))


def seconds(call: Callable[[], object]) -> float:
    calls, total = timeit.Timer(call).autorange()
    return total / calls


def all_four(size: int) -> object:
    return var_bounds(size, PD, ALPHA, RHO), es_bounds(size, PD, ALPHA, RHO)


def main() -> None:
    theirs = by_highs(200)
    ours = es_bounds(200, PD, ALPHA, RHO)[0]
    slow = seconds(lambda: by_highs(200))
    fast = seconds(lambda: es_bounds(200, PD, ALPHA, RHO))
    print(f"HiGHS     {1e3 * slow:9.3f} ms, least ES {theirs:.6f}")
    print(f"creditsim {1e3 * fast:9.3f} ms, least ES {ours:.6f}, with the greatest too")
    print(f"ratio     {slow / fast:9.0f}× (required: {REQUIRED}×)")
    by_size = {size: seconds(partial(all_four, size)) for size in (100, 10_000, 1_000_000)}
    for size, taken in by_size.items():
        print(f"all four bounds, {size:9,} obligors: {1e3 * taken:.3f} ms")
    linear = by_size[1_000_000] <= 100 * by_size[10_000]
    if slow / fast < REQUIRED or abs(theirs - ours) > 1e-6 or not linear:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
