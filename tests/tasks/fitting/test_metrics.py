"""Metrics of PDs, against scikit-learn's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ks_2samp, somersd
from sklearn import metrics as reference

from creditsim_tasks.data.sampling import held_out_counts, stratified_split
from creditsim_tasks.fitting.metrics import rates_at, score
from creditsim_tasks.fitting.ranked import Ranked


@given(st.integers(0, 10_000), st.integers(3, 200), st.sampled_from([1, 2, 7]))
def test_metrics_match_scikit_learn_and_scipy(seed, loans, decimals):
    rng = np.random.default_rng(seed)
    pd = rng.random(loans).round(decimals).astype(np.float32)
    defaults = np.append([True, False], rng.random(loans - 2) < pd[2:])
    pd[:2] = 0, 1
    exact = pd.astype(float)
    assert score(defaults, pd) == pytest.approx(
        {
            "auc": reference.roc_auc_score(defaults, exact),
            "gini": somersd(defaults.astype(int), exact).statistic,
            "ks": ks_2samp(exact[defaults], exact[~defaults]).statistic,
            "average_precision": reference.average_precision_score(defaults, exact),
            "brier": reference.brier_score_loss(defaults, exact),
            "log_loss": reference.log_loss(defaults, exact),
        },
        abs=1e-12,
    )
    rates = reference.confusion_matrix(defaults, exact > 0.125, normalize="true")
    assert rates_at(Ranked(defaults, pd), [0.125]).tolist() == [rates[1, 1], rates[0, 1]]


def test_a_pd_equal_to_the_threshold_is_not_above_it():
    pd = np.array([0.1, 0.11, 0.1, 0.3], dtype=np.float32)
    rates = rates_at(Ranked(np.array([True, True, False, False]), pd), [np.float64(0.1), 0.3])
    assert rates.tolist() == [0.5, 0, 0.5, 0]


@given(st.integers(1, 300), st.integers(1, 300), st.floats(0.05, 0.95))
def test_a_stratified_split_keeps_the_default_rate(bad, good, share):
    defaults = np.arange(bad + good) < bad
    train, test = stratified_split(defaults, share, np.random.default_rng(bad))
    assert sorted([*train, *test]) == list(range(bad + good))
    assert abs(len(test) - share * len(defaults)) < 1
    assert abs(defaults[test].sum() - defaults.mean() * len(test)) <= 0.5 + 1e-9


def test_a_share_that_floating_point_overshoots_is_still_exact():
    assert held_out_counts(100, 0, 0.07) == (7, 0)
