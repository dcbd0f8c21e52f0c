"""The most prudent PDs, against published values, quadrature and simulation."""

import numpy as np
import pytest
from scipy import integrate, stats

from creditsim_tasks import irb

GRADES = [100, 400, 300]


@pytest.mark.parametrize(
    ("confidence", "best", "worst"),
    [
        (0.5, 0.15, 0.37),
        (0.75, 0.40, 0.92),
        (0.9, 0.86, 1.89),
        (0.95, 1.31, 2.78),
        (0.99, 2.65, 5.30),
        (0.999, 5.29, 9.84),
    ],
)
def test_the_bounds_are_those_of_pluto_and_tasches_table_7(confidence, best, worst):
    percent = 100 * irb.most_prudent_pd(GRADES, [0, 0, 0], confidence, asset_correlation=0.12)
    assert percent[[0, 2]] == pytest.approx([best, worst], abs=0.01)


def test_independent_defaults_give_the_exact_binomial_bound_of_each_pool():
    pools = [(3, 800), (3, 700), (1, 300)]
    exact = [stats.binomtest(*pool, alternative="less").proportion_ci(0.9).high for pool in pools]
    assert irb.most_prudent_pd(GRADES, [0, 2, 1], 0.9) == pytest.approx(exact)
    assert irb.most_prudent_pd(GRADES, [0, 2, 1], 0.9, 1e-12) == pytest.approx(exact)


@pytest.mark.parametrize("rho", [0.001, 0.12, 0.9])
@pytest.mark.parametrize(("obligors", "defaults"), [(1, 0), (40, 39), (800, 3), (10**7, 5000)])
def test_so_few_defaults_have_the_stated_chance_at_the_bound(obligors, defaults, rho):
    [bound] = irb.most_prudent_pd([obligors], [defaults], 0.99, rho)
    factor = np.linspace(-8, 8, 64_001)
    pd = stats.norm.cdf((stats.norm.ppf(bound) - rho**0.5 * factor) / (1 - rho) ** 0.5)
    so_few = stats.binom.cdf(defaults, obligors, pd) * stats.norm.pdf(factor)
    assert integrate.trapezoid(so_few, factor) == pytest.approx(0.01, rel=1e-5)


def test_simulated_obligors_at_the_bound_default_so_seldom_in_a_tenth_of_the_years():
    rng = np.random.default_rng(0)
    years = 40_000
    bounds = irb.most_prudent_pd([30, 50, 20], [0, 1, 2], 0.9, asset_correlation=0.2)
    assets = 0.2**0.5 * rng.normal(size=(years, 1)) + 0.8**0.5 * rng.normal(size=(years, 100))
    for bound, pooled, seen in zip(bounds, [100, 70, 20], [3, 3, 2], strict=True):
        defaults = (assets[:, :pooled] < stats.norm.ppf(bound)).sum(axis=1)
        assert (defaults <= seen).mean() == pytest.approx(0.1, abs=3 * (0.09 / years) ** 0.5)


@pytest.mark.parametrize("rho", [0, 0.12])
def test_an_empty_grade_takes_the_bound_of_the_worse_ones(rho):
    found = irb.most_prudent_pd([0, 50, 2, 0], [0, 0, 2, 0], 0.9, rho)
    assert found[0] == found[1] < 1
    assert found[2:].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (([10, 10], [0], 0.9), "one number for every grade"),
        (([10], [11], 0.9), "defaults ≤ obligors"),
        (([10], [0.5], 0.9), "whole numbers"),
        (([-1], [0], 0.9), "obligors must be a finite number"),
        (([10], [0], 90), "write 0.9"),
        (([10], [0], 1), "confidence must lie strictly"),
        (([10], [0], 0.9, 1), "below 1"),
        (([10, 10], [0, 0], 0.9, [0.1, 0.2]), "one number for all"),
        (([10], [0], 0.9, "corporate"), "asset_correlation must be one number"),
        (([10], [0], [0.5, 0.9]), "confidence must be one number"),
    ],
)
def test_bad_arguments(arguments, said):
    with pytest.raises(ValueError, match=said):
        irb.most_prudent_pd(*arguments)
