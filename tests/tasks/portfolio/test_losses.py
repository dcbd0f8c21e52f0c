"""Losses in money, against enumeration, recursion, simulation and Basel's formula."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.special import ndtr, ndtri
from scipy.stats import binom, norm

from creditsim_tasks import irb, portfolio
from creditsim_tasks.portfolio import es_contributions, loss_es, loss_risk, loss_var, losses


def given(pd, rho, factor):
    return ndtr((ndtri(pd) - np.sqrt(rho) * factor) / np.sqrt(1 - rho))


def over_the_factor(function):
    return quad_vec(lambda z: norm.pdf(z) * function(z), -9, 9, epsabs=1e-11, norm="max")[0]


def tail_of(values, chances, alpha):
    """VaR, and each outcome's weight in the worst 1 − alpha."""
    order = np.argsort(values)
    var = values[order][np.searchsorted(chances[order].cumsum(), alpha - 1e-12)]
    above, at = values > var + 1e-9, np.abs(values - var) <= 1e-9
    return var, chances * (above + at * (1 - alpha - chances[above].sum()) / chances[at].sum())


def enumerated(pd, at_stake, rho, alpha):
    patterns = np.array(list(product([0, 1], repeat=len(pd))))

    def chances(factor):
        pds = given(pd, rho, factor)
        return np.where(patterns, pds, 1 - pds).prod(axis=1)

    var, weights = tail_of(patterns @ at_stake, over_the_factor(chances), alpha)
    return var, weights @ patterns * at_stake / (1 - alpha)


def lumpy(loans, seed=0, level=0.03):
    """Three loans are a sixth of the exposure."""
    rng = np.random.default_rng(seed)
    ead = rng.lognormal(10, 1, loans)
    ead[:3] = ead[3:].sum() / 15 * np.array([0.8, 1, 1.2])
    return (level * rng.lognormal(-0.5, 1, loans)).clip(max=0.9), ead, rng.uniform(0.2, 0.7, loans)


@pytest.mark.parametrize("seed", range(8))
def test_tiny_books_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    loans = rng.integers(1, 9)
    pd, rho = rng.uniform(0, [[0.6], [0.8]], (2, loans))
    ead = rng.integers(1, 6, loans) * 10.0 if seed % 2 else rng.lognormal(3, 1, loans)
    alpha = rng.choice([0.5, 0.9, 0.99, 0.999])
    var, parts = enumerated(pd, 0.4 * ead, rho, alpha)
    assert loss_var(pd, ead, 0.4, alpha, rho) == pytest.approx(var)
    assert loss_es(pd, ead, 0.4, alpha, rho) == pytest.approx(parts.sum(), rel=1e-6)
    assert es_contributions(pd, ead, 0.4, alpha, rho) == pytest.approx(parts, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_transform_against_enumeration(seed, monkeypatch):
    pd, ead, lgd = lumpy(20, seed, level=0.02 + 0.05 * seed)
    arguments = (pd, ead, lgd, [0.95, 0.999][seed % 2], [0.0, 0.15, 0.5][seed % 3])
    found = loss_risk(*arguments)
    parts = es_contributions(*arguments)
    monkeypatch.setattr(losses, "_MAX_ENUMERATED", 20)
    exact = loss_risk(*arguments)
    assert abs(found.var - exact.var) <= 2 * found.var_error < 0.01 * exact.var
    assert abs(found.es - exact.es) <= 2 * found.es_error < 0.002 * exact.es
    assert parts == pytest.approx(es_contributions(*arguments), abs=0.002 * exact.es)


@pytest.mark.parametrize(("level", "rho"), [(0.002, 0.2), (0.03, 0.0), (0.03, 0.12), (0.3, 0.6)])
@pytest.mark.parametrize("blur", [0, 1e-7], ids=["whole units", "any amounts"])
def test_a_lumpy_book_against_recursion_in_whole_units(level, rho, blur):
    pd, ead, _ = lumpy(150, level=level)
    units = np.ceil(ead / 10_000).astype(int)

    def law(factor):
        chances = np.append(1.0, np.zeros(units.sum()))
        for chance, size in zip(given(pd, rho, factor), units, strict=True):
            chances = (1 - chance) * chances + chance * np.roll(chances, size)
        return chances

    factors = np.linspace(-8, 8, 161)
    chances = np.average([law(one) for one in factors], axis=0, weights=norm.pdf(factors))
    values = np.arange(len(chances), dtype=float)
    var, weights = tail_of(values, chances, 0.99)
    found = loss_risk(pd, units * (1 + blur * np.arange(150) / 150), 1, 0.99, rho)
    assert found.var == pytest.approx(var, rel=0.006 if blur else 1e-9)
    assert found.es == pytest.approx(weights @ values / 0.01, rel=5e-4 if blur else 2e-5)


def test_a_lumpy_book_against_simulation():
    pd, ead, lgd = lumpy(300)
    rng = np.random.default_rng(1)
    factor = rng.standard_normal((100_000, 1))
    defaults = np.sqrt(0.15) * factor + np.sqrt(0.85) * rng.standard_normal(
        (100_000, 300), "f"
    ) < ndtri(pd)
    totals = defaults @ (ead * lgd)
    found = loss_risk(pd, ead, lgd, 0.98, "mortgage")
    assert (totals > found.var).mean() == pytest.approx(0.02, abs=3 * np.sqrt(0.02 / 100_000))
    excess = (totals - found.var).clip(min=0) / 0.02
    assert found.es == pytest.approx(found.var + excess.mean(), abs=3 * excess.std() / 316)
    parts = es_contributions(pd, ead, lgd, 0.98, "mortgage")
    assert parts.sum() == pytest.approx(found.es)
    chance = parts / (ead * lgd)
    worst = defaults[np.argsort(totals)[-2000:]].mean(axis=0)
    scores = (worst - chance) / np.sqrt(chance * (1 - chance) / 2000)
    assert np.abs(scores).max() < 4.5
    assert scores.std() < 1.15


@pytest.mark.parametrize("asset_class", ["other_retail", "revolving", "mortgage"])
def test_many_small_loans_give_basels_formula(asset_class):
    rng = np.random.default_rng(0)
    pd, ead = rng.uniform([[0.002], [1]], [[0.1], [2]], (2, 100_000))
    k = irb.capital_requirement(pd, 0.45, asset_class)
    found = loss_risk(pd, ead, 0.45, 0.999, asset_class)
    assert 1 < (found.var - found.expected_loss) / (k @ ead) < 1.001


def test_no_correlation_is_the_binomial():
    for loans in (10, 500, 200_000):
        assert loss_var(0.02, np.full(loans, 3.0), 0.5, 0.99, 0) == 1.5 * binom.ppf(
            0.99, loans, 0.02
        )


def test_certain_and_empty_loans():
    pd, ead, lgd = lumpy(40)
    padded = (
        np.append(pd, [0, 1, 0.3]),
        np.append(ead, [9e9, 100, 0]),
        np.append(lgd, [1, 0.5, 1]),
    )
    for measure in (loss_var, loss_es):
        assert measure(*padded, 0.99, 0.2) == pytest.approx(measure(pd, ead, lgd, 0.99, 0.2) + 50)
        assert measure([0, 1], [5, 7], 1, 0.99, 0.2) == 7
        assert measure([], [], [], 0.99, 0.2) == 0
    assert list(es_contributions(*padded, 0.99, 0.2)[-3:]) == [0, 50, 0]
    rare = loss_risk(1e-5, ead, lgd, 0.99, 0.2)
    assert rare.var == 0
    assert rare.es == pytest.approx(100 * rare.expected_loss, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"ead": [5, -1]}, "ead must be a finite number, 0 or more"),
        ({"pd": [2, 3]}, "pd must lie between 0 and 1; got 3. If that is a percentage"),
        ({"lgd": 45}, "lgd must lie between"),
        ({"alpha": 99}, "alpha must lie between"),
        ({"asset_correlation": 12}, "asset_correlation must lie between"),
        ({"asset_correlation": 1}, "at most 0.99"),
        ({"asset_correlation": "mortage"}, "Did you mean 'mortgage'"),
        ({"ead": [5]}, "pd has 2, ead has 1"),
        ({"pd": [[0.1], [0.2]]}, "pd must be a number or a flat list"),
    ],
)
def test_bad_arguments(changes, said):
    usual = {"pd": [0.1, 0.2], "ead": [5, 6], "lgd": 0.4, "alpha": 0.9, "asset_correlation": 0.1}
    for function in (loss_var, loss_es, es_contributions):
        with pytest.raises(ValueError, match=said):
            function(**usual | changes)


@pytest.mark.parametrize(
    ("loans", "pd", "rho"),
    [
        (8, 0.2, 0.3),
        (300, 0.02, 0.05),
        (6000, 0.22, 0.2),
        (50, 0.1, 0),
        (50, 0.1, 1),
        (400, 0.2, 0.7),
    ],
)
def test_a_shared_pd_with_equal_loans_is_the_beta_binomial(loans, pd, rho):
    found = portfolio.shared_pd_loss_risk(pd, np.full(loans, 4.0), 0.5, 0.95, rho)
    assert found.var == pytest.approx(2 * portfolio.beta_binomial_var(loans, pd, 0.95, rho))
    assert found.es == pytest.approx(2 * portfolio.beta_binomial_es(loans, pd, 0.95, rho), rel=1e-4)


def test_a_shared_pd_with_unequal_loans_against_simulation():
    _, ead, lgd = lumpy(200)
    rng = np.random.default_rng(0)
    totals = (rng.random((50_000, 200)) < rng.beta(2, 8, (50_000, 1))) @ (ead * lgd)
    found = portfolio.shared_pd_loss_risk(0.2, ead, lgd, 0.9, 1 / 11)
    assert (totals > found.var).mean() == pytest.approx(0.1, abs=0.004)
    assert found.es == pytest.approx(np.sort(totals)[-5000:].mean(), rel=0.01)


@pytest.mark.parametrize("largest", [1, 3e3, 1e5], ids=["fine-grained", "lumpy", "dominated"])
def test_a_large_books_parts_of_es_against_simulation(largest):
    """The small loans are of three kinds, so a year's defaults of each kind are one binomial."""
    counts = np.array([30_000, 15_000, 5_000, 1, 1])
    pd = np.array([0.002, 0.02, 0.1, 0.003, 0.02])
    rho = np.array([0.24, 0.12, 0.03, 0.2, 0.1])
    ead = np.array([3.1, 1.3, 0.7, largest, largest / 3])
    rng = np.random.default_rng(0)
    years, worst = 400_000, 4_000
    lost = ead * rng.binomial(counts, given(pd, rho, rng.standard_normal((years, 1))))
    in_tail = lost[np.argsort(lost.sum(axis=1))[-worst:]]
    by_loan = es_contributions(pd.repeat(counts), ead.repeat(counts), 1, 0.99, rho.repeat(counts))
    by_kind = np.bincount(np.arange(5).repeat(counts), by_loan)
    # The simulated VaR is uncertain too, which about doubles the variance.
    errors = np.sqrt(2 * in_tail.var(axis=0) / worst)
    assert (np.abs(by_kind - in_tail.mean(axis=0)) < 4 * errors).all()


@pytest.mark.parametrize("largest", [1e7, 1e8, 1e9])
def test_no_loans_part_of_es_exceeds_what_it_can_lose(largest):
    rng = np.random.default_rng(0)
    pd, ead = rng.uniform(0.01, 0.3, 300), rng.lognormal(10, 1, 300)
    pd[0], ead[0] = 0.09, largest
    book = losses.Book.gaussian(pd, ead, 1, 0.12)
    parts = book.contributions(0.99)
    assert (parts <= ead).all()
    assert parts[0] == pytest.approx(largest, rel=1e-4)
    assert parts.sum() == pytest.approx(book.es(0.99), rel=1e-12)
