"""The beta-binomial law of defaults, and its moments."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from creditsim_tasks import portfolio
from creditsim_tasks.portfolio import Moments


@pytest.mark.parametrize(
    ("alpha", "var", "es"), [(0.9, 45.57, 53.61), (0.95, 51.85, 58.79), (0.99, 63.27, 68.35)]
)
def test_the_papers_logit_portfolio(alpha, var, es):
    # Tables 4 and 5 of Fadda, Luciano and Semeraro (2024) average 50 fits, and lie within 0.1.
    p, rho = Moments.from_beta(2.44, 6.80)
    assert portfolio.beta_binomial_var(6000, p, alpha, rho) / 60 == pytest.approx(var, abs=0.005)
    assert portfolio.beta_binomial_es(6000, p, alpha, rho) / 60 == pytest.approx(es, abs=0.005)


@given(st.integers(1, 400), st.floats(0.001, 0.9), st.floats(0.001, 0.95), st.floats(0.511, 0.999))
def test_against_scipy_and_the_papers_definition(size, p, rho, alpha):
    law, s = stats.betabinom(size, *Moments(p, rho).beta_parameters()), np.arange(size + 1)
    pmf = law.pmf(s)
    assert portfolio.beta_binomial_pmf(size, p, rho) == pytest.approx(pmf, abs=1e-10)
    var = np.argmax(pmf.cumsum() >= alpha - 1e-11)
    es = (s[var:] @ pmf[var:] + var * (1 - alpha - pmf[var:].sum())) / (1 - alpha)
    assert portfolio.beta_binomial_var(size, p, alpha, rho) == var
    assert portfolio.beta_binomial_es(size, p, alpha, rho) == pytest.approx(es, rel=1e-6)


@pytest.mark.parametrize("rho", [0, 1e-13, 1e-4, 0.3, 0.999])
def test_a_million_obligors_keep_their_moments(rho):
    size, p, s = 10**6, 0.02, np.arange(10**6 + 1.0)
    pmf = portfolio.beta_binomial_pmf(size, p, rho)
    assert s @ pmf == pytest.approx(size * p, rel=1e-8)
    assert (s - size * p) ** 2 @ pmf == pytest.approx(
        size * p * (1 - p) * (1 + (size - 1) * rho), rel=1e-8
    )
    if rho == 0:
        assert portfolio.beta_binomial_var(size, p, 0.999, 0) == stats.binom.ppf(0.999, size, p)


def test_a_level_that_is_met_exactly():
    assert portfolio.beta_binomial_var(50, 0.1, 0.9, 1) == 0
    assert portfolio.beta_binomial_es(50, 0.1, 0.9, 1) == pytest.approx(50)


@pytest.mark.parametrize("rho", [0, 0.1])
def test_simulation_agrees_within_its_own_error(rho):
    arguments = 200_000, 0.2, 0.95, rho
    runs = np.array(
        [portfolio.simulate_risk(*arguments, portfolios=5000, seed=n) for n in range(150)]
    )
    for column, exact in ((0, portfolio.beta_binomial_var), (2, portfolio.beta_binomial_es)):
        z = (runs[:, column] - exact(*arguments)) / runs[:, column + 1]
        assert abs(z.mean()) < 0.3
        assert 0.8 < z.std() < 1.25
    assert tuple(runs[3]) == portfolio.simulate_risk(*arguments, portfolios=5000, seed=3)


def test_moments_of_pds():
    pds = np.random.default_rng(0).beta(2, 7, 400_000)
    assert portfolio.moments_from_pds(pds).beta_parameters() == pytest.approx((2, 7), rel=0.01)
    assert portfolio.moments_from_pds([0.1] * 7).rho == 0
    assert portfolio.moments_from_pds([0, 1]) == (0.5, 1)


@pytest.mark.parametrize("method", ["moments", "likelihood"])
def test_yearly_counts_give_back_the_truth(method):
    defaults = portfolio.sample_defaults(60, 0.05, 0.04, portfolios=20_000, seed=1)
    found = portfolio.moments_from_counts(60, defaults, method)
    assert found == pytest.approx((0.05, 0.04), rel=0.05)


def test_counts_that_vary_too_little_have_no_positive_correlation():
    assert portfolio.moments_from_counts(100, [5, 5, 5]).rho == pytest.approx(-1 / 99)
    assert portfolio.moments_from_counts(100, [5, 5, 5], "likelihood") == pytest.approx(
        (0.05, 0), abs=1e-9
    )


@pytest.mark.parametrize("rating", ["BB", "B", "CCC"])
def test_the_likelihood_estimate_on_sp_defaults_matches_scipy(shared, rating):
    years = pd.read_csv(shared / "data/sp_defaults.csv")
    counts, bad = years[f"{rating}obligors"], years[f"{rating}defaults"]
    best = optimize.minimize(
        lambda logs: -stats.betabinom.logpmf(bad, counts, *np.exp(logs)).sum(),
        [1, 3],
        method="Nelder-Mead",
        options={"xatol": 1e-7},
    )
    found = portfolio.moments_from_counts(counts, bad, "likelihood")
    assert found == pytest.approx(Moments.from_beta(*np.exp(best.x)), rel=1e-4)
