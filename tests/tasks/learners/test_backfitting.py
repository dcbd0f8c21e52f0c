"""The fast logit and lasso on synthetic books with many levels of text."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from creditsim_tasks.arrays import logistic
from creditsim_tasks.fitting.encoding import Encoding
from creditsim_tasks.learners import TrainingSet
from creditsim_tasks.learners.base import FitWarning
from creditsim_tasks.learners.linear import backfitting, newton
from creditsim_tasks.learners.linear.logit import Lasso, Logit
from creditsim_tasks.matrices import LargeMatrix, narrowed

pytestmark = pytest.mark.filterwarnings("error")

ROWS = 4000
TEXTS = 30
LEVELS = 20
EITHER = pytest.mark.parametrize("learner", [Logit(), Lasso(C=0.3)], ids=["logit", "lasso"])


def text_book(edit=None, texts=TEXTS):
    """Give a training set and 1,000 new loans. The last three columns are numbers."""
    rng = np.random.default_rng(3)
    codes = rng.integers(LEVELS, size=(ROWS + 1000, texts))
    numbers = rng.normal(size=(len(codes), 3))
    effects = rng.normal(0, 0.2, (texts, LEVELS))
    risk = effects[np.arange(texts), codes].sum(axis=1) + numbers[:, 0] / 2
    defaults = rng.random(len(codes)) < logistic(risk - 1)
    values = np.column_stack([codes, numbers]).astype(np.float32)
    if edit:
        edit(values, rng)
    features = np.arange(values.shape[1])
    encoding = Encoding(values[:ROWS], features < texts)
    encoded = encoding.apply(values)
    train = TrainingSet(encoded[:ROWS], defaults[:ROWS], encoded_from=encoding.origins(features))
    return train, encoded[ROWS:]


def one_usual_level(values, rng):
    values[:, :5][rng.random((len(values), 5)) < 0.7] = 7


def gaps_and_constants(values, rng):
    values[rng.random(len(values)) < 0.1, 0] = np.nan
    values[rng.random(len(values)) < 0.1, -1] = np.nan
    values[:, 1] = values[:, -2] = 4


def more_levels_than_are_kept(values, rng):
    values[:, 0] = rng.integers(70, size=len(values))


def copied_and_nested(values, rng):
    values[:, 1] = values[:, 0]
    values[:, 3] = values[:, 2] // 4


def nearly_copied(values, rng):
    values[:, 1] = np.where(rng.random(len(values)) < 0.02, values[:, 1], values[:, 0])


def fast(learner):
    return learner.model_copy(update={"solver": "fast"})


def exact_pds(learner, train, new):
    return learner.model_copy(update={"tol": 1e-13}).fit(train, 0).predict(new)


def penalised_loss(learner, model, train):
    pds, slopes = model.predict(train.values), model.solution.slopes
    penalty = np.abs(slopes).sum() if learner.is_lasso else slopes @ slopes / 2
    return penalty / learner.C - np.log(np.where(train.defaults, pds, 1 - pds)).sum()


@pytest.fixture
def exact_steps(monkeypatch):
    """Collect an entry for each step that uses a Hessian."""
    calls = []
    step = newton._newton_step
    monkeypatch.setattr(newton, "_newton_step", lambda *given: calls.append(1) or step(*given))
    return calls


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("ours", "reference"),
    [
        (Logit(C=0.5), {"C": 0.5, "solver": "newton-cholesky"}),
        (Lasso(C=0.02), {"C": 0.02, "solver": "saga", "l1_ratio": 1, "random_state": 0}),
    ],
    ids=["logit", "lasso"],
)
def test_pds_match_scikit_learn_with_no_hessian(ours, reference, weighted, exact_steps):
    train, new = text_book(gaps_and_constants)
    if weighted:
        train = replace(train, weights=np.random.default_rng(1).uniform(0, 2, ROWS).round(1))
    pipeline = make_pipeline(
        SimpleImputer(strategy="median", add_indicator=True),
        StandardScaler(),
        LogisticRegression(**reference, tol=1e-6, max_iter=1000),
    )
    pipeline.fit(
        train.values.astype(float), train.defaults, logisticregression__sample_weight=train.weights
    )
    expected = pipeline.predict_proba(new.astype(float))[:, 1]
    assert fast(ours).fit(train, 0).predict(new) == pytest.approx(expected, abs=1e-4)
    assert not exact_steps


@pytest.mark.parametrize("learner", [Logit(), Logit(C=100), Lasso(C=0.3)], ids=repr)
@pytest.mark.parametrize(
    "edit", [one_usual_level, more_levels_than_are_kept, copied_and_nested, nearly_copied]
)
def test_it_finds_newtons_optimum_on_awkward_columns(learner, edit):
    train, new = text_book(edit)
    ours = fast(learner).fit(train, 0)
    exact = learner.model_copy(update={"tol": 1e-13}).fit(train, 0)
    least = penalised_loss(learner, exact, train)
    assert penalised_loss(learner, ours, train) == pytest.approx(least, rel=learner.tol)
    assert ours.predict(new) == pytest.approx(exact.predict(new), abs=1e-3)


@pytest.mark.parametrize("edit", [one_usual_level, nearly_copied])
def test_a_usual_level_or_a_near_copy_needs_no_hessian(edit, exact_steps):
    fast(Logit()).fit(text_book(edit)[0], 0)
    assert not exact_steps


def test_a_level_that_training_never_saw_gets_newtons_pd():
    train, new = text_book()
    new[:, train.origins.feature < 5] = 0
    pds = fast(Logit()).fit(train, 0).predict(new)
    assert pds == pytest.approx(exact_pds(Logit(), train, new), abs=1e-4)


@pytest.mark.parametrize("kind", [Logit, Lasso])
def test_a_vanishing_penalty_gives_maximum_likelihood(kind):
    train, new = text_book()
    pds = fast(kind(C=1e30)).fit(train, 0).predict(new)
    assert pds == pytest.approx(exact_pds(Logit(C=1e30), train, new), abs=1e-4)


def test_it_finds_newtons_optimum_on_normal_scores():
    train, new = text_book(one_usual_level)
    learner = Logit(scaling="quantile")
    pds = fast(learner).fit(train, 0).predict(new)
    assert pds == pytest.approx(exact_pds(learner, train, new), abs=1e-4)


def test_separable_data_converge_under_a_penalty():
    train, _ = text_book()
    train = replace(train, defaults=train.values[:, 0] > 0)
    pds = fast(Logit(C=100)).fit(train, 0).predict(train.values)
    assert np.array_equal(pds > 0.5, train.defaults)


def test_the_lasso_drops_the_same_levels_as_newtons():
    train, _ = text_book()
    ours, exact = (Lasso(C=0.02, solver=name).fit(train, 0) for name in ("fast", "newton"))
    assert np.array_equal(ours.solution.slopes == 0, exact.solution.slopes == 0)


def test_a_path_gives_the_single_fits():
    train, new = text_book()
    path = [fast(Lasso(C=C)) for C in (1, 1e-4, 0.1)]
    for learner, model in zip(path, Lasso.fit_path(path, train, 0), strict=True):
        assert model.predict(new) == pytest.approx(learner.fit(train, 0).predict(new), abs=1e-4)


@EITHER
@pytest.mark.parametrize(("limit", "value"), [("_COLUMNS_PER_SWEEP", 100), ("_MAX_STEPS", 2)])
def test_hessians_finish_a_fit_that_uses_up_its_allowance(
    learner, limit, value, exact_steps, monkeypatch
):
    monkeypatch.setattr(backfitting, limit, value)
    train, new = text_book()
    pds = fast(learner).fit(train, 0).predict(new)
    assert exact_steps
    assert pds == pytest.approx(exact_pds(learner, train, new), abs=1e-4)


@EITHER
def test_a_fit_that_does_not_converge_says_so(learner):
    with pytest.warns(FitWarning, match="did not converge in 1 steps"):
        fast(learner).model_copy(update={"max_iter": 1}).fit(text_book()[0], 0)


def test_a_tolerance_below_rounding_still_gives_the_optimum():
    train, new = text_book()
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        pds = fast(Logit(tol=1e-300, max_iter=20)).fit(train, 0).predict(new)
    assert pds == pytest.approx(exact_pds(Logit(), train, new), abs=1e-6)


@EITHER
def test_the_bits_depend_on_neither_the_seed_nor_the_storage(learner):
    train, new = text_book(one_usual_level)
    large = replace(train, values=LargeMatrix([narrowed(column) for column in train.values.T]))
    pds = fast(learner).fit(train, 0).predict(new)
    assert np.array_equal(fast(learner).fit(large, 1).predict(new), pds)


@pytest.mark.parametrize(("solver", "texts"), [("newton", TEXTS), ("fast", 25)])
def test_newton_and_books_of_few_levels_never_backfit(solver, texts, monkeypatch):
    monkeypatch.setattr(backfitting, "Backfitting", lambda *_: pytest.fail("it backfits"))
    Logit(solver=solver).fit(text_book(texts=texts)[0], 0)


def test_a_group_ends_at_the_first_column_that_shares_a_row_with_it():
    cells = np.array([[1.0, 0, 2, 0, 0], [0, 1, 0, 0, 3], [0, 0, 0, 1, 3]])
    assert backfitting.GroupedColumns.of(csr_matrix(cells)).bounds.tolist() == [0, 2, 4, 5]


@EITHER
def test_a_fit_that_rough_steps_lead_astray_is_made_again_with_hessians(learner, monkeypatch):
    def astray(self, log_odds, slopes, negligible):
        return newton.Step(0.0, np.full(len(slopes), 1e14), 1e14, None)

    train, new = text_book()
    monkeypatch.setattr(backfitting.Backfitting, "step", astray)
    found = fast(learner).fit(train, 0).predict(new)
    assert found == pytest.approx(exact_pds(learner, train, new), abs=1e-3)
