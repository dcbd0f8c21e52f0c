"""Importance, effects and overfitting, on a synthetic book with a known truth."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import creditsim
from block_books import loans, log_odds, spec
from helpers import run_here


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
