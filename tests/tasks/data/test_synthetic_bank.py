"""The synthetic bank's shape and difficulty."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from creditsim_tasks.data.synthetic_bank import synthetic_bank
from creditsim_tasks.learners import LEARNERS, TrainingSet


def test_it_has_the_papers_shape():
    # Alonso and Carbó (2021), section 3.
    bank = synthetic_bank()
    assert bank.values.shape == (75_000, 370)
    distinct = [len(np.unique(column)) for column in bank.values.T]
    assert list(np.histogram(distinct, [2, 3, 6, 11, np.inf])[0]) == [105, 99, 34, 132]
    assert np.mean(bank.values != 0) < 0.08
    assert bank.columns["true_pd"].mean() == pytest.approx(0.0395)
    assert bank.defaults.mean() == pytest.approx(0.0395, abs=0.002)
    assert "Synthetic" in bank.notes[0]


def test_the_seed_decides_it():
    hashes = [synthetic_bank(500, 20, seed).content_hash() for seed in (1, 1, 2)]
    assert hashes[0] == hashes[1] != hashes[2]


def test_its_true_pd_is_calibrated_and_not_linear():
    bank = synthetic_bank(40_000, 10)
    true_pd, train, test = bank.columns["true_pd"], slice(20_000), slice(20_000, None)
    risky = true_pd > 0.1
    assert bank.defaults[risky].mean() == pytest.approx(true_pd[risky].mean(), abs=0.02)
    rows = TrainingSet(bank.values[train], bank.defaults[train])
    logit, forest = (
        roc_auc_score(bank.defaults[test], LEARNERS[name]().fit(rows, 0).predict(bank.values[test]))
        for name in ("logit", "random_forest")
    )
    assert logit + 0.02 < forest < roc_auc_score(bank.defaults[test], true_pd[test])
