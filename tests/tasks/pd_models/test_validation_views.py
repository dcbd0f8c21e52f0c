"""Explanations, stability, segments and drift, on synthetic books with a known truth."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from sklearn.metrics import roc_auc_score

import creditsim
from creditsim_tasks import irb
from helpers import run_here, saved

KERNEL = {"backend": "kernel", "n_estimators": 60, "max_depth": 3, "learning_rate": 0.1}


def log_odds(frame):
    return frame["debt"] - 0.6 * frame["income"] + (frame["job"] == "none") - 2


def loans(rows=6000):
    """`region` is no feature, and the loans of the south are riskier than the features say."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((rows, 4)), columns=["n1", "debt", "n2", "income"])
    frame["job"] = rng.choice(["none", "clerk", "cook"], rows)
    frame["region"] = rng.choice(["north", "south", "isle", None], rows, p=[0.6, 0.3, 0.005, 0.095])
    risk = log_odds(frame) + (frame["region"] == "south")
    return frame.assign(bad=(rng.logistic(size=rows) < risk).astype(int))


def spec(frame, replicates=10, **others):
    frame.to_csv("loans.csv", index=False)
    return {
        "task": "pd_models",
        "data": {"path": "loans.csv", "target": "bad", "drop": "region"},
        "models": {"logit": {}, "xgboost": KERNEL},
        "studies": {"s": {"replicates": replicates}},
        **others,
    }


def test_importance_finds_the_drivers_and_not_the_noise():
    frame = loans()
    plain = run_here(spec(frame))
    explained = spec(frame, explain={})
    assert creditsim.plan(explained, "run", progress=False)["to_run"].to_pylist() == [10, 10]
    run = run_here(explained)
    assert run.summary() == plain.summary()
    assert len(run.table("importance")) == 2 * 10 * 5
    summary = run.table("importance_summary").to_pandas()
    for _, own in summary.groupby("model"):
        assert set(own["feature"][own["low"] > 0]) == {"debt", "income", "job"}
        assert own.set_index("feature")["mean"].idxmax() == "debt"
    shuffled = frame.assign(debt=np.random.default_rng(1).permutation(frame["debt"]))
    truth = np.subtract(*(roc_auc_score(frame["bad"], log_odds(one)) for one in (frame, shuffled)))
    [debt] = summary.query("model == 'logit' and feature == 'debt'")["mean"]
    assert debt == pytest.approx(truth, abs=0.02)

    effects = run.table("effects").to_pandas().query("model == 'logit'")
    for row in effects.query("feature in ('debt', 'job')").itertuples():
        alike = frame.assign(**{row.feature: row.label if row.feature == "job" else row.value})
        true_pd = 1 / (1 + np.exp(-log_odds(alike) - (frame["region"] == "south")))
        assert row.low < true_pd.mean() < row.high < row.low + 0.15
    assert set(effects.query("feature == 'job'")["label"]) == {"none", "clerk", "cook"}

    fits = run.sql(
        "from overfitting join (from metrics where metric = 'auc') using (model, replicate)"
    )
    assert fits["test_auc"].to_pylist() == pytest.approx(fits["value"].to_pylist())
    gap = "select avg(train_auc - test_auc) from overfitting group by model order by model"
    logit, boosted = run.sql(gap)[0].to_pylist()
    assert abs(logit) < 0.015 < boosted
    agreement = run.table("importance_agreement").to_pandas()
    assert len(agreement) == 3
    assert agreement["rank_correlation"].between(0.8, 1).all()
    assert "relies most on debt" in run.report().read_text()


def test_an_explanation_reuses_the_choice_of_a_search_made_once():
    models = {"cart": {"tune": {"max_depth": [1, 4]}}}
    run = run_here(spec(loans(1500), 3, models=models, tuning="once", explain={"replicates": 2}))
    assert run.counts()["done"] == 1 + 3 + 2
    fits = run.sql("from overfitting join (from metrics where metric = 'auc') using (replicate)")
    assert fits["test_auc"].to_pylist() == pytest.approx(fits["value"].to_pylist())


def test_stability_is_the_share_of_pairs_of_refits_that_differ():
    run = run_here(spec(loans(600), 6))
    rows = run.table("predictions").to_pandas()
    rows["grade"] = np.searchsorted(np.float32(irb.TEN_GRADES), rows["pd"])
    for model, own in rows.groupby("model"):
        shares = [
            np.mean([first != second for first, second in combinations(grades, 2)])
            for _, grades in own.groupby("data_row")["grade"]
            if len(grades) > 1
        ]
        [found] = run.sql(f"from stability where model = '{model}'").to_pylist()
        assert (found["loans"], found["changed_grade"]) == pytest.approx(
            (len(shares), np.mean(shares))
        )
    assert "Stability" not in run.report().read_text()


def test_segments_need_no_refit_and_find_the_level_that_differs():
    frame = loans()
    run_here(spec(frame))
    segmented = spec(frame, segments=["region", "job"], stability={}, decisions={})
    assert creditsim.plan(segmented, "run", progress=False)["to_run"].to_pylist() == [0, 0]
    run = run_here(segmented)
    view = run.table("segments").to_pandas()
    south = view.query("level == 'south' and model == 'xgboost'").set_index("metric")
    own = frame["region"] == "south"
    assert list(south.loc["auc", ["loans", "defaults"]]) == [own.sum(), frame["bad"][own].sum()]
    rows = run.table("predictions").to_pandas()
    rows = rows[own.to_numpy()[rows["data_row"] - 1]]

    def mean(measure, model="xgboost"):
        parts = rows[rows["model"] == model].groupby("replicate")
        return np.mean([measure(part["defaulted"], part["pd"].astype(float)) for _, part in parts])

    expected = {
        "auc": mean(roc_auc_score),
        "auc_gain": mean(roc_auc_score) - mean(roc_auc_score, "logit"),
        "calibration_gap": mean(lambda bad, pds: (pds - bad).mean()),
        "fpr_20": mean(lambda bad, pds: (pds[~bad] > 0.2).mean()),
    }
    assert south["mean"][list(expected)].to_dict() == pytest.approx(expected)
    gaps = view.query("metric == 'calibration_gap' and p_holm < 0.05")
    assert "south" in set(gaps["level"])
    assert set(gaps["segment"]) == {"region"}
    isle = view.query("level == 'isle'")
    assert set(isle["status"]) == {"too small"}
    assert isle[["low", "p_value"]].isna().all(axis=None)
    assert "(missing)" in set(view["level"])
    page = run.report().read_text()
    assert all(f">{title}</h2>" in page for title in ("Segments", "Stability", "Cut-offs"))


def test_a_segment_with_a_level_for_each_loan_is_refused(refused):
    assert "'debt' has 600 levels" in refused("run", saved(spec(loans(600), segments="debt")))


def test_drift_is_found_where_it_is_and_overfitting_is_not_taken_for_it():
    frame = loans().assign(opened=["2018-06-30", "2019-06-30"] * 3000)
    frame.loc[1::2, "n1"] += 0.3
    frame.loc[1::2, "income"] += 1
    models = {"logit": {}, "random_forest": {"features": ["debt", "n2"], "n_estimators": 20}}
    split = {"date": "opened", "test_from": "2019-01-01"}
    others = {"stability": {}, "segments": "region", "explain": {}}
    run = run_here(spec(frame, 3, models=models, split=split, **others))
    view = run.table("psi").to_pandas().set_index("name")
    assert set(view.index[view["p_holm"] < 0.05]) == {"n1", "income", "logit"}
    # A shift of d standard deviations has a PSI of d², less what ten bins lose.
    assert view["psi"]["income"] == pytest.approx(0.92, abs=0.12)
    assert "differ significantly from the earlier ones in income, n1" in run.report().read_text()


def test_the_index_and_its_p_value():
    index, p = irb.population_stability_index([50, 30, 20, 0], [80, 60, 60, 0])
    assert index == pytest.approx(0.1 * np.log(0.5 / 0.4) + 0.1 * np.log(0.3 / 0.2))
    assert p == pytest.approx(chi2.sf(index / (1 / 100 + 1 / 200), 2))
    assert np.isfinite(irb.population_stability_index([50, 0], [40, 10])).all()
    rng = np.random.default_rng(0)
    draws = zip(*(rng.multinomial(n, [0.1] * 10, 4000) for n in (300, 900)), strict=True)
    rejected = np.mean([irb.population_stability_index(*pair).p_value < 0.05 for pair in draws])
    assert 0.035 < rejected < 0.07
    for wrong in (([0.5, 0.5], [0.4, 0.6]), ([5, 5], [5]), ([5, -1], [5, 5])):
        with pytest.raises(ValueError, match="expected"):
            irb.population_stability_index(*wrong)
