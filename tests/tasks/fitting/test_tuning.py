"""Tuning, calibration and balancing, against separate fits and against scikit-learn."""

from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.calibration import CalibratedClassifierCV
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import creditsim
from creditsim.task import named_seed
from creditsim_tasks.data.sampling import draw_groups, fold_numbers, grouped_split
from creditsim_tasks.fitting.balancing import Balance, aims_at_a_share, balanced
from creditsim_tasks.fitting.calibration import fit_calibration
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.recipe import Procedure, Recipe
from creditsim_tasks.fitting.stages import run_alone
from creditsim_tasks.fitting.tuning import paths
from creditsim_tasks.learners import TrainingSet
from creditsim_tasks.learners.fits import Fit, fit_in_turn
from creditsim_tasks.learners.linear.logit import Logit
from helpers import book, loan_spec, run_here

COUNTS = {"n_estimators": [12, 3, 7]}
KERNEL = {"kernel": {"learner": "xgboost", "backend": "kernel"}}
GRIDS = {
    "kernel": ({"max_depth": [2, 4], "n_estimators": [30, 5, 12], "subsample": [0.7]}, 2),
    "logit": ({"C": [1, 0.001, 0.03]}, 1),
    "lasso": ({"C": [0.1, 0.003, 0.02]}, 1),
    "cart": ({"max_depth": [3, None, 5], "min_samples_leaf": [5, 30]}, 2),
    "random_forest": ({"max_depth": [3, 9, 5], **COUNTS}, 1),
    "xgboost": ({"max_depth": [2, 4], "subsample": [0.7], **COUNTS}, 2),
    "adaboost": (COUNTS, 1),
    "knn": ({"n_neighbors": [15, 5, 45]}, 1),
    "lightgbm": ({"num_leaves": [4, 9], "subsample": [0.7], **COUNTS}, 2),
}


def recipe(name, balance="none", **settings):
    procedure = Procedure(**settings.pop("procedure", {}))
    return Recipe(PdModel.parse(name, settings), balance, procedure)


def same_folds(defaults, purpose):
    rng = np.random.default_rng(named_seed(purpose))
    return PredefinedSplit(fold_numbers(defaults, None, 5, rng))


def scaled_logit():
    return make_pipeline(StandardScaler(), LogisticRegression(solver="newton-cholesky", tol=1e-9))


def rare_defaults():
    values, defaults = book(1200, 20, sparse=True)
    values[::9, 1] = np.nan
    return TrainingSet(values, defaults & (np.arange(1200) % 3 == 0))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", GRIDS)
def test_one_fit_answers_many_candidates_as_separate_fits_would(name, sparse):
    values, defaults = book(1200, 20, sparse=sparse)
    (grid, fits), train = GRIDS[name], TrainingSet(values[:800], defaults[:800])
    candidates = PdModel.parse(name, {"tune": grid} | KERNEL.get(name, {})).candidates
    assert len(paths(candidates)) == fits
    shared = {}
    for path in paths(candidates):
        [answer] = fit_in_turn([Fit([candidates[at] for at in path], train, 3, [values[800:]])])
        shared |= zip(path, answer.pds[0], strict=True)
    assert len({pd.tobytes() for pd in shared.values()}) == len(candidates)
    for at, candidate in enumerate(candidates):
        tolerance = 2e-4 if name in ("logit", "lasso") else 0
        assert shared[at] == pytest.approx(
            candidate.fit(train, 3).predict(values[800:]), abs=tolerance
        )


@pytest.mark.parametrize(("metric", "scoring"), [("auc", "roc_auc"), ("brier", "neg_brier_score")])
def test_the_search_matches_scikit_learn(metric, scoring):
    values, defaults = book(400, 60)
    grid = [0.0003, 0.003, 0.1, 100]
    ours = recipe("logit", tune={"C": grid}, procedure={"tuning_metric": metric})
    fitted = ours.fit(TrainingSet(values, defaults), named_seed)
    folds = same_folds(defaults, "tuning folds")
    theirs = GridSearchCV(
        scaled_logit(), {"logisticregression__C": grid}, scoring=scoring, cv=folds
    )
    theirs.fit(values.astype(float), defaults)
    assert fitted.choices == [
        (theirs.best_index_, pytest.approx(abs(theirs.best_score_), abs=1e-4))
    ]
    assert fitted.model.predict(values) == pytest.approx(
        theirs.predict_proba(values)[:, 1], abs=1e-4
    )


def test_the_networks_layers_activation_and_optimiser_can_be_tuned():
    grid = {
        "hidden_layer_sizes": [[4], [16, 8]],
        "activation": ["tanh", "relu"],
        "solver": ["sgd", "adam"],
    }
    ours = recipe("deep_net", tune=grid, epochs=3, early_stopping=False, procedure={"folds": 2})
    chosen = ours.describe(ours.fit(TrainingSet(*book(600)), named_seed).choices)
    assert [row["setting"] for row in chosen] == sorted(grid)
    assert PdModel.parse("x", ours.model.resolved()) == ours.model


def test_sigmoid_calibration_matches_scikit_learn():
    values, defaults = book(900)
    ours = recipe("logit", calibrate="sigmoid").fit(TrainingSet(values, defaults), named_seed)
    theirs = CalibratedClassifierCV(scaled_logit(), cv=same_folds(defaults, "calibration folds"))
    expected = theirs.fit(values.astype(float), defaults).predict_proba(values)[:, 1]
    assert ours.model.predict(values) == pytest.approx(expected, abs=1e-4)


@given(st.integers(0, 1000))
def test_isotonic_calibration_matches_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    pd, others = rng.uniform(0.2, 0.8, 80).round(2), rng.random(50)
    defaults = rng.random(80) < pd**2
    expected = IsotonicRegression(out_of_bounds="clip").fit(pd, defaults * 1.0).predict(others)
    assert fit_calibration("isotonic", pd, defaults)(others) == pytest.approx(expected)


@pytest.mark.parametrize("calibrate", ["isotonic", "sigmoid"])
def test_calibration_undoes_the_inflation_from_balancing(calibrate):
    train = rare_defaults()
    raw, mended = (
        recipe("logit", "weights", calibrate=method)
        .fit(train, named_seed)
        .model.predict(train.values)
        for method in (None, calibrate)
    )
    assert raw.mean() > 3 * train.defaults.mean()
    assert mended.mean() == pytest.approx(train.defaults.mean(), abs=0.015)


@pytest.mark.parametrize("method", get_args(Balance)[1:])
def test_each_balancing_reaches_its_share_and_repeats_itself(method):
    train = rare_defaults()
    result, again = (balanced(rows, method, 0.25, 1) for rows in (train, rare_defaults()))
    np.testing.assert_array_equal(result.values, again.values)
    if method == "weights":
        assert result.default_rate() == pytest.approx(0.5)
        assert result.weights.mean() == pytest.approx(1)
    elif aims_at_a_share(method):
        assert result.default_rate() == pytest.approx(0.25, abs=0.02)
    else:
        assert len(result) < len(train)
        assert result.defaults.sum() == train.defaults.sum()
    assert np.isnan(result.values[:, 1]).any()
    assert not ((np.abs(result.values) < 1e-10) & (result.values != 0)).any()


def test_smote_keeps_the_real_rows_exactly_and_ignores_units():
    train = rare_defaults()
    result = balanced(train, "smote", 0.25, 1)
    np.testing.assert_array_equal(result.values[: len(train)], train.values)
    units = np.ones(20, dtype="f")
    units[0] = 2**20
    rescaled = balanced(TrainingSet(train.values * units, train.defaults), "smote", 0.25, 1)
    np.testing.assert_allclose(rescaled.values / units, result.values)


def test_balancing_happens_inside_the_folds(monkeypatch):
    train, seen, fit_path = rare_defaults(), [], Logit.fit_path

    def spy(path, rows, seed):
        seen.append(rows.default_rate())
        return fit_path(path, rows, seed)

    monkeypatch.setattr(Logit, "fit_path", staticmethod(spy))
    noise = TrainingSet(np.random.default_rng(0).random((1200, 60), dtype="f"), train.defaults)
    fitted = recipe("logit", "random_oversampling", tune={"C": [1, 10]}).fit(noise, named_seed)
    assert seen == pytest.approx([0.25] * 6, abs=0.01)
    # Had copies been made before the folds were cut, this would be about 0.7.
    assert fitted.choices[0].score < 0.6


def test_the_slice_for_early_stopping_holds_no_copy_of_a_fitted_row():
    copied = balanced(rare_defaults(), "random_oversampling", 0.25, 1)
    fitted, held = copied.holding_out(0.2, np.random.default_rng(0))
    assert not set(fitted.values[:, 0]) & set(held.values[:, 0])
    assert fitted.default_rate() == pytest.approx(0.25, abs=0.01)
    assert held.default_rate() == pytest.approx(0.25, abs=0.01)


@given(st.integers(0, 1000), st.integers(1, 300))
def test_groups_stay_whole(seed, size):
    rng = np.random.default_rng(seed)
    groups, defaults = rng.integers(100, 180, 300), rng.random(300) < 0.1
    train, test = grouped_split(defaults, groups, 0.2, rng)
    assert not set(groups[train]) & set(groups[test])
    assert len(train) + len(test) == 300
    folds = fold_numbers(defaults, groups, 5, rng)
    assert len(set(zip(groups, folds, strict=True))) == len(set(groups))
    drawn = draw_groups(groups, size, rng, replace=False)
    assert len(set(drawn)) == size
    assert len(set(groups[drawn]) & set(np.delete(groups, drawn))) <= 1
    assert len(draw_groups(groups, size, rng, replace=True)) == size


@pytest.mark.parametrize("keeps_folds", [True, False])
def test_a_search_in_pieces_chooses_exactly_as_a_whole_one(monkeypatch, keeps_folds):
    if not keeps_folds:
        monkeypatch.setattr("creditsim_tasks.learners.training._MAX_KEPT_FOLD_CELLS", 0)
    grid = {"max_depth": [2, 4], "min_samples_leaf": [5, 10, 20, 40, 80]}
    ours = recipe("cart", "weights", tune=grid, procedure={"folds": 3})
    assert len(ours.pieces()) == 3 * 2
    pieces = [run_alone(ours.search_piece(rare_defaults(), named_seed, at)) for at in range(6)]
    assert [ours.choice_from(pieces)] == run_alone(ours.search([rare_defaults()], named_seed))


@pytest.mark.ray
def test_a_search_that_is_spread_over_workers_is_stored_as_one_that_is_not():
    models = {"logit": {"tune": {"max_iter": [1, 50]}}, "cart": {"tune": {"max_depth": [2, 3]}}}
    studies = {"main": {"replicates": 2, "rows": [12, "all"]}}
    spec = loan_spec(models=models, studies=studies, tuning="once")
    query = "select unit, handover, warnings, pd, error from _records order by unit"
    spread = creditsim.run(spec, "spread", workers=2, progress=False)
    assert spread.sql(query) == run_here(spec).sql(query)
