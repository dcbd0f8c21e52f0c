"""The supervisory tests of a run, on PDs whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from creditsim_tasks import irb
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.pd_models.blocks.capital.validation import CalibrationTests
from helpers import loan_spec, run_here

MODELS = {name: {"column": name} for name in ("truth", "shrunk")}


@pytest.fixture(scope="module")
def frame():
    """Synthetic loans with their true PDs, and the same shrunk by 75% toward their mean."""
    rng = np.random.default_rng(0)
    truth = stats.logistic.cdf(rng.normal(-3.7, 1.2, 20_000))
    shrunk = truth.mean() + 0.25 * (truth - truth.mean())
    return pd.DataFrame(
        {"truth": truth, "shrunk": shrunk, "x": 0, "bad": rng.random(20_000) < truth}
    )


def test_shrunk_pds_fail_on_deciles_though_their_merged_scale_passes(frame):
    run = run_here(loan_spec(frame, 20, models=MODELS, capital={}))
    rejected = "select model, sum((hosmer_lemeshow_p < 0.05)::int) from validation group by 1"
    counts = dict(run.sql(rejected).to_pandas().to_numpy())
    assert counts["shrunk"] == 20
    assert counts["truth"] <= 2
    assert all(run.sql("from capital where model = 'shrunk'")["passes"].to_pylist())
    riskiest = run.sql("from calibration where model = 'shrunk' and pd_group = 10")
    assert max(riskiest["jeffreys_p"].to_pylist()) < 0.05
    [warning] = [line for line in run.cautions() if "single grade" in line]
    assert "shrunk" in warning


def test_the_groups_are_deciles_pooled_by_their_pds_alone(frame):
    run = run_here(loan_spec(frame, 1, models=MODELS, capital={}))
    loans = run.sql("from predictions where model = 'shrunk'").to_pandas()
    deciles = loans.groupby(pd.qcut(loans["pd"], 10), observed=True)
    expected = irb.hosmer_lemeshow_test(
        deciles.size(), deciles["defaulted"].sum(), deciles["pd"].mean()
    )
    [tests] = run.sql("from validation where model = 'shrunk'").to_pylist()
    assert np.log(tests["hosmer_lemeshow_p"]) == pytest.approx(np.log(expected.p_value), rel=1e-4)
    groups = run.sql("from calibration where model = 'truth'").to_pandas()
    assert groups["loans"].sum() == 4000
    assert groups["loans"][0] > 400
    assert (groups["loans"] * groups["mean_pd"]).min() >= 5


def test_a_given_scale_is_tested_on_its_own_grades_and_counts_empty_ones(frame):
    run = run_here(loan_spec(frame, 1, models=MODELS, capital={"scale": [0.001, 0.04, 0.06]}))
    grades, groups = (
        run.sql(f"from {view} where model = 'shrunk'") for view in ("grades", "calibration")
    )
    assert groups["jeffreys_p"] == grades["jeffreys_p"]
    [tests] = run.sql("from validation where model = 'shrunk'").to_pylist()
    sizes = [0, *grades["loans"].to_pylist()]
    assert tests["ecb_herfindahl"] == pytest.approx(irb.ecb_herfindahl_index(sizes))
    assert tests["herfindahl"] == pytest.approx(irb.herfindahl_index(sizes))


def test_delongs_interval_widens_with_few_defaults(frame):
    run = run_here(loan_spec(frame.head(1000), 1, models=MODELS, capital={}))
    loans = run.sql("from predictions where model = 'truth'").to_pandas()
    auc, low, _ = irb.delong_interval(loans["defaulted"], loans["pd"])
    widening = stats.t.ppf(0.975, loans["defaulted"].sum() - 1) / stats.norm.ppf(0.975)
    [tests] = run.sql("from validation where model = 'truth'").to_pylist()
    assert tests["auc_low"] == pytest.approx(auc - widening * (auc - low))


def test_a_borrowers_copied_loans_are_tested_as_one(frame):
    """With ten copies of each loan, the tests must say what they say of the loans themselves."""
    loans = frame.head(6_000).assign(year=np.arange(6_000) % 2, who=range(6_000))
    models = {"truth": {"column": "truth"}}
    scale = {"low": {"up_to": 0.04, "pd": 0.016}, "high": {"up_to": 1, "pd": 0.09}}
    split = {"date": "year", "test_from": 1, "group": "who"}
    once, copied = (
        run_here(
            loan_spec(book, 1, models=models, split=split, capital={"master_scale": scale}), out
        )
        for out, book in (("once", loans), ("copied", loans.loc[loans.index.repeat(10)]))
    )
    for view in ("validation", "calibration", "grades", "master_scale"):
        ours, theirs = (run.table(view).to_pandas().filter(regex="_p$") for run in (copied, once))
        assert ours.count().sum() >= 3
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3)


def test_a_grade_of_large_borrowers_has_its_own_design_effect():
    rng = np.random.default_rng(0)
    pds = np.repeat([0.02, 0.05, 0.1], [4_000, 400, 4_000])
    borrowers = np.arange(len(pds)).repeat(np.where(pds == 0.05, 10, 1))
    defaults = rng.random(len(pds)) < pds
    cut_offs = [0.03, 0.07]
    once = CalibrationTests(Predictions(np.arange(len(pds)), defaults, pds), None, cut_offs)
    loans = Predictions(np.arange(len(borrowers)), defaults[borrowers], pds[borrowers])
    grouped = CalibrationTests(loans, None, cut_offs, borrowers)
    ours, theirs = (one.p_values_by_grade(cut_offs)["jeffreys_p"] for one in (grouped, once))
    assert ours == pytest.approx(theirs)
    name = "hosmer_lemeshow_p"
    assert grouped.p_values()[name] == pytest.approx(once.p_values()[name], rel=0.05)
