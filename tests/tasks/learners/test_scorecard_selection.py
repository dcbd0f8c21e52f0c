"""The scorecard's choice of features, on synthetic books whose true log odds are known."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from creditsim_tasks.fitting.balancing import balanced
from creditsim_tasks.learners import Scorecard, TrainingSet
from creditsim_tasks.learners.scorecard.learner import Basis, Reason
from helpers import loan_spec, run_here

FIVE = [0.6, 0.5, 0.4, 0.3, 0.2]
OPPOSED = [-1.0, 1.4, 0.4, 0.3]


def additive(loans, slopes, seed=0, correlation=0.0):
    """Give normal features, of which the first two may be correlated, and their defaults."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((loans, len(slopes)))
    values[:, 1] = correlation * values[:, 0] + np.sqrt(1 - correlation**2) * values[:, 1]
    defaults = rng.logistic(size=loans) < values @ slopes - 2.8
    return np.asfortranarray(values, np.float32), defaults


def fitted(*rows, **settings):
    return Scorecard(**settings).fit(TrainingSet(*rows), 0)


def kept(card):
    return [entry.characteristic.feature for entry in card.entries]


def shortfall(loans, slopes, correlation=0.0, **settings):
    """Give the AUC on new loans by which the card trails a logit, which is the true model here."""
    train = additive(loans, slopes, 0, correlation)
    values, defaults = additive(20_000, slopes, 1, correlation)
    logit = LogisticRegression().fit(*train).decision_function(values)
    card = fitted(*train, **settings).predict(values)
    return roc_auc_score(defaults, logit) - roc_auc_score(defaults, card)


@pytest.mark.parametrize(
    ("loans", "slopes", "correlation"),
    [
        pytest.param(24_000, [0.5, 0.5, *[0.11] * 40], 0, id="many weak features"),
        pytest.param(10_000, [-0.9, 1.1, 0.4, 0.3, 0.3, 0.2], 0.8, id="opposed features"),
    ],
)
def test_it_is_level_with_a_logit_where_a_fixed_limit_is_not(loans, slopes, correlation):
    assert shortfall(loans, slopes, correlation) < 0.01
    assert shortfall(loans, slopes, correlation, min_iv=0.02) > 0.03


def test_it_finds_a_pair_of_which_neither_shows_alone():
    card = fitted(*additive(10_000, [-2, 2, 0.5], correlation=0.98))
    assert kept(card) == [0, 1, 2]


def test_a_small_book_keeps_little_noise():
    books = [additive(1500, FIVE + [0] * 50, seed) for seed in range(4)]
    cards = [kept(fitted(*book)) for book in books]
    assert all(card[:2] == [0, 1] for card in cards)
    assert np.mean([sum(feature >= 5 for feature in card) for card in cards]) < 7


def test_a_small_clean_book_loses_nothing():
    assert shortfall(1000, FIVE) < shortfall(1000, FIVE, min_iv=0.02) + 0.003


def test_ten_copies_of_each_borrower_are_no_more_evidence_than_one():
    values, defaults = additive(1000, FIVE + [0] * 20)
    borrowers = np.arange(1000).repeat(10)
    once = fitted(values, defaults)
    copies = np.asfortranarray(values[borrowers]), defaults[borrowers]
    grouped = fitted(*copies, None, borrowers)
    assert kept(grouped) == kept(once)
    assert np.abs(np.log(grouped.predict(values) / once.predict(values))).mean() < 0.1
    assert len(kept(fitted(*copies))) > 20


def test_groups_of_unrelated_loans_cost_no_feature():
    values, defaults = additive(6000, FIVE)
    assert kept(fitted(values, defaults, None, np.arange(6000) // 10)) == [0, 1, 2, 3, 4]


def test_oversampled_defaults_are_no_more_evidence_than_their_originals():
    train = TrainingSet(*additive(1500, FIVE + [0] * 50))
    card = Scorecard().fit(balanced(train, "random_oversampling", 0.5, 0), 0)
    assert len(kept(card)) < 25


def test_a_sample_of_the_good_loans_gives_the_pds_of_the_whole_book():
    values, defaults = additive(30_000, FIVE + [0] * 20)
    rows = np.flatnonzero(defaults | (np.arange(30_000) % 10 == 0))
    sample = np.asfortranarray(values[rows]), defaults[rows]
    card = fitted(*sample, np.where(defaults[rows], 1.0, 10.0))
    assert kept(card)[:5] == [0, 1, 2, 3, 4]
    assert len(kept(card)) < 10
    log_odds = np.log(card.predict(values) / (1 - card.predict(values)))
    refit = LogisticRegression(C=1e6).fit(log_odds[:, None], defaults)
    assert refit.coef_[0, 0] == pytest.approx(1, abs=0.1)
    assert card.predict(values).mean() == pytest.approx(defaults.mean(), rel=0.05)


def test_a_trend_keeps_its_special_and_missing_values_apart():
    values, _ = additive(20_000, OPPOSED, correlation=0.8)
    effects = values * np.float32(OPPOSED)
    values[::10, 0], effects[::10, 0] = np.nan, 1.5
    values[1::10, 0], effects[1::10, 0] = 0.25, -1.5
    defaults = np.random.default_rng(1).logistic(size=20_000) < effects.sum(axis=1) - 2.8
    entry = fitted(values, defaults, special={"0": [0.25]}).entries[0]
    *ranges, special, missing = entry.log_odds
    assert (np.diff(ranges) < 0).all()
    assert missing - special == pytest.approx(3, abs=0.5)


def test_a_strong_score_that_few_loans_have_always_keeps_its_ranges():
    for rng in map(np.random.default_rng, range(12)):
        score = np.where(rng.random(8000) < 0.09, rng.standard_normal(8000), np.nan)
        defaults = rng.logistic(size=8000) < -2.5 * np.nan_to_num(score) - 2.7
        card = fitted(score[:, None].astype(np.float32), defaults)
        assert np.ptp(card.entries[0].log_odds[:-1]) > 3


def test_monotone_forbids_a_reversed_trend():
    book = additive(10_000, OPPOSED, correlation=0.9)
    assert fitted(*book).entries[0].basis is Basis.REVERSED_TREND
    assert 0 not in kept(fitted(*book, monotone={"0": "increasing"}))
    assert (np.diff(fitted(*book, monotone={"0": "decreasing"}).entries[0].log_odds[:-1]) < 0).all()


@pytest.mark.parametrize(
    ("settings", "most"), [({"min_bin_share": 0.2}, 5), ({"max_prebins": 3}, 3)]
)
def test_a_trend_keeps_to_the_settings_for_bins(settings, most):
    values, defaults = additive(5000, FIVE)
    card = fitted(values, defaults, small_bins=False, **settings)
    assert Basis.TREND in [entry.basis for entry in card.entries]
    for entry in card.entries:
        loans = np.bincount(entry.characteristic.bins_of(values))
        assert len(loans) <= most
        assert loans.min() >= 5000 * settings.get("min_bin_share", 0.05)


def test_each_feature_that_is_left_out_has_its_own_reason():
    values, defaults = additive(10_000, [1.5, 0.8, 0])
    proxy = values[:, 0] + 3 * np.random.default_rng(1).standard_normal(10_000)
    rare = np.arange(10_000) < 3
    values = np.asfortranarray(np.column_stack([values, proxy, rare, np.ones(10_000)]), np.float32)
    assert dict(fitted(values, defaults, monotone={"1": "decreasing"}).left_out) == {
        1: Reason.AGAINST_MONOTONE,
        2: Reason.CHANCE,
        3: Reason.REDUNDANT,
        4: Reason.RARE,
        5: Reason.ONE_VALUE,
    }


def test_the_report_names_points_that_run_against_the_default_rates():
    values, defaults = additive(4000, OPPOSED, correlation=0.9)
    frame = pd.DataFrame(values, columns=["income", "debt", "ltv", "age"]).assign(bad=defaults)
    run = run_here(loan_spec(frame, 1, models={"scorecard": {}}))
    reversed_ones = run.sql("select distinct feature from scorecard where basis = 'reversed trend'")
    assert reversed_ones["feature"].to_pylist() == ["income"]
    assert "gives for income run against" in run.report().read_text()
