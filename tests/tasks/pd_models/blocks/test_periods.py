"""What the periods show, and the bank's own scale."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import creditsim
from creditsim_tasks import irb, portfolio
from helpers import run_here
from panels import SCALE, panel_frame, walk_spec

RATED = {"current": {"column": "rating"}, "truth": {"column": "true_pd"}}
GRADE_PDS = {name: grade["pd"] for name, grade in SCALE.items()}


def from_2013(frame):
    return frame[frame["snapshot"] > "2013"].assign(period=frame["snapshot"].str[:4])


def view(run, name, model):
    return run.sql(f"from {name} where model = '{model}'").to_pandas()


def test_each_period_has_its_rates_tests_and_capital():
    frame = panel_frame(1500, bad_years=[2014])
    run = run_here(walk_spec(frame, capital={"asset_correlation": 0.2}))
    rng = np.random.default_rng(0)
    rows = view(run, "periods", "truth").itertuples()
    for row, (_, own) in zip(rows, from_2013(frame).groupby("period"), strict=True):
        pds, bad = own["true_pd"].to_numpy(), own["bad"].sum()
        assert (row.loans, row.defaults) == (1500, bad)
        assert row.mean_pd == pytest.approx(pds.mean())
        assert row.k == pytest.approx(irb.capital_requirement(pds, 0.45).mean())
        assert row.jeffreys_p == pytest.approx(
            stats.beta.cdf(pds.mean(), bad + 0.5, 1500.5 - bad), abs=1e-5
        )
        assets = 0.2**0.5 * rng.standard_normal((4000, 1)) + 0.8**0.5 * rng.standard_normal(
            (4000, 1500)
        )
        simulated = np.mean((assets < stats.norm.ppf(pds)).sum(axis=1) >= bad)
        assert row.vasicek_p == pytest.approx(simulated, abs=0.02)
        assert row.psi < 0.03
    said = " ".join(run.cautions())
    assert "too low in 2014 for logit, truth" in said
    assert "bad years can explain that" in said
    assert "Calibrate them" not in said
    assert "The worst period was 2014" in run.report().read_text()


def test_pds_that_are_always_too_low_or_too_high_are_named():
    frame = panel_frame(1500, 10)
    frame = frame.assign(low=frame["true_pd"] / 3, high=frame["true_pd"] ** 0.5)
    models = {name: {"column": name} for name in ("true_pd", "low", "high")}
    said = run_here(walk_spec(frame, models=models)).cautions()
    [overall] = [one for one in said if "fail calibration" in one]
    assert re.search(r"low \(6\d% too low.*high \(\d+% too high, too flat\)", overall)
    assert any("Even under one factor" in one and one.endswith("for low.") for one in said)
    assert not any("true_pd" in one for one in said)


def test_the_psi_sees_a_book_that_gets_riskier():
    frame = panel_frame(1500)
    frame.loc[frame["snapshot"] > "2016", "true_pd"] **= 0.7
    psi = view(run_here(walk_spec(frame)), "periods", "truth")["psi"]
    assert psi[0] == 0
    assert psi[3] > 0.5 > 0.03 > psi[2]


@pytest.mark.parametrize("months", [12, 3])
@pytest.mark.usefixtures("coarse_loss_grid")
def test_each_period_is_a_portfolio_with_each_obligor_once(months):
    frame = panel_frame(months=months)
    run = run_here(walk_spec(frame, 2, losses={"exposure": "ead", "alpha": 0.99}))
    books = from_2013(frame).drop_duplicates(["firm", "period"]).groupby("period")
    rows = view(run, "book_losses", "truth").itertuples()
    for row, (period, own) in zip(rows, books, strict=True):
        assert (row.period, row.loans, row.exposure) == (period, len(own), own["ead"].sum())
        var = portfolio.loss_var(own["true_pd"], own["ead"], 0.45, 0.99, "other_retail")
        assert row.var == pytest.approx(var, rel=1e-3)


def test_ratings_take_their_pds_from_the_master_scale():
    frame = panel_frame()
    capital = {"master_scale": dict(reversed(SCALE.items())), "asset_correlation": 0.1}
    run = run_here(walk_spec(frame, models=RATED, capital=capital))
    later = from_2013(frame)
    expected = later.groupby(["period", "rating"])["bad"].agg(["size", "sum"]).reset_index()
    k = irb.capital_requirement(later["rating"].map(GRADE_PDS), 0.45).mean()
    for model in RATED:
        found = view(run, "master_scale", model)
        shown = found[["period", "grade", "obligors", "defaults"]]
        assert shown.to_numpy().tolist() == expected.to_numpy().tolist()
        assert found["pd"].tolist() == found["grade"].map(GRADE_PDS).tolist()
        counts = (found["obligors"], found["defaults"], found["pd"])
        assert found["vasicek_p"].to_numpy() == pytest.approx(irb.vasicek_test(*counts, 0.1))
        assert run.samples(["capital_k_other_retail"])[0].estimate(model).value == pytest.approx(k)
    for row in view(run, "long_run_rates", "current").itertuples():
        own = expected[expected["rating"] == row.grade]
        rate = irb.long_run_default_rate(own["size"], own["sum"])
        assert (row.default_rate, row.low, row.high) == pytest.approx(rate)
    assert "The master scale" in run.report().read_text()


def test_migration_counts_the_obligors_of_both_periods():
    frame = panel_frame().sample(frac=1, random_state=0)
    run = run_here(walk_spec(frame, models=RATED, capital={"master_scale": SCALE}))
    before, now = (frame[frame["snapshot"] == f"{year}-01-01"] for year in (2014, 2015))
    both = before.merge(now, on="firm")
    matrix = pd.crosstab(both["rating_x"], both["rating_y"])
    found = view(run, "migration", "current").query("period == '2015'")
    counted = found.pivot_table("obligors", "from_grade", "to_grade", fill_value=0)
    assert counted.to_numpy().tolist() == matrix.to_numpy().tolist()
    [row] = view(run, "migration_bandwidths", "current").query("period == '2015'").itertuples()
    assert (row.upper, row.lower) == irb.migration_bandwidths(matrix)


def test_on_random_splits_the_master_scale_counts_each_loan_once():
    frame = panel_frame(years=3)
    frame["rating"] = frame["rating"].map({"A": 1, "B": 2, "C": 3})
    scale = dict(enumerate(SCALE.values(), 1))
    spec = walk_spec(frame, models=RATED | {"logit": {}}, capital={"master_scale": scale})
    run = run_here(
        spec | {"split": {}, "studies": {"main": {"replicates": 10, "resampling": "folds"}}}
    )
    expected = frame.groupby("rating")["bad"].agg(["size", "sum"]).to_numpy().tolist()
    counts = view(run, "master_scale", "current")[["obligors", "defaults"]]
    assert counts.to_numpy().tolist() == expected
    assert view(run, "master_scale", "logit")["obligors"].sum() == len(frame)
    assert not {"periods", "migration", "long_run_rates"} & set(run.views.names)
    assert "period" not in run.table("metrics").column_names
    assert "The master scale" in run.report().read_text()


@pytest.mark.parametrize(
    ("capital", "said"),
    [
        (None, "If it holds ratings, give their PDs in capital.master_scale"),
        ({"master_scale": {"A": SCALE["A"], "C": SCALE["C"]}}, "has no such grade; it has A, C"),
        ({"master_scale": {"A": SCALE["A"]}}, "the last grade must have up_to: 1"),
        ({"master_scale": SCALE | {"B": {"up_to": 0.15, "pd": 0.01}}}, "its own pd cannot be 0.01"),
        ({"master_scale": SCALE, "scale": [0.1]}, "either master_scale or scale"),
    ],
)
def test_a_scale_that_does_not_fit_is_refused(capital, said):
    with pytest.raises(creditsim.InputError, match=said):
        creditsim.plan(walk_spec(panel_frame(), models=RATED, capital=capital))


@pytest.mark.usefixtures("coarse_loss_grid")
def test_the_report_gives_a_periods_own_exposure_and_blames_no_grades_on_one_scale():
    frame = panel_frame()
    blocks = {"capital": {"master_scale": SCALE}, "losses": {"exposure": "ead"}}
    page = run_here(walk_spec(frame, **blocks)).report().read_text()
    exposure = frame.query("snapshot >= '2013'").groupby("snapshot")["ead"].sum().mean()
    assert f"whose exposure is {exposure:,.0f}." in page
    assert "takes the PDs on trust" in page
    assert "the number of grades can decide that" not in page
