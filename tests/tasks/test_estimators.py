"""Our learners in scikit-learn's protocol."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from creditsim_tasks import estimators
from creditsim_tasks.learners import LEARNERS
from helpers import book, loan_frame, loan_spec, run_here

SMALL = [
    estimators.ScorecardClassifier(),
    estimators.LogitClassifier(),
    estimators.ForestClassifier(n_estimators=10, random_state=0),
    estimators.BoostingClassifier(n_estimators=30, random_state=0),
    estimators.NetworkClassifier(hidden_layer_sizes=(16,), learning_rate_init=0.03, random_state=0),
]
LEARNER_OF = dict(
    zip(
        map(type, SMALL),
        ["scorecard", "logit", "random_forest", "xgboost", "deep_net"],
        strict=True,
    )
)


NOT_LIKE_COPIES = {
    "scorecard": "a heavy loan is still one loan's evidence for a bin",
    "logit": "the columns are standardised without the weights, which moves the penalty",
    "random_forest": "the bootstrap and min_samples_leaf count rows",
    "deep_net": "the batches and the held-out loans are drawn by row",
}


def exceptions(estimator):
    learner = LEARNER_OF[type(estimator)]
    found = {}
    if learner in NOT_LIKE_COPIES:
        found["check_sample_weight_equivalence_on_dense_data"] = NOT_LIKE_COPIES[learner]
    if learner == "logit":
        found["check_non_transformer_estimators_n_iter"] = "it warns when it does not converge"
    return found


@pytest.mark.filterwarnings("ignore:.*is taken to mean default")
@parametrize_with_checks(SMALL, expected_failed_checks=exceptions, xfail_strict=True)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:10 loans have a level of job")
@pytest.mark.parametrize("estimator", SMALL, ids=LEARNER_OF.values())
def test_a_frame_with_gaps_text_and_weights_fits_and_pickles(estimator):
    train, test = loan_frame(2_000), loan_frame(seed=5)
    weights = np.where(train["bad"], 1, 4)
    estimator = clone(estimator).set_params(pos_label="ruin")
    estimator.fit(train.drop(columns="bad"), train["bad"].map({0: "ok", 1: "ruin"}), weights)
    test.loc[:9, "job"] = "never seen"
    features = test.drop(columns="bad")
    pds = estimator.predict_proba(features)[:, 1]
    assert roc_auc_score(test["bad"], pds) > 0.8
    assert pds[test["bad"] == 0].mean() < 0.1
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(estimator)).predict_proba(features)[:, 1], pds
    )


@pytest.mark.parametrize("kind", LEARNER_OF)
def test_the_defaults_are_the_learners(kind):
    ours = {name: one for name, one in kind().get_params().items() if one is not None}
    theirs = LEARNERS[LEARNER_OF[kind]]().model_dump()
    assert ours.keys() - theirs.keys() <= {"penalty"}
    for name in ours.keys() & theirs.keys():
        assert np.array_equal(ours[name], theirs[name]), name


@pytest.mark.parametrize("kind", [estimators.ScorecardClassifier, estimators.LogitClassifier])
def test_it_gives_the_pds_of_a_run(kind):
    run = run_here(loan_spec(replicates=1, models={LEARNER_OF[kind]: kind._entry}))
    found = run.table("predictions").to_pandas()
    frame = loan_frame()
    outcomes = frame.pop("bad")
    tested = found["data_row"] - 1
    fitted = kind().fit(frame.drop(tested), outcomes.drop(tested))
    np.testing.assert_allclose(
        fitted.predict_proba(frame.loc[tested])[:, 1], found["pd"], atol=1e-5
    )


def test_the_logit_equals_scikit_learns_and_can_be_searched():
    values, defaults = book()
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    search = GridSearchCV(estimators.LogitClassifier(), {"C": np.array([0.01])}, scoring="roc_auc")
    theirs = LogisticRegression(C=0.01, tol=1e-10).fit(values.astype(float), defaults)
    ours = search.fit(values, defaults).predict_proba(values)
    np.testing.assert_allclose(ours, theirs.predict_proba(values), atol=1e-4)


def test_the_scorecards_points_add_up_to_its_odds():
    frame = loan_frame(2_000)
    card = estimators.ScorecardClassifier().fit(frame[["job"]], frame["bad"])
    [points] = card.points_.loc[card.points_["bin"] == "none", "points"]
    good, bad = card.predict_proba(frame.loc[frame["job"] == "none", ["job"]])[0]
    assert points == pytest.approx(600 + 20 * np.log2(good / bad / 50), abs=0.01)


@pytest.mark.parametrize("kind", [estimators.LogitClassifier, estimators.NetworkClassifier])
def test_quantile_scaling_sees_only_the_order_of_the_values_and_pickles(kind):
    values, defaults = book(500)
    values = values.round(2)
    seeded = {"random_state": 0} if kind is estimators.NetworkClassifier else {}
    plain = kind(scaling="quantile", **seeded).fit(values, defaults)
    stretched = kind(scaling="quantile", **seeded).fit(np.exp(5 * values), defaults)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(stretched)).predict_proba(np.exp(5 * values)),
        plain.predict_proba(values),
    )


def test_a_bad_setting_is_named():
    with pytest.raises(ValueError, match=r"^max_depth: "):
        estimators.ForestClassifier(max_depth=-3).fit(*book(100))
