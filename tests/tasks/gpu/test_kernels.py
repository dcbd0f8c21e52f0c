"""The GPU's kernels give what the processor's give, which are tested against the libraries."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from creditsim_tasks.gpu import columns, forest
from creditsim_tasks.gpu.batches import answers
from creditsim_tasks.gpu.book import Books
from creditsim_tasks.gpu.trees import unit_of
from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.learners.columns.binning import MISSING_BIN, binned
from creditsim_tasks.learners.columns.scaling import chosen_scaler
from creditsim_tasks.learners.fits import Fit, fit_in_turn
from creditsim_tasks.matrices import Selection, plain, take_columns, take_rows
from gpus import ON_A_REAL_GPU, device_with
from helpers import book

pytestmark = pytest.mark.filterwarnings("ignore::creditsim_tasks.learners.base.FitWarning")

NETWORK = {"hidden_layer_sizes": [70, 9], "epochs": 3, "backend": "kernel"}
BOOSTING = {"n_estimators": 12, "learning_rate": 0.3, "max_depth": 3, "backend": "kernel"}


@pytest.fixture(params=[pytest.param(1, id="emulated"), ON_A_REAL_GPU])
def device(request):
    return device_with(request.param)


def bank_book(sparse=False, weighted=False, trained=5_000):
    """It has gaps, a special code, a text column, and more slots than one tile holds."""
    values, defaults = book(trained + 700, 24, sparse=sparse)
    rng = np.random.default_rng(1)
    values[::9, 1] = np.nan
    values[::50, 4] = -999_999
    values[:, 5] = rng.integers(4, size=len(values)) * ~defaults
    values[::7, 5] = np.nan
    numbers = np.delete(np.arange(24), 5)
    encoded = take_columns(Selection.of(values), numbers, [(5, -1.0), (5, 1.0), (5, 2.0)])
    weights = rng.exponential(size=len(values)) if weighted else None
    rows = np.arange(len(values))
    train = TrainingSet(encoded, defaults, weights).take(rows[:trained])
    return train, take_rows(encoded, rows[trained:])


def on_both(device, name, own, train, test, seed=3):
    learner = LEARNERS[name](**own)
    asked = [test, train.values]
    [ours] = answers(device, [Fit([learner], train, seed, asked, keeps_models=True)])
    copied = TrainingSet(plain(train.values), train.defaults, train.weights)
    [theirs] = fit_in_turn([Fit([learner], copied, seed, [plain(test)])])
    for values, [pd] in zip(asked, ours.pds, strict=True):
        assert abs(ours.models[0].predict(plain(values)) - pd).max() < 1e-5
    return ours.pds[0][0], theirs.pds[0][0]


@pytest.mark.parametrize(("sparse", "weighted"), [(False, True), (True, False)])
@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("logit", {}),
        ("lasso", {}),
        ("lasso", {"scaling": "quantile"}),
        ("cart", {"max_depth": 4, "min_samples_leaf": 80}),
        ("cart", {"max_depth": 4, "min_samples_split": 900, "criterion": "entropy"}),
        ("xgboost", BOOSTING),
        ("xgboost", BOOSTING | {"sparse": False, "max_bin": 9, "scale_pos_weight": 3}),
        ("xgboost", BOOSTING | {"monotone": {"2": 1, "1": -1}, "max_depth": 4}),
        ("xgboost", BOOSTING | {"reg_alpha": 2, "gamma": 3, "max_delta_step": 0.7}),
        ("xgboost", BOOSTING | {"reg_lambda": 20, "min_child_weight": 15}),
        ("deep_net", NETWORK),
        ("deep_net", NETWORK | {"scaling": "quantile"}),
        ("deep_net", NETWORK | {"activation": "tanh", "solver": "sgd", "alpha": 3}),
        ("deep_net", NETWORK | {"activation": "logistic", "solver": "rmsprop", "batch_size": 300}),
        ("deep_net", NETWORK | {"early_stopping": False, "batch_size": 9_000}),
    ],
)
def test_the_pds_are_the_processors(device, name, own, sparse, weighted):
    ours, theirs = on_both(device, name, own, *bank_book(sparse, weighted))
    assert np.ptp(theirs) > 0.02
    # One unit of a network that rounds to the other side of zero moves a step a little.
    assert ours == pytest.approx(theirs, abs=2e-3 if name == "deep_net" else 2e-5)


def test_early_stopping_keeps_the_epoch_that_the_processor_keeps(device):
    own = NETWORK | {"epochs": 60, "learning_rate_init": 0.01, "activation": "tanh"}
    train, test = bank_book(trained=600)
    ours, theirs = on_both(device, "deep_net", own, train, test)
    assert ours == pytest.approx(theirs, abs=1e-4)
    fits = [Fit([LEARNERS["deep_net"](**own | {"epochs": n})], train, 3) for n in (60, 2)]
    assert [len(answer.warnings) for answer in answers(device, fits)] == [0, 1]


@pytest.mark.parametrize(("name", "share"), [("logit", 0), ("lasso", 1)])
def test_the_linear_models_reach_scikit_learns_optimum(device, name, share):
    values, defaults = book(800, 5)
    values = np.column_stack([values, values[:, 0] + values[:, 1]])
    [ours] = answers(
        device, [Fit([LEARNERS[name](C=0.1)], TrainingSet(values, defaults), 0, [values])]
    )
    scaled = StandardScaler().fit_transform(values.astype(float))
    theirs = LogisticRegression(C=0.1, l1_ratio=share, solver="saga", tol=1e-10, max_iter=50_000)
    expected = theirs.fit(scaled, defaults).predict_proba(scaled)[:, 1]
    assert ours.pds[0][0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("C", [1e4, 1e6, 1e10])
def test_a_plain_logit_sees_past_a_special_code_in_several_columns(device, C):
    values, defaults = book(3_000)
    values[::33, :3] = 99_999
    [ours] = answers(
        device, [Fit([LEARNERS["logit"](C=C)], TrainingSet(values, defaults), 0, [values])]
    )
    theirs = LEARNERS["logit"](C=C).fit(TrainingSet(values, defaults), 0).predict(values)
    assert ours.warnings == []
    assert ours.pds[0][0] == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("name", ["logit", "lasso"])
def test_columns_far_from_zero_or_of_any_size_give_the_same_linear_fit(device, name):
    values, defaults = book(3_000)
    values = (4 * values).round()
    moved = np.add(values, [1e7, 0, 0, 0, 0, 0]) * [1, 2.0**80, 2.0**-80, 1, 1, 1]
    fits = [
        Fit([LEARNERS[name]()], TrainingSet(own, defaults), 0, [own])
        for own in (values, moved.astype(np.float32))
    ]
    plainly, awkwardly = answers(device, fits)
    assert awkwardly.warnings == []
    assert awkwardly.pds[0][0] == pytest.approx(plainly.pds[0][0], abs=1e-4)


def test_one_very_heavy_loan_leaves_the_others_their_precision(device):
    train, test = bank_book(trained=900)
    weights = np.ones(900)
    weights[[np.argmin(train.defaults), np.argmax(train.defaults)]] = 1e6
    own = BOOSTING | {"n_estimators": 1, "max_depth": 1}
    ours, theirs = on_both(device, "xgboost", own, replace(train, weights=weights), test)
    assert ours == pytest.approx(theirs, abs=1e-5)
    assert unit_of(weights) == 2.0**-24


def test_a_linear_fit_that_is_cut_short_says_so(device):
    train, _ = bank_book(trained=600)
    fits = [Fit([LEARNERS["logit"](max_iter=steps)], train, 0) for steps in (1, 100)]
    cut_short, whole = answers(device, fits)
    assert cut_short.warnings == ["did not converge in 1 steps; raise max_iter or lower C"]
    assert whole.warnings == []


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("random_forest", {"n_estimators": 40, "max_depth": 6}),
        ("xgboost", BOOSTING | {"subsample": 0.3}),
        ("xgboost", BOOSTING | dict.fromkeys(("colsample_bytree", "colsample_bylevel"), 0.5)),
        ("xgboost", BOOSTING | {"colsample_bynode": 0.2}),
    ],
)
def test_random_draws_give_the_processors_pds_on_average(device, name, own):
    train, test = bank_book(weighted=True, trained=900)
    seeds = range(24)
    ours, theirs = np.stack([on_both(device, name, own, train, test, seed) for seed in seeds], 1)
    error = np.sqrt((ours.var(0, ddof=1) + theirs.var(0, ddof=1)) / len(seeds))
    assert np.mean(((ours.mean(0) - theirs.mean(0)) / error) ** 2) < 2.5
    assert ours.std(0).mean() == pytest.approx(theirs.std(0).mean(), rel=0.15)


@pytest.mark.parametrize("features", [3, 17])
def test_each_feature_is_drawn_as_often_as_the_others(device, features):
    values, defaults = book(60, features)
    own = {"n_estimators": 3000, "max_depth": 1, "max_features": 1, "min_samples_leaf": 1}
    fit = Fit([LEARNERS["random_forest"](**own)], TrainingSet(values, defaults), 0, (), True)
    trees = answers(device, [fit])[0].models[0].trees
    drawn = np.bincount([tree.feature[0] for tree in trees], minlength=features)
    assert chisquare(drawn).pvalue > 0.001


def test_a_tree_without_limits_learns_its_rows_by_heart_and_ignores_those_of_no_weight(device):
    values, defaults = book(250)
    weights = np.arange(250) % 5 > 0
    learner = LEARNERS["cart"](max_depth=None, min_samples_leaf=1, max_features=1)
    train = TrainingSet(values, defaults, weights.astype(float))
    [[[pd]], *_] = answers(device, [Fit([learner], train, 0, [values])])[0]
    assert np.array_equal(pd[weights], defaults[weights])
    assert not np.array_equal(pd, defaults)


def test_a_forest_grown_in_waves_is_the_same(device, monkeypatch):
    train, test = bank_book(trained=500)
    fit = Fit([LEARNERS["random_forest"](n_estimators=7)], train, 0, [test])
    [at_once] = answers(device, [fit])
    monkeypatch.setattr(forest, "_ROWS_IN_A_WAVE", 1_500)
    assert np.array_equal(answers(device, [fit])[0].pds, at_once.pds)


def test_a_monotone_constraint_holds_for_every_loan(device):
    values, defaults = book(2_000)
    learner = LEARNERS["xgboost"](**BOOSTING, monotone={"2": "increasing"}, subsample=0.7)
    asked = [values[:200].copy() for _ in range(9)]
    for level, loans in zip(np.linspace(-3, 3, 9), asked, strict=True):
        loans[:, 2] = level
    [answer] = answers(device, [Fit([learner], TrainingSet(values, defaults), 0, asked)])
    steps = np.diff(np.array(answer.pds)[:, 0], axis=0)
    assert steps.min() >= 0
    assert steps.max() > 0.05


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("lasso", [{"C": C} for C in (0.1, 0.003, 0.02)]),
        ("cart", [{"max_depth": depth, "max_features": 5} for depth in (2, None, 4)]),
        ("random_forest", [{"max_depth": 3, "n_estimators": 9}, {"n_estimators": 4}]),
        ("xgboost", [BOOSTING | {"n_estimators": n, "subsample": 0.5} for n in (9, 2)]),
    ],
)
def test_one_fit_answers_a_path_as_separate_fits_would(device, name, path):
    train, test = bank_book(trained=900)
    learners = [LEARNERS[name](**own) for own in path]
    fits = [Fit(some, train, 1, [test]) for some in (learners, *zip(learners))]
    together, *apart = answers(device, fits)
    expected = np.array([answer.pds[0][0] for answer in apart])
    assert np.array(together.pds[0]) == pytest.approx(expected, abs=2e-4 if name == "lasso" else 0)
    assert len(np.unique(expected, axis=0)) == len(path)


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.integers(2, 900), st.sampled_from([3, 4, 17, 255]))
def test_bins_and_scaling_are_the_processors_from_the_training_rows_alone(
    device, seed, rows, limit
):
    rng = np.random.default_rng(seed)
    values = rng.integers(-rng.integers(1, 2_000, 6), 5, (1_000, 6)).astype(np.float32)
    for usual in (rng.choice(values[:, 0]), np.nan):
        values[rng.random(values.shape) < rng.choice([0, 0.3, 0.9, 1], 6)] = usual
    trained = np.sort(rng.permutation(1_000)[:rows])
    selection = take_rows(Selection.of(values), trained)
    train = TrainingSet(np.asfortranarray(values[trained]), np.zeros(rows, bool))
    [survey] = columns.surveyed(Books(device), [selection], [limit])
    expected = binned(train, limit)
    assert np.array_equal(device.download(survey.bins["codes"]).reshape(6, -1), expected.codes)
    assert np.array_equal(survey.facts["usual"], expected.usual)
    for edge in ("lowest", "highest"):
        ours = device.download(survey.bins[edge]).reshape(6, MISSING_BIN)
        assert np.array_equal(ours, getattr(expected, edge))
    choices = ["standard", "quantile"]
    scalings = columns.scalings(Books(device), [selection] * 2, choices)
    for choice, scaling in zip(choices, scalings, strict=True):
        [scaled] = columns.scaled_rows(Books(device), [(values, scaling)])
        ours = device.download(scaled).reshape(1_000, -1)[:, :-1]
        theirs = chosen_scaler(train, choice).dense(values, np.float32)
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
