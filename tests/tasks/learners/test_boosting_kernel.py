"""The boosting kernel, against the XGBoost library."""

import json

import numpy as np
import pytest
import xgboost
from sklearn.metrics import roc_auc_score

from creditsim import SettingError
from creditsim_tasks.learners import TrainingSet
from creditsim_tasks.learners.trees.boosting import XGBoost
from helpers import book

VARIATIONS = {
    "defaults": {},
    "deep": {"max_depth": 8, "min_child_weight": 3},
    "stumps": {"max_depth": 1, "learning_rate": 1},
    # With no penalty at all, the library splits pure nodes on its rounding errors.
    "no ridge": {"reg_lambda": 0, "gamma": 0.001},
    "lasso": {"reg_alpha": 1.5},
    "gamma": {"gamma": 2},
    "capped step": {"max_delta_step": 0.4},
    "scaled": {"scale_pos_weight": 3},
    "monotone": {
        "monotone": {"0": "increasing", "1": "increasing", "2": "decreasing"},
        "gamma": 0.001,
    },
    "dense": {"sparse": False},
    "any child": {"min_child_weight": 0, "max_depth": 3},
}


def coarse_book(seed, rows=1200):
    """Few enough values for the bins to coincide, with ties, copies and missing values."""
    rng = np.random.default_rng(seed)
    values, defaults = book(rows, 8 + 32 * (seed % 2), seed, sparse=seed % 2 == 1)
    values = (values * rng.integers(1, 20, values.shape[1])).round()
    values[:, 3] = -np.abs(values[:, 3])
    values[rng.random(rows) < np.where(defaults, 0.3, 0.1), 1] = np.nan
    values[rng.random(rows) < 0.6, 2] = np.nan
    extra = [values[:, 0], np.full(rows, 7), np.full(rows, np.nan), np.where(defaults, 1, np.nan)]
    extra[-1][rng.random(rows) < 0.7] = np.nan
    return np.column_stack([values, *extra]).astype(np.float32), defaults


def both(train, **settings):
    kernel = XGBoost(backend="kernel", **settings).fit(train, 0)
    return kernel, XGBoost(**settings).fit(train, 0)


def nodes_of(model_json):
    """Every tree's nodes from left to right: what decides a split, and the leaves' values."""
    splits = []
    leaves = []
    for tree in json.loads(model_json)["learner"]["gradient_booster"]["model"]["trees"]:
        stack = [0]
        while stack:
            node = stack.pop()
            if tree["left_children"][node] < 0:
                splits.append(None)
                leaves.append(tree["split_conditions"][node])
            else:
                threshold = np.float32(tree["split_conditions"][node])
                splits.append((tree["split_indices"][node], threshold, tree["default_left"][node]))
                stack += [tree["right_children"][node], tree["left_children"][node]]
    return splits, leaves


@pytest.mark.parametrize("variation", VARIATIONS)
@pytest.mark.parametrize("seed", range(4))
def test_it_grows_the_librarys_trees(variation, seed):
    values, defaults = coarse_book(seed)
    weights = np.random.default_rng(seed).integers(1, 9, len(values)) / 4 if seed > 1 else None
    settings = {"n_estimators": 8, "max_depth": 4, "learning_rate": 0.3} | VARIATIONS[variation]
    kernel, library = both(TrainingSet(values, defaults, weights), **settings)
    our_splits, our_leaves = nodes_of(kernel.to_json())
    splits, leaves = nodes_of(library.booster.save_raw("json"))
    assert our_splits == splits
    assert our_leaves == pytest.approx(leaves, abs=1e-5)
    assert kernel.omits_values == (seed % 2 == 1 and variation != "dense")
    unseen = coarse_book(seed + 10)[0]
    unseen[::2] += 0.5
    assert kernel.predict(unseen) == pytest.approx(library.predict(unseen), abs=1e-5)


@pytest.mark.parametrize(
    "settings",
    [{}, {"subsample": 0.8, "colsample_bytree": 0.9, "colsample_bynode": 0.8}, {"max_bin": 64}],
)
def test_with_other_bins_and_samples_it_is_as_good(settings):
    gaps = []
    for seed in range(3):
        values, defaults = book(26_000, 10, seed)
        values[::7, 1] = np.nan
        train = TrainingSet(values[:20_000], defaults[:20_000])
        pds = [one.predict(values[20_000:]) for one in both(train, n_estimators=80, **settings)]
        assert np.corrcoef(pds)[0, 1] > 0.99
        gaps.append(np.subtract(*(roc_auc_score(defaults[20_000:], pd) for pd in pds)))
    assert abs(np.mean(gaps)) < 0.002


@pytest.mark.parametrize("features", [8, 30], ids=["dense", "sparse"])
def test_the_library_predicts_the_same_from_its_json(features):
    values, defaults = book(3000, features, sparse=True)
    values[::5, 0] = np.nan
    learner = XGBoost(backend="kernel", n_estimators=30, subsample=0.7, colsample_bylevel=0.5)
    model = learner.fit(TrainingSet(values[:2000], defaults[:2000]), 3)
    booster = xgboost.Booster(model_file=bytearray(model.to_json().encode()))
    values[::11, 1] = np.nan
    given = np.where(values == model.omitted, np.nan, values)
    assert booster.inplace_predict(given) == pytest.approx(model.predict(values), abs=1e-6)


@pytest.mark.parametrize(
    ("setting", "varies_in_a_tree", "varies_in_a_level"),
    [
        ("colsample_bytree", False, False),
        ("colsample_bylevel", True, False),
        ("colsample_bynode", True, True),
    ],
)
def test_columns_are_drawn_where_the_setting_says(setting, varies_in_a_tree, varies_in_a_level):
    learner = XGBoost(backend="kernel", max_depth=3, **{setting: 0.2})
    trees = [one.tree for one in learner.fit(TrainingSet(*book(2000, 10)), 0).booster]
    in_trees = []
    in_levels = []
    for tree in trees:
        level = [0]
        used = set()
        while level := [node for node in level if tree.left[node] != node]:
            in_levels.append(len(set(tree.feature[level])))
            used |= set(tree.feature[level])
            level = [tree.left[node] + side for node in level for side in (0, 1)]
        in_trees.append(len(used))
    assert (max(in_trees) > 2) == varies_in_a_tree
    assert (max(in_levels) > 2) == varies_in_a_level
    assert len({tree.feature[0] for tree in trees}) == 10


def test_rows_are_drawn_anew_for_each_tree():
    train = TrainingSet(*book(4000))
    settings = {"backend": "kernel", "n_estimators": 20, "learning_rate": 1e-9}
    whole, half = (XGBoost(**settings, subsample=share).fit(train, 0) for share in (1, 0.5))
    shares = [tree.hessian[0] / whole.booster[0].hessian[0] for tree in half.booster]
    assert np.mean(shares) == pytest.approx(0.5, abs=0.01)
    assert np.std(shares) == pytest.approx(0.5 / np.sqrt(4000), rel=0.5)


def test_more_slots_than_two_bytes_can_number():
    values, defaults = book(400, 300)
    values = np.asfortranarray(values[:250, ::-1])
    kernel, library = both(TrainingSet(values, defaults[:250]), n_estimators=3, max_depth=2)
    assert nodes_of(kernel.to_json())[0] == nodes_of(library.booster.save_raw("json"))[0]


def test_separable_loans_and_a_huge_step_give_pds():
    values, _ = book()
    learner = XGBoost(backend="kernel", learning_rate=900, reg_lambda=0, min_child_weight=0)
    defaults = values[:, 0].round() > 0
    pd = learner.fit(TrainingSet(values.round(), defaults), 0).predict(values.round())
    assert np.array_equal(pd, defaults)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_depth", 0),
        ("max_leaves", 8),
        ("grow_policy", "lossguide"),
        ("max_bin", 512),
    ],
)
def test_what_it_lacks_is_refused_by_name(name, value):
    with pytest.raises(SettingError, match=f"does not offer {name}: .* Leave out {name}, or set"):
        XGBoost.parse({"backend": "kernel", name: value})
    assert getattr(XGBoost.parse({"backend": "library", name: value}), name) == value
