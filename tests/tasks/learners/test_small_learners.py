"""AdaBoost, nearest neighbours and the small network, against scikit-learn."""

import numpy as np
import pytest
from sklearn.ensemble import AdaBoostClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.learners.base import FitWarning, checked_path
from creditsim_tasks.learners.neighbours.neighbour_kernel import TIED, build_tree, defaults_nearby
from creditsim_tasks.learners.neural.mlp_kernel import layers_in, train_epoch
from helpers import book


@pytest.mark.parametrize("rate", [1, 0.4])
def test_adaboost_gives_the_same_pds_where_values_are_few(rate):
    exact, defaults = book(2000)
    values, weights = np.round(4 * exact), np.random.default_rng(0).uniform(0.5, 2, 2000)
    settings = {"n_estimators": 40, "learning_rate": rate}
    ours = LEARNERS["adaboost"](**settings).fit(TrainingSet(values, defaults, weights), 0)
    theirs = AdaBoostClassifier(**settings, random_state=0).fit(values, defaults, weights)
    assert ours.predict(4 * exact) == pytest.approx(theirs.predict_proba(4 * exact)[:, 1], abs=1e-9)


@pytest.mark.parametrize(("features", "count"), [(6, 15), (6, 1), (20, 15)])
def test_knn_gives_the_same_pds(features, count):
    values, defaults = book(features=features)
    ours = LEARNERS["knn"](n_neighbors=count).fit(TrainingSet(values[:1000], defaults[:1000]), 0)
    theirs = make_pipeline(StandardScaler(), KNeighborsClassifier(count))
    theirs.fit(values[:1000].astype(float), defaults[:1000])
    for rows in (values[1000:], values[:500]):
        assert ours.predict(rows) == pytest.approx(theirs.predict_proba(rows.astype(float))[:, 1])


@pytest.mark.parametrize("seed", range(24))
def test_counted_neighbours_are_the_listed_ones_bit_for_bit(seed):
    rng = np.random.default_rng(seed)
    rows = rng.choice([3, 32, 33, 64, 700])
    values = rng.standard_normal((rows + 300, rng.choice([1, 2, 3, 5, 15])))
    values = [values, np.exp(4 * values), values.round(2), values.round()][seed % 4]
    values = np.asfortranarray(values, np.float32)
    defaults = rng.random(rows) < 0.3
    path = [LEARNERS["knn"](n_neighbors=min(count, int(rows))) for count in (1, 7, 45)]
    # Weights, even of one, send every loan to SciPy's search.
    counted, listed = (
        checked_path(path[0].fit_path(path, TrainingSet(values[:rows], defaults, given), 0), values)
        for given in (None, np.ones(rows))
    )
    assert np.array_equal(counted, listed)


def test_the_neighbour_kernel_settles_loans_without_ties_as_brute_force_does():
    rng = np.random.default_rng(0)
    rows, loans = rng.standard_normal((900, 3)), rng.standard_normal((400, 3))
    defaults = rng.random(900) < 0.3
    by_distance = ((loans[:, None] - rows) ** 2).sum(axis=2).argsort(axis=1)
    expected = defaults[by_distance].cumsum(axis=1)[:, [4, 44]].T
    found = defaults_nearby(build_tree(rows), defaults, loans, [5, 45])
    assert np.mean(found == TIED) < 0.01
    assert np.array_equal(found[found != TIED], expected[found != TIED])


def test_the_small_networks_epochs_are_scikit_learns():
    values, defaults = book(450)
    inputs = np.ascontiguousarray(values, float)
    weights = np.random.default_rng(0).uniform(0.5, 2, 450)
    theirs = MLPClassifier([8], alpha=0.3, learning_rate_init=0.01, shuffle=False, random_state=0)
    theirs.partial_fit(inputs, defaults, classes=[False, True])
    del theirs._optimizer
    state = np.zeros((3, 8 * 8 + 1))
    hidden, output = layers_in(state[0], 8)
    hidden[:] = np.vstack([theirs.coefs_[0], theirs.intercepts_[0]])
    output[:] = np.append(theirs.coefs_[1], theirs.intercepts_[1])
    for epoch in range(4):
        rows, schedule = (inputs, defaults * 1.0, weights), (np.arange(450), 200, 3 * epoch)
        loss = train_epoch(state, 8, rows, schedule, 0.01, 0.3)
        assert loss == pytest.approx(theirs.partial_fit(inputs, defaults, weights).loss_)
    np.testing.assert_allclose(hidden[:-1], theirs.coefs_[0], atol=1e-9)
    np.testing.assert_allclose(output[:-1], theirs.coefs_[1][:, 0], atol=1e-9)


def test_the_small_network_says_when_it_has_not_converged():
    with pytest.warns(FitWarning, match="did not converge in 3 epochs"):
        LEARNERS["mlp"](max_iter=3).fit(TrainingSet(*book()), 0)
