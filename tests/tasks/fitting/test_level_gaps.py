"""The tests of a level against the other loans, by brute force and on synthetic books."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from creditsim_tasks.data.sampling import fold_numbers
from creditsim_tasks.fitting.level_gaps import GapTests, Levels
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.irb.delong import placements


@pytest.mark.parametrize("has_borrowers", [False, True])
def test_the_variance_is_that_of_a_weighted_regression_with_clustered_errors(has_borrowers):
    rng = np.random.default_rng(0)
    level_of, values, weights = rng.integers(3, size=300), rng.random(300), rng.lognormal(size=300)
    borrower_of = rng.integers(60, size=300) if has_borrowers else np.arange(300)
    found = Levels(level_of, borrower_of if has_borrowers else None, 3).sandwich(values, weights)
    for level, (gap, variance) in enumerate(zip(*found, strict=True)):
        design = np.column_stack([np.ones(300), level_of == level])
        bread = np.linalg.inv(design.T * weights @ design)
        slopes = bread @ design.T @ (weights * values)
        scores = pd.DataFrame(design * (weights * (values - design @ slopes))[:, None])
        sums = scores.groupby(borrower_of).sum().to_numpy()
        assert gap == pytest.approx(slopes[1])
        assert variance == pytest.approx((bread @ sums.T @ sums @ bread)[1, 1])


def test_the_gap_in_auc_has_the_variance_of_delong():
    rng = np.random.default_rng(1)
    pds = expit(rng.standard_normal(4_000) - 1).round(2)
    defaults, level_of = rng.random(4_000) < pds, rng.integers(2, size=4_000)
    unit = Predictions(np.arange(4_000), defaults, pds)
    gap = GapTests([unit, unit], Levels(level_of, None, 2), 0, False).auc(1)
    sides = [(defaults[level_of == level], pds[level_of == level]) for level in (1, 0)]
    assert gap.value == pytest.approx(roc_auc_score(*sides[0]) - roc_auc_score(*sides[1]))
    variance = sum(np.var(one) / len(one) for side in sides for one in placements(*side)[:2])
    assert gap.error**2 == pytest.approx(variance, rel=0.02)


def test_a_few_borrowers_of_whom_none_is_refused_are_no_evidence():
    borrower_of = np.arange(2_000) // 10
    refused = (borrower_of >= 170).astype(float)
    gaps = Levels((borrower_of < 8).astype(int), borrower_of, 2).gaps(refused, np.ones(2_000))
    assert gaps.at(1).p_value > 0.1


def folds_of_a_logit(rng, features, defaults, repeats):
    design = np.column_stack([np.ones(len(defaults)), features])
    for _ in range(repeats):
        fold_of = fold_numbers(defaults, None, 5, rng)
        for is_tested in fold_of == np.arange(5)[:, None]:
            trained, slopes = design[~is_tested], np.zeros(design.shape[1])
            for _ in range(6):
                pds = expit(trained @ slopes)
                information = trained.T * (pds * (1 - pds)) @ trained
                slopes += np.linalg.solve(information, trained.T @ (defaults[~is_tested] - pds))
            pds = expit(design[is_tested] @ slopes)
            yield Predictions(np.flatnonzero(is_tested), defaults[is_tested], pds)


@pytest.mark.parametrize(("is_named", "repeats"), [(True, 2), (False, 2), (False, 1)])
def test_the_noise_of_a_fit_that_sees_the_segment_is_no_gap(is_named, repeats):
    rng = np.random.default_rng(2)
    alarms = []
    for _ in range(100):
        risk, level_of = rng.standard_normal(1_000), (rng.random(1_000) < 0.3).astype(int)
        defaults = rng.random(1_000) < expit(0.6 * risk - 2)
        units = list(folds_of_a_logit(rng, np.column_stack([risk, level_of]), defaults, repeats))
        tests = (GapTests(units, Levels(level_of, None, 2), one, is_named) for one in (4, 0))
        alarms.append([one.refusals(0.15, ~defaults).at(1).p_value < 0.05 for one in tests])
    with_the_fits, loans_alone = np.mean(alarms, axis=0)
    assert with_the_fits <= 0.09
    assert loans_alone > 0.3


def test_out_of_time_the_luck_of_the_training_loans_is_no_gap_in_calibration():
    rng = np.random.default_rng(3)
    level_of = np.arange(1_000) % 2

    def fitted(trained, defaults):
        """Give each level its default rate among these training loans."""
        rates = [defaults[trained][level_of[trained] == level].mean() for level in (0, 1)]
        return Predictions(np.arange(300, 1_000), defaults[300:], np.take(rates, level_of[300:]))

    alarms = []
    for _ in range(100):
        defaults = rng.random(1_000) < 0.2
        refits = [fitted(rng.integers(300, size=300), defaults) for _ in range(10)]
        given = ([fitted(np.arange(300), defaults)], Levels(level_of, None, 2), 1, True)
        tests = (GapTests(*given, refits), GapTests(*given))
        alarms.append([one.calibration().at(1).p_value < 0.05 for one in tests])
    with_the_refits, loans_alone = np.mean(alarms, axis=0)
    assert with_the_refits <= 0.09
    assert loans_alone > 0.18
