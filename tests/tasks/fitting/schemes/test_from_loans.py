"""The variance that comes from the loans, against brute force and textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

from creditsim_tasks import irb
from creditsim_tasks.fitting import influence, metrics, retests
from helpers import loan_frame, loan_spec, run_here

FOLDS = {"s": {"replicates": 10, "resampling": "folds"}}
COLUMNS = {name: {"column": name} for name in ("sharp", "blunt")}


def rated(rows=3_000, seed=0):
    rng = np.random.default_rng(seed)
    first, second = rng.standard_normal((2, rows))
    pds = {
        "sharp": stats.norm.cdf(-1.4 + (first + second) / 2),
        "blunt": stats.norm.cdf(-1.3 + first / 2),
    }
    return pd.DataFrame(pds).assign(x=first, bad=(rng.random(rows) < pds["sharp"]).astype(int))


def once(defaults, pds, weights, learns=influence.Learns.NOTHING):
    rows = len(pds)
    return influence.TestedLoans(
        np.arange(rows), defaults, pds, np.ones(rows), weights, [0, rows], learns, False
    )


def error(run, metric, first, second=None):
    [sample] = run.samples([metric])
    return (sample.difference(first, second) if second else sample.estimate(first)).error


@pytest.mark.parametrize("seed", range(3))
def test_an_influence_on_the_ranking_is_the_effect_of_that_loans_weight(seed):
    frame = rated(200, seed)
    defaults, pds = frame["bad"].to_numpy() > 0, frame["sharp"].round(2).to_numpy()
    weights = np.random.default_rng(seed).uniform(0.5, 2, 200)
    before = metrics.score(defaults, pds, weights, is_score=True)
    moved = pd.DataFrame(
        metrics.score(defaults, pds, weights * (1 + 1e-7 * one), is_score=True)
        for one in np.eye(200)
    )
    for name, found in once(defaults, pds, weights).on_ranking().items():
        assert found == pytest.approx((moved[name].to_numpy() - before[name]) / 1e-7, abs=1e-6)


def test_an_influence_through_the_fit_is_the_effect_of_refitting_with_more_of_that_loan():
    frame = rated(150)
    values, defaults = frame[["x"]].to_numpy(), frame["bad"].to_numpy() > 0

    def fitted(weights):
        logit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
        return logit.fit(values, defaults, weights).predict_proba(values)[:, 1]

    ones = np.ones(150)
    moved = [np.average(fitted(more) ** 0.5, weights=more) for more in ones + 1e-4 * np.eye(150)]
    expected = (moved - np.mean(fitted(ones) ** 0.5)) / 1e-4
    tested = once(defaults, fitted(ones), ones, influence.Learns.LEVEL_AND_SPREAD)
    assert tested.on_mean(np.sqrt) == pytest.approx(expected, abs=0.01 * expected.max())


def test_a_flexible_fit_moves_only_the_pds_near_a_loans_own():
    grade = np.arange(300) % 3
    defaults = np.random.default_rng(0).random(300) < np.array([0.05, 0.2, 0.5])[grade]

    def fitted(weights):
        return (np.bincount(grade, weights * defaults) / np.bincount(grade, weights))[grade]

    ones = np.ones(300)
    pds = fitted(ones)
    tested = once(defaults, pds, ones, influence.Learns.LOCAL_RATES)
    pulls = tested.parts(lambda pd: pd > pds[1] + 1e-9, ones) - (grade == 2)
    # The middle grade lies on the threshold, and crosses it within half a unit of log odds.
    moved = special.logit([fitted(more)[1] for more in ones + 1e-5 * np.eye(300)])
    assert pulls == pytest.approx(100 / 0.5 * (moved - special.logit(pds[1])) / 1e-5, abs=1e-2)


def test_with_nothing_fitted_it_is_the_textbook_error():
    frame = rated()
    studies = {"main": {"replicates": 40, "resampling": "folds"}}
    run = run_here(loan_spec(frame, models=COLUMNS, studies=studies, losses={"lgd": 1}))
    delong = irb.delong_test(frame["bad"], frame["sharp"], frame["blunt"])
    expected = (delong.high - delong.low) / 3.92
    assert error(run, "auc", "sharp", "blunt") == pytest.approx(expected, rel=0.08)
    assert error(run, "gini", "sharp") == pytest.approx(2 * error(run, "auc", "sharp"))
    # The folds can spread a little more than the loans explain, and that is added.
    terms = frame[list(COLUMNS)].sub(frame["bad"], axis=0) ** 2
    assert error(run, "brier", "sharp") == pytest.approx(terms["sharp"].sem(), rel=0.03)
    gains = terms["sharp"] - terms["blunt"]
    assert error(run, "brier", "sharp", "blunt") == pytest.approx(gains.sem(), rel=0.03)
    caught = frame["sharp"][frame["bad"] == 1] > 0.2
    assert error(run, "tpr_20", "sharp") == pytest.approx(caught.sem(), rel=0.15)
    assert error(run, "expected_loss", "sharp") == pytest.approx(
        600 * frame["sharp"].sem(), rel=0.03
    )


@pytest.mark.usefixtures("views_on_demand")
def test_the_error_of_a_saving_is_its_spread_over_other_books():
    samples = [
        run_here(
            loan_spec(
                rated(3_000, seed),
                models=COLUMNS,
                studies=FOLDS,
                capital={"asset_class": "mortgage"},
            ),
            str(seed),
        )
        .samples(["capital_saving_pooled_mortgage"])[0]
        .estimate("blunt")
        for seed in range(20)
    ]
    spread = np.std([one.value for one in samples], ddof=1)
    assert 0.8 < np.mean([one.error for one in samples]) / spread < 1.6


def test_copies_of_a_borrower_count_once_and_weights_as_in_a_sandwich():
    frame = rated(1_000).assign(borrower=np.arange(1_000))
    terms = (frame["sharp"] - frame["bad"]) ** 2
    spec = loan_spec(
        pd.concat([frame] * 4), models=COLUMNS, studies=FOLDS, split={"group": "borrower"}
    )
    assert error(run_here(spec), "brier", "sharp") == pytest.approx(terms.sem(), rel=0.01)
    weights = np.where(frame["bad"], 1, 1 + frame["borrower"] % 9)
    spec = loan_spec(frame.assign(w=weights), models=COLUMNS, studies=FOLDS)
    spec["data"]["weight"] = "w"
    expected = (
        np.linalg.norm(weights * (terms - np.average(terms, weights=weights))) / weights.sum()
    )
    assert error(run_here(spec, "weighted"), "brier", "sharp") == pytest.approx(expected, rel=0.05)


def test_a_thinned_book_gives_about_the_same_errors(monkeypatch):
    spec = loan_spec(loan_frame(6_000), studies=FOLDS, capital={}, losses={"alpha": 0.99})
    whole = run_here(spec)
    monkeypatch.setattr(retests, "_MAX_GROUPS", 2_000)
    thinned = run_here(spec, "thinned")
    for metric in ("auc", "brier", "fpr_20", "capital_k_other_retail", "loss_var_99"):
        found, expected = (error(run, metric, "logit") for run in (thinned, whole))
        assert found != expected
        assert found == pytest.approx(expected, rel=0.1)


def test_the_overlap_is_still_offered_and_serves_where_loans_are_seldom_tested_twice(cli):
    run = run_here(loan_spec(replicates=20))
    [sample] = run.samples(["auc"])
    gains = sample.values["logit"] - sample.values["cart"]
    t = gains.mean() / (gains.var(ddof=1) * (1 / 20 + 8 / 17)) ** 0.5
    [row] = cli("compare", "run", "--test", "overlap", "--format", "json").records
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(t), 19))
    assert run.compare("auc")["p_value"][0].as_py() != pytest.approx(row["p_value"])
    few = run_here(loan_spec(replicates=4), "few")
    assert few.compare("auc")["p_value"] == few.compare("auc", "overlap")["p_value"]


def test_a_model_without_results_leaves_the_others_their_interval():
    alone = run_here(loan_spec(replicates=10, models={"logit": {}}), "alone")
    models = {
        "logit": {},
        "broken": {"estimator": "sklearn.linear_model.LogisticRegression", "C": -1},
    }
    both = run_here(loan_spec(replicates=10, models=models))
    assert both.counts()["failed"]
    assert error(both, "auc", "logit") == pytest.approx(error(alone, "auc", "logit"))
