"""Tests and estimates for defaults that are correlated, against published values and simulation."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from creditsim_tasks import irb, portfolio


def histories(count, years, obligors, pd, rho, persistence, seed=0):
    rng = np.random.default_rng(seed)
    lags = np.abs(np.subtract.outer(range(years), range(years)))
    factor = rng.multivariate_normal(np.zeros(years), persistence**lags, count)
    return rng.binomial(
        obligors, stats.norm.cdf((stats.norm.ppf(pd) - rho**0.5 * factor) / (1 - rho) ** 0.5)
    )


def test_the_critical_counts_are_those_of_the_basel_committees_working_paper_14():
    counts = np.arange(100)
    p_values = irb.vasicek_test(1000, counts[:, None], 0.01, [0, 0.05, 0.1, 0.15, 0.2])
    assert (p_values < 0.01).argmax(axis=0).tolist() == [19, 35, 49, 63, 77]


def test_its_limits_are_the_binomial_test_and_vasiceks_distribution():
    assert irb.vasicek_test(400, 9, 0.01, 0) == pytest.approx(stats.binom.sf(8, 400, 0.01))
    tail = stats.norm.sf((0.85**0.5 * stats.norm.ppf(0.05) - stats.norm.ppf(0.01)) / 0.15**0.5)
    assert irb.vasicek_test(1e7, 5e5, 0.01, 0.15) == pytest.approx(tail, rel=2e-3)
    assert irb.vasicek_test(10, [0, 1, 10], [0.1, 0, 1], 0.2) == pytest.approx([1, 0, 1])


def test_several_years_hold_their_level_only_with_the_allowance_for_persistence():
    counts = histories(600, 10, 5000, 0.02, 0.05, persistence=0.5)

    def rejected(pd, **options):
        return np.mean(
            [irb.multi_year_test(5000, one, pd, **options).p_value < 0.05 for one in counts]
        )

    assert rejected(0.02) < 0.065
    assert rejected(0.02, persistence=0) > 0.1
    assert rejected(0.01) > 0.55
    _, low, high = np.array([irb.long_run_default_rate(5000, one) for one in counts]).T
    assert 0.92 < np.mean((low < 0.02) & (high > 0.02)) < 0.98


def test_with_independent_years_it_is_the_t_interval_of_the_log_odds():
    rates = np.array([12, 9, 31, 24, 15]) / 1000
    mean = rates.mean()
    margin = stats.t.ppf(0.975, 4) * stats.sem(rates) / (mean * (1 - mean))
    odds = mean / (1 - mean) * np.exp([0, -margin, margin])
    found = irb.long_run_default_rate(1000, 1000 * rates, persistence=0)
    assert found == pytest.approx(odds / (1 + odds))
    assert irb.long_run_default_rate(100, [0, 0, 0]) == pytest.approx(
        (0, 0, 1 - 0.025 ** (1 / 300))
    )
    assert irb.multi_year_test(100, [0, 0, 0], 0.01).p_value == 1


def test_bandwidths_by_hand():
    # Downgrades: 15 + 2 × 5 + 20 of 2 × 20 + 1 × 20. Upgrades: 10 + 2 × 4 + 6 of 1 × 10 + 2 × 10.
    assert irb.migration_bandwidths([[80, 15, 5], [10, 70, 20], [4, 6, 40]]) == (45 / 60, 24 / 30)
    assert np.isnan(irb.migration_bandwidths(np.eye(3))).all()


@pytest.mark.parametrize("obligors", [200, 20_000])
def test_the_asset_correlation_maximises_the_likelihood(obligors):
    [counts] = histories(1, 8, obligors, 0.03, 0.15, persistence=0)
    factor = np.linspace(-8, 8, 8001)[:, None]

    def deviance(values):
        pds = stats.norm.cdf(values[0] + values[1] * factor)
        density = stats.binom.pmf(counts, obligors, pds) * stats.norm.pdf(factor)
        return -np.log(integrate.simpson(density, x=factor[:, 0], axis=0)).sum()

    slope = optimize.minimize(deviance, [-2, 0.3], method="Nelder-Mead").x[1]
    found = portfolio.asset_correlation_from_counts(obligors, counts)
    assert found.asset_correlation == pytest.approx(slope**2 / (1 + slope**2), abs=2e-4)
    assert found.low < 0.15 < found.high


def test_a_default_correlation_is_not_silently_taken_for_an_asset_correlation():
    moments = portfolio.moments_from_counts([400, 450, 500], [4, 19, 9])
    with pytest.warns(UserWarning, match="the correlation between defaults"):
        too_low = portfolio.loss_var(moments.pd, np.ones(1000), 1, 0.999, moments.rho)
    with pytest.warns(UserWarning, match="the correlation between defaults"):
        irb.vasicek_test(100, 5, 0.02, moments.rho)
    asset = moments.asset_correlation()
    assert portfolio.loss_var(moments.pd, np.ones(1000), 1, 0.999, asset) > 1.5 * too_low
    both = stats.multivariate_normal(cov=[[1, asset], [asset, 1]]).cdf(
        [stats.norm.ppf(moments.pd)] * 2
    )
    assert (both - moments.pd**2) / (moments.pd * (1 - moments.pd)) == pytest.approx(
        moments.rho, rel=1e-3
    )
