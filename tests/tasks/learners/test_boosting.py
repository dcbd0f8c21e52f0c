"""XGBoost and LightGBM, against their scikit-learn interfaces."""

import lightgbm
import numpy as np
import pytest
import xgboost
from scipy.sparse import csr_matrix

from creditsim_tasks.learners import TrainingSet
from creditsim_tasks.learners.columns.sparse import cells_other_than
from creditsim_tasks.learners.trees.boosting import LightGBM, XGBoost
from helpers import book

SETTINGS = {"n_estimators": 20, "max_depth": 4, "learning_rate": 0.2, "reg_lambda": 2.0}


@pytest.mark.parametrize(
    ("ours", "sparse", "form"),
    [
        (XGBoost(**SETTINGS), False, np.asarray),
        (XGBoost(**SETTINGS, sparse=False), True, np.asarray),
        (XGBoost(**SETTINGS), True, csr_matrix),
    ],
    ids=["dense data", "sparse data kept dense", "sparse data"],
)
def test_xgboost_matches_its_scikit_learn_interface(ours, sparse, form):
    values, defaults = book(1500, 30, sparse=sparse)
    values[:600, :3] = 0
    theirs = xgboost.XGBClassifier(**SETTINGS, n_jobs=1).fit(form(values), defaults)
    expected = theirs.predict_proba(form(values))[:, 1]
    assert ours.fit(TrainingSet(values, defaults), 0).predict(values) == pytest.approx(
        expected, abs=1e-6
    )


def test_a_zero_is_kept_where_another_value_is_commonest():
    values = np.array([[5, 0], [0, 0], [5, np.nan], [np.nan, 2]], dtype=np.float32)
    cells = cells_other_than([values], np.array([5, np.nan], dtype=np.float32)).tocoo()
    kept = sorted(zip(cells.row, cells.col, cells.data, strict=True))
    assert kept == [(0, 1, 0), (1, 0, 0), (1, 1, 0), (3, 1, 2)]


def test_lightgbm_matches_its_scikit_learn_interface():
    values, defaults = book()
    theirs = lightgbm.LGBMClassifier(**SETTINGS, n_jobs=1, verbosity=-1).fit(values, defaults)
    pd = LightGBM(**SETTINGS).fit(TrainingSet(values, defaults), 0).predict(values)
    assert pd == pytest.approx(theirs.predict_proba(values)[:, 1], abs=1e-9)
