"""Basel's capital formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from creditsim_tasks.irb import (
    capital_requirement,
    defaulted_capital_requirement,
    risk_weighted_assets,
)

CLASSES = ["other_retail", "revolving", "mortgage", "corporate"]
ANNEX_COLUMNS = {
    "corp": ("corporate", {}),
    "sme5m": ("corporate", {"turnover": 5}),
    "mortgage": ("mortgage", {}),
    "other_retail": ("other_retail", {}),
    "qrre": ("revolving", {}),
}


def test_every_risk_weight_of_basel_annex_5(shared):
    published = pd.read_csv(shared / "reference/basel_risk_weights.csv")
    assert len(published) == 100
    for column, rows in published.groupby("column"):
        kind, rest = column.split("_lgd")
        name, options = ANNEX_COLUMNS[kind]
        k = capital_requirement(rows["pd_pct"] / 100, int(rest[:2]) / 100, name, **options)
        np.testing.assert_allclose(100 * risk_weighted_assets(k), rows["rw_pct"], atol=0.01)


@pytest.mark.parametrize(("name", "weight"), [("corporate", 14.44), ("mortgage", 4.15)])
def test_two_published_risk_weights(name, weight):
    # Basel II (June 2006), Annex 5: PD 0.03%, LGD 45%.
    assert 1250 * capital_requirement(0.0003, 0.45, name) == pytest.approx(weight, abs=0.01)


def test_k_is_the_simulated_unexpected_loss_of_one_factor():
    from scipy.stats import norm

    factor = np.random.default_rng(0).standard_normal(2_000_000)
    losses = 0.3 * norm.cdf((norm.ppf(0.02) + 0.04**0.5 * factor) / 0.96**0.5)
    expected = np.quantile(losses, 0.999) - losses.mean()
    assert capital_requirement(0.02, 0.3, "revolving") == pytest.approx(expected, rel=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CLASSES)
def test_extreme_pds_give_sane_capital(name):
    assert list(capital_requirement([0, 1], 0.45, name, maturity=5)) == [0, 0]
    for maturity in (1, 2.5):
        k = capital_requirement(np.geomspace(1e-12, 0.05, 500), 0.45, name, maturity=maturity)
        assert (np.diff(k) > 0).all()
        assert k[0] >= 0


@given(st.floats(0, 1), st.floats(0, 1))
def test_floors(pd, lgd):
    floors = {"mortgage": (0.0005, 0.05), "revolving": (0.001, 0.5), "other_retail": (0.0005, 0.3)}
    for name, (least_pd, least_lgd) in floors.items():
        expected = capital_requirement(max(pd, least_pd), max(lgd, least_lgd), name)
        assert capital_requirement(pd, lgd, name, floors=True) == expected
    transactor = capital_requirement(0, 0.6, "revolving", floors=True, transactor=True)
    assert transactor == capital_requirement(0.0005, 0.6, "revolving")


def test_maturity_and_turnover_are_held_within_basels_range():
    k = capital_requirement(0.01, 0.45, "corporate", maturity=[0.2, 1, 2.5, 5, 30])
    assert k[0] == k[1] < k[2] < k[3] == k[4]
    assert (k[3] - k[2]) / 2.5 == pytest.approx((k[2] - k[1]) / 1.5)
    small = capital_requirement(0.01, 0.45, "corporate", turnover=[1, 5, 50, 900])
    assert small[0] == small[1] < small[2] == small[3] == k[2]


def test_defaulted_exposures():
    assert defaulted_capital_requirement([0.6, 0.3], 0.4) == pytest.approx([0.2, 0])
    mixed = capital_requirement([0.02, 1], 0.6, elbe=0.4)
    assert mixed == pytest.approx([capital_requirement(0.02, 0.6), 0.2])
    assert risk_weighted_assets(0.2, 1000) == 2500


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((5, 0.45), "pd must lie between 0 and 1; got 5. If that is a percentage, write 0.05"),
        ((0.05, 45), "lgd must lie between"),
        (([0.1, np.nan], 0.45), "finite"),
        ((-0.1, 0.45), "0 or more"),
        ((0.1, 0.45, "mortage"), "Did you mean 'mortgage'"),
    ],
)
def test_bad_arguments(arguments, expected):
    with pytest.raises(ValueError, match=expected):
        capital_requirement(*arguments)
