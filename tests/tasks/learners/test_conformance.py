"""What `Learner.fit` promises, checked for every learner on dense and on sparse data."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from creditsim_tasks import matrices
from creditsim_tasks.gpu.batches import answers
from creditsim_tasks.learners import LEARNERS, Estimator, TrainingSet
from creditsim_tasks.learners.base import checked_pds
from creditsim_tasks.learners.fits import Fit, fit_in_turn
from creditsim_tasks.matrices import gather
from gpus import REAL, OnGpu, device_with
from helpers import book

SMALL = {
    "lasso": {"C": 0.3},
    "cart": {"min_samples_leaf": 30},
    "random_forest": {"n_estimators": 30},
    "xgboost": {"n_estimators": 40, "learning_rate": 0.2, "subsample": 0.8},
    "lightgbm": {"n_estimators": 40, "learning_rate": 0.2, "num_leaves": 8, "subsample": 0.8},
    "mlp": {"learning_rate_init": 0.01, "alpha": 1},
    "knn": {"n_neighbors": 60},
    "deep_net": {"hidden_layer_sizes": [16], "learning_rate_init": 0.02, "batch_size": 64},
}
TREES = {"n_estimators": 20, "min_samples_leaf": 3, "max_features": 0.8}
ALL = {
    **{name: kind(**SMALL.get(name, {})) for name, kind in LEARNERS.items()},
    "logit fast": LEARNERS["logit"](solver="fast"),
    "lasso fast": LEARNERS["lasso"](solver="fast", **SMALL["lasso"]),
    "xgboost kernel": LEARNERS["xgboost"](backend="kernel", **SMALL["xgboost"]),
    "deep_net kernel": LEARNERS["deep_net"](backend="kernel", **SMALL["deep_net"]),
    "logit quantile": LEARNERS["logit"](solver="fast", scaling="quantile"),
    "deep_net quantile": LEARNERS["deep_net"](
        backend="kernel", scaling="quantile", **SMALL["deep_net"]
    ),
    "estimator": Estimator(estimator="sklearn.ensemble.ExtraTreesClassifier", arguments=TREES),
}
ON_GPU = ("logit", "lasso", "cart", "random_forest", "xgboost kernel", "deep_net kernel")

pytestmark = pytest.mark.filterwarnings("ignore::creditsim_tasks.learners.base.FitWarning")


def on_gpu(threads, where, marks=()):
    return [
        pytest.param(OnGpu(ALL[name], threads), id=f"{name} {where}", marks=marks)
        for name in ON_GPU
    ]


@pytest.fixture(
    params=[
        *(pytest.param(one, id=name) for name, one in ALL.items()),
        *on_gpu(1, "emulated"),
        *on_gpu(REAL, "on a GPU", pytest.mark.gpu),
    ]
)
def learner(request):
    return request.param


@pytest.fixture(params=["dense", "sparse"])
def data(request):
    sparse = request.param == "sparse"
    return book(2000, 20 if sparse else 6, sparse=sparse)


def fitted_pd(learner, values, defaults, weights=None, seed=1):
    """Trained on all but the last 500 rows, and asked about those."""
    weights = None if weights is None else weights[:-500]
    pd = learner.fit(TrainingSet(values[:-500], defaults[:-500], weights), seed).predict(
        values[-500:]
    )
    assert pd.shape == (500,)
    assert ((pd >= 0) & (pd <= 1)).all()
    return pd


def test_it_learns_and_repeats_itself_on_read_only_input(learner, data):
    values, defaults = data
    first = fitted_pd(learner, values.copy(), defaults.copy())
    values.flags.writeable = defaults.flags.writeable = False
    assert np.array_equal(first, fitted_pd(learner, values, defaults))
    assert roc_auc_score(defaults[-500:], first) > 0.75
    if learner.name not in ("adaboost", "knn"):  # Neither aims at the default rate.
        assert first.mean() == pytest.approx(defaults.mean(), abs=0.05)


def test_it_leaves_the_training_set_as_the_next_learner_needs_it(learner, data):
    values, defaults = data
    used = TrainingSet(values.copy(order="F"), defaults.copy())
    for other in ("logit", "cart", "xgboost"):
        ALL[other].fit(used, 2)
    learner.fit(used, 2)
    fresh = learner.fit(TrainingSet(values, defaults), 1)
    assert np.array_equal(learner.fit(used, 1).predict(values), fresh.predict(values))
    assert np.array_equal(used.values, values)


def test_a_loans_pd_does_not_depend_on_the_other_test_loans(learner, data):
    values, defaults = data
    model = learner.fit(TrainingSet(values[:1500], defaults[:1500]), 1)
    changed = values[1500:].copy()
    changed[100:300], changed[300:] = 1e6, np.nan
    assert np.array_equal(model.predict(values[1500:])[:100], model.predict(changed)[:100])
    assert np.isfinite(model.predict(changed)).all()


def test_constant_copied_and_empty_columns(learner, data):
    values, defaults = data
    extra = [np.full(2000, 7), values[:, 0], values[:, 0], np.full(2000, np.nan)]
    padded = np.column_stack([*extra, values]).astype(np.float32)
    assert roc_auc_score(defaults[-500:], fitted_pd(learner, padded, defaults)) > 0.75


def test_nothing_but_constant_columns_gives_one_pd(learner, data):
    pd = fitted_pd(learner, np.ones((2000, 2), dtype=np.float32), data[1])
    assert np.ptp(pd) < 1e-6
    assert pd[0] == pytest.approx(
        data[1][:1500].mean(), abs=0.2 if learner.name in ("adaboost", "knn") else 0.03
    )


def test_a_missing_value_is_told_apart_from_the_commonest_one(learner, data):
    values, _ = data
    rng = np.random.default_rng(5)
    missing = rng.random(2000) < 0.15
    values[:, -1] = np.where(missing, np.nan, rng.random(2000) < 0.1)
    pd = fitted_pd(learner, values, rng.random(2000) < np.where(missing, 0.9, 0.05))
    assert roc_auc_score(missing[-500:], pd) > 0.95


def test_sample_weights_decide_which_rows_count(learner, data):
    values, defaults = data
    misleading = (np.arange(2000) % 2 == 0) & (np.arange(2000) < 1500)
    labels = defaults ^ misleading
    for weight, sign in ((0.01, 1), (100.0, -1)):
        weights = np.where(misleading, weight, 1.0)
        pd = fitted_pd(learner, values, labels, weights / weights.mean())
        assert sign * (roc_auc_score(defaults[-500:], pd) - 0.5) > 0.2


def test_two_defaults_are_enough(learner, data):
    assert fitted_pd(learner, data[0], np.arange(2000) < 2).mean() < (
        0.4 if learner.name == "adaboost" else 0.02
    )


def test_a_large_matrix_gives_the_pds_of_a_plain_one(learner, data, monkeypatch):
    values, defaults = data
    values[::9, 1] = np.nan
    values[:, 2] = values[:, 2].round()
    rows = np.flatnonzero(np.arange(2000) % 5)
    expected = learner.fit(TrainingSet(values, defaults).take(rows), 1).predict(values)
    monkeypatch.setattr(matrices, "MAX_PLAIN_CELLS", 100)
    monkeypatch.setattr(matrices, "_BLOCK_CELLS", 4000)
    large = gather(values.T, values.shape)
    train = TrainingSet(large, defaults).take(rows)
    assert isinstance(train.values, matrices.LargeMatrix)
    # The fast solver takes only a plain matrix in single precision.
    tolerance = 1e-4 if getattr(learner, "solver", None) == "fast" else 1e-6
    assert checked_pds(learner.fit(train, 1), large) == pytest.approx(expected, abs=tolerance)


def test_a_fit_has_the_same_bits_whatever_else_is_in_its_batch(learner, data):
    values, defaults = data
    values[::9, 1] = np.nan
    is_on_gpu = isinstance(learner, OnGpu)
    whole = TrainingSet(matrices.Selection.of(values) if is_on_gpu else values, defaults)

    def pds(fits):
        given = answers(device_with(learner.threads), fits) if is_on_gpu else fit_in_turn(fits)
        return [answer.pds[0][0].tobytes() for answer in given]

    fits = []
    for seed, (rows, width) in enumerate([(700, 5), (1500, 3), (90, 6), (700, 4)]):
        own = whole.with_columns(np.arange(width))
        train = own.take(np.arange(seed, seed + rows))
        asked = matrices.take_rows(own.values, np.arange(1600, 1700 + 90 * seed))
        path = [learner.learner if is_on_gpu else learner]
        fits.append(Fit(path, train.weighted_to(0.4) if seed % 2 else train, seed, [asked]))
    alone = [pd for fit in fits for pd in pds([fit])]
    asking_more = fits[1]._replace(asked=[*fits[1].asked, fits[1].train.values])
    assert pds([*fits[::-1], asking_more]) == [*alone[::-1], alone[1]]
