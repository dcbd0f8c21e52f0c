"""Weights, incumbents with gaps or scores, and models that see only some columns."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import creditsim
from creditsim_tasks import irb
from helpers import book, run_here, saved


def population(rows, intercept=-2.0):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(book(rows, 3)[0].astype(float), columns=["debt", "income", "noise"])
    true_pd = 1 / (1 + np.exp(-intercept - frame["debt"] + 0.6 * frame["income"]))
    return frame.assign(bad=(rng.random(rows) < true_pd).astype(int)), true_pd.to_numpy()


def spec(frame, models, data=None, replicates=4, **others):
    frame.to_csv("loans.csv", index=False)
    data = {"path": "loans.csv", "target": "bad", **(data or {})}
    studies = {"s": {"replicates": replicates}}
    return {"task": "pd_models", "data": data, "models": models, "studies": studies, **others}


def first_replicate(run, model):
    query = f"from predictions where replicate = 0 and model = '{model}'"
    values = run.sql(f"select metric, value from metrics where replicate = 0 and model = '{model}'")
    return run.sql(query).to_pandas(), dict(zip(*values.to_pydict().values(), strict=True))


@pytest.fixture
def sampled():
    """Every default and one in ten good loans, with the whole book's true PDs."""
    frame, true_pd = population(40_000, -4.0)
    kept = (frame["bad"] == 1) | (np.arange(40_000) % 10 == 0)
    return frame.assign(w=np.where(frame["bad"], 1, 10))[kept], true_pd


def test_weights_restore_the_level_of_pds_and_capital(sampled):
    frame, true_pd = sampled
    models = {
        "logit": {},
        "scorecard": {},
        "xgboost": {"backend": "kernel", "max_depth": 2},
        "cart": {"tune": {"max_depth": [2, 4]}, "calibrate": "isotonic"},
        "adaboost": {"calibrate": "sigmoid", "n_estimators": 10},
    }
    scale = list(irb.TEN_GRADES)
    run = run_here(spec(frame, models, {"weight": "w"}, capital={"scale": scale}))
    levels = run.sql("select sum(pd * weight) / sum(weight) from predictions group by model")
    assert levels[0].to_pylist() == pytest.approx([true_pd.mean()] * 5, rel=0.08)
    true_k = irb.capital_requirement(true_pd, 0.45).mean()
    k = run.sql("select avg(k), avg(k_observed) from capital where model = 'logit'").to_pylist()
    assert list(k[0].values()) == pytest.approx([true_k] * 2, rel=0.07)
    for view in ("reliability", "calibration", "pd_groups"):
        gaps = run.sql(f"select median(default_rate / mean_pd) from {view} where model = 'logit'")
        assert gaps[0][0].as_py() == pytest.approx(1, abs=0.25)
    assert "w" not in run.table("features")["feature"].to_pylist()
    assert run.report().exists()


def test_weighted_metrics_are_scikit_learns(sampled):
    frame = sampled[0].assign(w=lambda own: own["w"] * (1 + np.arange(len(own)) % 3))
    settings = {"capital": {}, "decisions": {"loss": 900, "margin": 100}}
    run = run_here(spec(frame, {"logit": {}}, {"weight": "w"}, **settings))
    rows, ours = first_replicate(run, "logit")
    bad, pds, weights = rows["defaulted"], rows["pd"].astype(float), rows["weight"]
    theirs = {
        "auc": metrics.roc_auc_score(bad, pds, sample_weight=weights),
        "average_precision": metrics.average_precision_score(bad, pds, sample_weight=weights),
        "brier": metrics.brier_score_loss(bad, pds, sample_weight=weights),
        "log_loss": metrics.log_loss(bad, pds, sample_weight=weights),
        "tpr_10": metrics.recall_score(bad, pds > 0.1, sample_weight=weights),
        "precision_10": metrics.precision_score(bad, pds > 0.1, sample_weight=weights),
        "f1_10": metrics.f1_score(bad, pds > 0.1, sample_weight=weights),
        "profit_10": np.average((pds <= 0.1) * np.where(bad, -900, 100), weights=weights),
    }
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs)
    delong = run.sql("select auc from validation where replicate = 0")[0][0].as_py()
    assert delong == pytest.approx(theirs["auc"])
    assert run.table("grades")["heterogeneity_p"].null_count == len(run.table("grades"))
    assert len(run.table("calibration")["heterogeneity_p"].drop_null())


def test_equal_weights_change_nothing():
    frame = population(3000)[0].assign(w=7)
    plain = run_here(spec(frame, {"logit": {}}, {"drop": "w"}, capital={}), "plain")
    weighted = run_here(spec(frame, {"logit": {}}, {"weight": "w"}, capital={}), "weighted")
    for view in ("metrics", "reliability", "calibration", "grades"):
        expected, found = (run.table(view).to_pandas() for run in (plain, weighted))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
    pd.testing.assert_frame_equal(
        weighted.summary().to_pandas(), plain.summary().to_pandas(), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("weight", "changes", "said"),
    [
        (-1, {}, "row 2 (w -1.0): data.weight cannot be negative"),
        (np.nan, {}, "data.weight needs a value in every row"),
        (
            1,
            {"models": {"lda": {"estimator": "sklearn.neighbors.KNeighborsClassifier"}}},
            "KNeighborsClassifier takes no sample_weight",
        ),
        (
            1,
            {"studies": {"s": {"replicates": 2, "balance": "smote"}}},
            "smote cannot take weighted",
        ),
    ],
)
def test_bad_weights_are_refused_by_name(refused, weight, changes, said):
    frame = population(300)[0].assign(w=[weight] + [1.0] * 299)
    assert said in refused("run", saved(spec(frame, {"logit": {}}, {"weight": "w"}) | changes))


def test_an_incumbent_with_gaps_is_compared_on_the_loans_that_it_has():
    frame, true_pd = population(2000)
    frame["old"] = np.where(np.arange(2000) < 600, np.nan, true_pd)
    before = run_here(spec(frame, {"logit": {}}, {"drop": "old"}))
    both = spec(frame, {"logit": {}, "old": {"column": "old"}}, capital={})
    assert creditsim.plan(both, "run", progress=False)["to_run"].to_pylist() == [0, 4]
    run = run_here(both)
    assert any("600 of the 2,000 loans have no value of old" in note for note in run.notes)
    aucs = {}
    for model in ("logit", "old"):
        rows, ours = first_replicate(run, model)
        rows = rows[rows["data_row"] > 600]
        aucs[model] = metrics.roc_auc_score(rows["defaulted"], rows["pd"])
        assert ours["auc"] == pytest.approx(aucs[model])
        assert ours["brier"] == pytest.approx(
            metrics.brier_score_loss(rows["defaulted"], rows["pd"])
        )
    assert first_replicate(before, "logit")[1]["auc"] != pytest.approx(aucs["logit"])
    gain = run.sql("select auc_gain from validation where model = 'old' and replicate = 0")
    assert gain[0][0].as_py() == pytest.approx(aucs["old"] - aucs["logit"])
    assert run.report().exists()


@pytest.mark.parametrize(("direction", "sign"), [("higher_is_safer", -1), ("higher_is_riskier", 1)])
def test_a_score_ranks_and_has_pds_only_once_calibrated(direction, sign):
    frame, true_pd = population(4000)
    frame["score"] = (500 + sign * 55 * np.log(true_pd / (1 - true_pd))).round()
    raw = {"column": "score", "score": direction}
    models = {"logit": {}, "raw": raw, "calibrated": raw | {"calibrate": "sigmoid"}}
    run = run_here(spec(frame, models, capital={}, stability={}, explain={}))
    rows, ours = first_replicate(run, "raw")
    scores = sign * frame["score"].to_numpy()[rows["data_row"] - 1]
    assert ours.keys() == {"auc", "gini", "ks", "average_precision"}
    assert ours["auc"] == pytest.approx(metrics.roc_auc_score(rows["defaulted"], scores))
    assert rows["pd"].isna().all()
    assert set(run.table("capital")["model"].to_pylist()) == {"logit", "calibrated"}
    rows = first_replicate(run, "calibrated")[0]
    assert np.abs(rows["pd"] - true_pd[rows["data_row"] - 1]).mean() < 0.015
    assert run.report().exists()
    assert run_here(spec(frame, {"raw": raw}), "alone").report().exists()


def test_a_score_taken_for_pds_is_refused_with_advice_that_works(refused):
    frame = population(300)[0].assign(score=np.arange(300, 600))
    said = refused("run", saved(spec(frame, {"old": {"column": "score"}})))
    assert "add score: higher_is_safer" in said
    advised = spec(frame, {"old": {"column": "score", "score": "higher_is_safer"}})
    assert run_here(advised).counts()["done"] == 4
    assert "the baseline old is a score" in refused("run", saved(advised | {"capital": {}}))


def test_a_model_sees_only_its_own_columns():
    frame = population(1500)[0].assign(job=list("abc") * 500)
    sklearn = {"estimator": "sklearn.linear_model.LogisticRegression", "tol": 1e-9}
    models = {
        "dropping": {"learner": "logit", "drop": "Debt"},
        "listing": {"learner": "logit", "features": ["job", "noise", "income"]},
        "estimator": sklearn | {"drop": ["debt"]},
    }
    run = run_here(spec(frame, models))
    expected = first_replicate(run_here(spec(frame, {"logit": {}}, {"drop": "debt"}), "b"), "logit")
    assert run.counts()["planned"] == 8
    for model in models:
        assert first_replicate(run, model)[1]["brier"] == pytest.approx(
            expected[1]["brier"], abs=1e-5
        )


def test_keys_follow_the_columns_and_not_their_names():
    frame = population(300)[0]
    models = {"xgboost": {"backend": "kernel", "n_estimators": 3, "monotone": {"debt": 1}}}
    run_here(spec(frame, models))
    swapped = spec(frame.rename(columns={"debt": "income", "income": "debt"}), models)
    assert creditsim.plan(swapped, "run", progress=False)["to_run"].to_pylist() == [4]
    swapped["models"]["xgboost"]["monotone"] = {"income": "increasing"}
    assert creditsim.plan(swapped, "run", progress=False)["to_run"].to_pylist() == [0]


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ({"monotone_constraints": {"debt": 1}}, "monotone: {ltv: increasing}"),
        ({"monotone": {"dept": "increasing"}}, "Did you mean 'debt'"),
        ({"monotone": {"job": "increasing"}}, "'job' is text"),
        ({"monotone": {"debt": "increasing"}, "drop": "debt"}, "'debt' is left out"),
        ({"features": "debt", "drop": "job"}, "either features or drop"),
        ({"drop": ["debt", "income", "noise", "job"]}, "no feature is left"),
    ],
)
def test_wrong_columns_are_refused(refused, entry, said):
    frame = population(300)[0].assign(job=list("abc") * 100)
    assert said in refused("run", saved(spec(frame, {"xgboost": entry})))
