"""The histogram kernel against scikit-learn."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import brier_score_loss, roc_auc_score
from sklearn.tree import DecisionTreeClassifier

from creditsim_tasks.learners import TrainingSet
from creditsim_tasks.learners.columns.binning import MISSING_BIN, binned
from creditsim_tasks.learners.trees.forest import Cart, RandomForest
from helpers import book


@pytest.mark.parametrize("criterion", ["gini", "entropy"])
@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_same_tree_where_values_are_few(criterion, missing, sparse, seed):
    rng = np.random.default_rng(seed)
    exact, defaults = book(4000, 8, seed, sparse)
    exact[:, ::2][rng.random((4000, 4)) < missing] = np.nan
    values = np.round(3 * exact)
    # Uneven weights leave no ties to decide a split.
    weights = rng.uniform(0.5, 2, 4000)
    settings = {"criterion": criterion, "max_depth": 6, "min_samples_leaf": 25}
    ours = Cart(**settings).fit(TrainingSet(values, defaults, weights), seed)
    theirs = DecisionTreeClassifier(**settings, random_state=0).fit(values, defaults, weights)
    # Values between the training ones check the thresholds; new gaps, the side that those take.
    between = 3 * exact
    between[:, 1][rng.random(4000) < 0.1] = np.nan
    assert theirs.get_n_leaves() > 15
    assert ours.predict(values) == pytest.approx(theirs.predict_proba(values)[:, 1], abs=1e-12)
    assert np.mean(np.isclose(ours.predict(between), theirs.predict_proba(between)[:, 1])) > 0.999


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs", "settings"),
    [
        (Cart, DecisionTreeClassifier, {"max_depth": 7, "min_samples_leaf": 50}),
        (
            RandomForest,
            RandomForestClassifier,
            {"n_estimators": 40, "max_depth": 8, "min_samples_leaf": 5, "max_features": "sqrt"},
        ),
    ],
    ids=["cart", "forest"],
)
def test_the_same_accuracy_over_seeds_elsewhere(ours, theirs, settings, sparse):
    gaps = []
    for seed in range(8):
        values, defaults = book(6000, 25, seed, sparse)
        values[:, -8:] = 0  # Constant columns use up draws, which changes a forest's accuracy.
        train, test = slice(3000), slice(3000, None)
        our_pd = (
            ours(**settings)
            .fit(TrainingSet(values[train], defaults[train]), seed)
            .predict(values[test])
        )
        reference = theirs(**settings, random_state=seed).fit(values[train], defaults[train])
        their_pd = reference.predict_proba(values[test])[:, 1]
        gaps.append(
            [
                metric(defaults[test], our_pd) - metric(defaults[test], their_pd)
                for metric in (roc_auc_score, brier_score_loss)
            ]
        )
    assert np.abs(np.mean(gaps, axis=0)) == pytest.approx([0, 0], abs=0.004)


def test_an_unlimited_tree_fits_its_training_rows():
    values, defaults = book(250)
    tree = Cart(max_depth=None, min_samples_leaf=1).fit(TrainingSet(values, defaults), 0)
    assert np.array_equal(tree.predict(values), defaults)


@given(st.integers(0, 1000), st.integers(2, 3000), st.floats(0, 0.98), st.integers(0, 4))
def test_every_value_lies_in_its_bin(seed, rows, zeros, decimals):
    rng = np.random.default_rng(seed)
    column = (rng.standard_normal(rows).round(decimals) * (rng.random(rows) > zeros)).astype("f")
    column[1:][rng.random(rows - 1) < 0.05] = np.nan
    bins = binned(TrainingSet(column[:, None], np.zeros(rows, dtype=bool)))
    codes, present = bins.codes[0], ~np.isnan(column)
    assert np.array_equal(codes == MISSING_BIN, ~present)
    assert (bins.lowest[0, codes[present]] <= column[present]).all()
    assert (column[present] <= bins.highest[0, codes[present]]).all()
    assert (bins.highest[0, : bins.sizes[0] - 1] < bins.lowest[0, 1 : bins.sizes[0]]).all()
    distinct = len(np.unique(column[present]))
    assert bins.sizes[0] == distinct if distinct <= 255 else 100 < bins.sizes[0] <= 255


@given(
    st.integers(0, 1000),
    st.integers(20, 3000),
    st.sampled_from([0, 0.2]),
    st.sampled_from([None, 1, 3, 12]),
    st.sampled_from([1, 2, 5, None]),
    st.integers(1, 8),
)
def test_the_two_kernels_grow_the_same_trees(seed, rows, missing, depth, features, leaf):
    rng = np.random.default_rng(seed)
    values, defaults = book(rows, 9, seed)
    values[:, :3] = values[:, :3].round(seed % 3)
    values[:, 7:] = 1
    values[:, ::2][rng.random((rows, 5)) < missing] = np.nan
    forest = RandomForest(
        n_estimators=2, max_depth=depth, max_features=features, min_samples_leaf=leaf
    )
    # Weights, even of 1, take the general kernel.
    dense, general = (
        forest.fit(TrainingSet(values, defaults, weights), seed)
        for weights in (None, np.ones(rows))
    )
    new = book(200, 9, seed + 1)[0]
    new[rng.random(new.shape) < 0.1] = np.nan
    for loans in (values, new):
        np.testing.assert_array_equal(dense.predict(loans), general.predict(loans))
