"""The logit and the lasso, against other libraries."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from creditsim_tasks.learners import TrainingSet
from creditsim_tasks.learners.base import FitWarning
from creditsim_tasks.learners.columns.scaling import scaler
from creditsim_tasks.learners.columns.unsorted import standardised
from creditsim_tasks.learners.linear.logit import Lasso, Logit
from helpers import book


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("ours", "reference"),
    [
        (Logit(C=0.5, tol=1e-13), {"C": 0.5, "solver": "newton-cholesky"}),
        (Lasso(C=0.05, tol=1e-13), {"C": 0.05, "solver": "saga", "l1_ratio": 1}),
    ],
    ids=["logit", "lasso"],
)
def test_pds_match_scikit_learn(ours, reference, weighted, sparse):
    rng = np.random.default_rng(1)
    values, defaults = book(800, 24, sparse=sparse)
    values[:, 4], values[:, 5], values[:, 6] = values[:, 0], 3, 1000 + 50 * values[:, 6]
    values[rng.random(800) < 0.1, 1] = np.nan
    weights = rng.uniform(0.2, 3, 600) if weighted else None
    train = TrainingSet(values[:600], defaults[:600], weights)
    assert scaler(train).is_sparse == sparse
    pipeline = make_pipeline(
        SimpleImputer(strategy="median", add_indicator=True),
        StandardScaler(),
        LogisticRegression(**reference, tol=1e-9, max_iter=20_000),
    )
    exact = values.astype(float)
    pipeline.fit(exact[:600], defaults[:600], logisticregression__sample_weight=weights)
    expected = pipeline.predict_proba(exact[600:])[:, 1]
    assert ours.fit(train, 0).predict(values[600:]) == pytest.approx(expected, abs=1e-5)


def test_a_vanishing_penalty_gives_maximum_likelihood_even_with_a_copied_column():
    values, defaults = book()
    expected = sm.Logit(defaults, sm.add_constant(values.astype(float))).fit(disp=0).predict()
    copied = np.column_stack([values, values[:, 0]])
    pd = Logit(C=1e30).fit(TrainingSet(copied, defaults), 0).predict(copied)
    assert pd == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", [Logit, Lasso])
def test_a_fit_that_does_not_converge_says_so(kind):
    with pytest.warns(FitWarning, match="did not converge in 1 steps"):
        kind(max_iter=1).fit(TrainingSet(*book()), 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [Logit, Lasso])
def test_separable_data_converge_under_a_penalty(kind):
    values, _ = book()
    pd = kind(C=100).fit(TrainingSet(values, values[:, 0] > 0), 0).predict(values)
    assert np.mean((pd > 0.5) == (values[:, 0] > 0)) > 0.995


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("ours", [Logit(), Logit(C=1e6), Lasso()], ids=str)
def test_the_fast_solver_finds_the_same_pds_on_awkward_columns(ours, sparse):
    rng = np.random.default_rng(2)
    values, defaults = book(20_000, 30, sparse=sparse)
    values[:, 4] = values[:, 0]
    values[:, 5] = 3
    values[:, 6] = 40_000 + (100 * values[:, 6]).round()
    values[:, 7] = np.where(rng.random(20_000) < 0.002, 1e20, values[:, 7])
    values[:, 8] = rng.random(20_000) < np.where(defaults, 0.004, 0.001)
    values[:, 9] = np.nan
    values[rng.random(20_000) < 0.1, 1] = np.nan
    train = TrainingSet(values, defaults, rng.uniform(0.2, 3, 20_000))
    assert (standardised(train) is None) == sparse
    fast = ours.model_copy(update={"solver": "fast"}).fit(train, 0).predict(values)
    exact = ours.model_copy(update={"tol": 1e-12}).fit(train, 0).predict(values)
    assert np.abs(fast - exact).mean() < 1e-5
    assert fast == pytest.approx(exact, abs=1e-3)
