"""The setting `scaling: quantile`."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, rankdata
from sklearn.linear_model import LogisticRegression

from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.learners.columns.scaling import chosen_scaler
from helpers import book, run_here

QUANTILE = {"scaling": "quantile"}
NETWORK = {"hidden_layer_sizes": [8], "epochs": 2, "early_stopping": False}


def normal_scores(values):
    return norm.ppf((rankdata(values, axis=0) - 0.5) / len(values))


def scaled(trained, asked=None):
    trained = np.asarray(trained, np.float32)
    scaling = chosen_scaler(TrainingSet(trained, np.zeros(len(trained), bool)), "quantile")
    return scaling.dense(trained if asked is None else np.array(asked, np.float32), np.float64)


def test_ties_flags_and_mostly_zero_columns_get_the_scores_of_their_middle_ranks():
    rng = np.random.default_rng(0)
    amount = rng.lognormal(6, 3, 2_000) * (rng.random(2_000) < 0.05)
    values = np.column_stack([amount, rng.poisson(1, 2_000), np.arange(2_000) == 7])
    assert scaled(values) == pytest.approx(normal_scores(values), abs=1e-6)


def test_a_column_with_more_values_than_bins_is_within_a_bin_of_its_ranks():
    values = np.random.default_rng(0).lognormal(0, 4, (20_000, 1))
    values[::5] = 1e12
    values[1::4] = 0
    errors = abs(norm.cdf(scaled(values)) - norm.cdf(normal_scores(values)))
    # Only the few loans that share a bin with the second tie are further off.
    assert np.mean(errors > 1 / 255) < 1 / 255


def test_a_gap_gets_the_medians_score_and_a_flag():
    found = scaled([[1], [5], [900], [np.nan]])
    assert found[:, 0] == pytest.approx(norm.ppf([1 / 6, 3 / 6, 5 / 6, 3 / 6]))
    assert found[:, 1] == pytest.approx(norm.ppf([3 / 8, 3 / 8, 3 / 8, 7 / 8]))


def test_a_new_value_gets_the_score_of_the_training_value_below_it_or_of_the_least():
    trained = [[1], [5], [900]]
    found = scaled(trained, [[-1e30], [4], [6], [1e30]])
    assert np.array_equal(found, scaled(trained, [[1], [1], [5], [900]]))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("solver", ["newton", "fast"])
def test_the_logit_is_scikit_learns_on_the_normal_scores(solver, sparse):
    values, defaults = book(1_000, 20, sparse=sparse)
    values = values.round(1)
    weights = np.random.default_rng(1).exponential(size=1_000)
    train = TrainingSet(values, defaults, weights)
    ours = LEARNERS["logit"](solver=solver, **QUANTILE).fit(train, 0)
    assert ours.scaling.is_sparse == sparse
    scores = normal_scores(values)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(scores, defaults, weights)
    assert ours.predict(values) == pytest.approx(theirs.predict_proba(scores)[:, 1], abs=1e-4)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("name", "settings"),
    [("lasso", {}), ("deep_net", NETWORK), ("deep_net", NETWORK | {"backend": "kernel"})],
)
def test_only_the_order_of_a_columns_values_matters(name, settings, sparse):
    values, defaults = book(1_000, 20, sparse=sparse)
    values = values.round(2)
    learner = LEARNERS[name](**settings, **QUANTILE)
    plain, stretched = (
        learner.fit(TrainingSet(own[:800], defaults[:800]), 0).predict(own[800:])
        for own in (values, np.exp(5 * values))
    )
    assert np.ptp(plain) > 0.02
    assert np.array_equal(plain, stretched)


def test_the_sparse_form_holds_the_same_numbers_in_as_few_cells():
    values, defaults = book(1_000, 20, sparse=True)
    values[::50, 5] = np.nan
    values[:, 6] = 3
    train = TrainingSet(values[:800], defaults[:800])
    scaling = chosen_scaler(train, "quantile")
    usual, departures = scaling.usual_and_departures(values)
    assert usual + departures.toarray() == pytest.approx(scaling.dense(values, float), abs=1e-6)
    assert departures.nnz == chosen_scaler(train, "standard").sparse(values).nnz


def test_score_and_explain_rank_a_loan_among_the_training_rows(cli):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"debt": 2.0 ** rng.integers(30, size=1_000), "age": rng.random(1_000)})
    frame["bad"] = (rng.random(1_000) < np.log2(frame["debt"]) / 40).astype(int)
    frame.to_csv("loans.csv", index=False)
    spec = {
        "task": "pd_models",
        "data": {"path": "loans.csv", "target": "bad"},
        "models": {"logit": QUANTILE, "debt": {"learner": "logit", "features": "debt", **QUANTILE}},
        "studies": {"s": {"replicates": 2}},
        "explain": {},
    }
    importance = run_here(spec).table("importance_summary").to_pandas().query("model == 'logit'")
    assert importance.set_index("feature")["mean"].idxmax() == "debt"
    frame.head(5).to_csv("new.csv", index=False)
    found = cli("score", "run", "new.csv", "--model", "debt", "--format", "json").records
    scores = normal_scores(frame[["debt"]])
    theirs = LogisticRegression(tol=1e-10).fit(scores, frame["bad"]).predict_proba(scores[:5])
    assert [row["pd"] for row in found] == pytest.approx(theirs[:, 1], abs=1e-4)
