"""The closed forms against HiGHS, and against values computed by enumeration."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from creditsim_tasks.portfolio import (
    Moments,
    beta_binomial_es,
    beta_binomial_var,
    es_bounds,
    rho_range,
    var_bounds,
)


def by_linear_programming(size, p, alpha, rho):
    s = np.arange(size + 1.0)
    rows, values = [np.ones(size + 1), s], [1, p * size]
    if rho is not None:
        rows.append(s**2)
        values.append(p * size + size * (size - 1) * (rho * p * (1 - p) + p * p))

    def least(cost):
        return linprog(cost, A_eq=rows, b_eq=values).fun

    least_var = next(k for k in s if -least(-1.0 * (s <= k)) >= alpha - 1e-9)
    greatest_var = next(k for k in s if least(1.0 * (s <= k)) >= alpha - 1e-9)
    least_es = min(t + least(np.maximum(s - t, 0)) / (1 - alpha) for t in s)
    both = [*np.hstack([rows, rows]), np.repeat([1, 0], size + 1)]
    tail = linprog(np.append(-s, 0 * s), A_eq=both, b_eq=[*values, 1 - alpha])
    return (least_var, greatest_var), (least_es, -tail.fun / (1 - alpha))


@pytest.mark.parametrize("seed", range(90))
def test_random_small_cases_match_highs(seed):
    rng = np.random.default_rng(seed)
    # Round values, so that pd and pd/(1 − α) are often whole numbers.
    size = int(rng.choice([2, 5, 10, 20]) if seed % 2 else rng.integers(1, 25))
    p = round(rng.choice([0.05, 0.1, 0.2, 0.5, 0.9]) if seed % 2 else rng.beta(1, 3), 3)
    alpha = rng.choice([0.3, 0.5, 0.8, 0.9, 0.95, 0.99])
    least = rho_range(size, p)[0]
    rho = [None, round(rng.beta(1, 2), 2), rng.uniform(least, 0.2), rng.choice([least, 0, 1])][
        seed // 2 % 4
    ]
    var, es = by_linear_programming(size, p, alpha, rho)
    assert var_bounds(size, p, alpha, rho) == var
    assert es_bounds(size, p, alpha, rho) == pytest.approx(es, abs=1e-6)


def test_the_reference_values(shared):
    table = pd.read_csv(shared / "reference/portfolio_bounds.csv", keep_default_na=False)
    assert len(table) == 36
    for row in table.itertuples():
        arguments = row.obligors, row.pd, row.alpha, float(Fraction(row.rho)) if row.rho else None
        assert var_bounds(*arguments) == (row.var_min, row.var_max)
        assert es_bounds(*arguments) == pytest.approx((row.es_min, row.es_max), abs=1e-4)


@pytest.mark.parametrize(("a", "b", "share"), [(0.81, 2.88, 39.0), (0.94, 3.31, 37.5)])
def test_the_papers_least_es(a, b, share):
    # Fadda, Luciano and Semeraro (2024), Table 6, give 39.1 and 37.5 as means over fits.
    p, rho = Moments.from_beta(a, b)
    assert es_bounds(200, p, 0.9, rho)[0] / 2 == share


def test_a_whole_ratio_is_not_lost_to_rounding():
    assert var_bounds(100, 0.003, 0.9) == (0, 2)
    assert var_bounds(1_000_000, 0.003, 0.99) == (0, 299_999)
    assert var_bounds(1_000_000, 0.1 + 0.2, 0.4) == (0, 499_999)


def test_a_million_obligors_approach_cantellis_bounds():
    p, rho, alpha = 0.2, 0.01, 0.9
    sd = (p * (1 - p) * (1e6 + 1e6 * (1e6 - 1) * rho)) ** 0.5
    assert var_bounds(10**6, p, alpha, rho) == pytest.approx((2e5 - sd / 3, 2e5 + 3 * sd), abs=1)
    assert es_bounds(10**6, p, alpha, rho)[1] == pytest.approx(2e5 + 3 * sd, abs=1e-3)


@given(st.integers(1, 5000), st.floats(0, 1), st.floats(0.01, 0.999), st.floats(0, 1))
def test_the_beta_binomial_lies_inside_the_bounds_and_those_inside_the_wider(size, p, alpha, rho):
    for measure, bounds in ((beta_binomial_var, var_bounds), (beta_binomial_es, es_bounds)):
        (low, high), (lowest, highest) = bounds(size, p, alpha, rho), bounds(size, p, alpha)
        assert lowest <= low <= high <= highest
        assert low - 1e-6 <= measure(size, p, alpha, rho) <= high + 1e-6


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((11, 0.5, 0.9, -0.5), "must lie between -0.0909091 and 1"),
        ((11, 0.5, 0.9, 1.2), "must lie between -0.0909091 and 1"),
        ((11, 0.5, 0.9, np.nan), "must lie between"),
        ((11, 5, 0.9), "percentage"),
        ((11, 0.5, 1), "strictly between"),
        ((0, 0.5, 0.9), "obligors"),
    ],
)
def test_the_impossible_is_refused(arguments, expected):
    for bounds in (var_bounds, es_bounds):
        with pytest.raises(ValueError, match=expected):
            bounds(*arguments)
