"""The scorecard's bins against brute force, and its logit against scikit-learn's."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from creditsim_tasks.learners import Scorecard, TrainingSet
from creditsim_tasks.learners.scorecard.evidence import Evidence
from creditsim_tasks.learners.scorecard.learner import Reason
from creditsim_tasks.learners.scorecard.optimal_bins import Prices, Shape, best_bins
from helpers import book, loan_frame, run_here

PRIOR = np.array([9.0, 1.0])


def price_of_shape(steps, sign, turn):
    if (steps == 0).any() or (len(steps) and sign * steps[0] < 0):
        return np.inf
    return [0, turn, np.inf][min(np.count_nonzero(np.diff(steps)), 2)]


def value_of(counts, starts, min_share, shape, prices):
    good, bad = np.add.reduceat(counts, starts).T
    rates = (bad + PRIOR[1]) / (good + bad + PRIOR.sum())
    small = np.sum((good + bad) / counts.sum() < min_share - 1e-12)
    ends = [*starts[1:], len(counts)]
    cheapest = min(
        prices.apart * (low + high)
        + price_of_shape(np.sign(np.diff(rates[low : len(rates) - high])), shape.sign, prices.turn)
        for low in range(shape.low_masses + 1)
        for high in range(shape.high_masses + 1)
        if low + high < len(starts)
        and ends[:low] == list(range(1, low + 1))
        and list(starts[len(starts) - high :]) == list(range(len(counts) - high, len(counts)))
    )
    return bad @ np.log(rates) + good @ np.log(1 - rates) - prices.small_bin * small - cheapest


@given(st.integers(0, 10_000), st.integers(1, 8), st.sampled_from([1, 0, -1]))
def test_no_binning_is_worth_more_for_its_price(seed, groups, sign):
    rng = np.random.default_rng(seed)
    counts = rng.uniform(0, [60, 20], (groups, 2))
    rules = (
        rng.uniform(0, 0.3),
        Shape(sign, *rng.integers(0, 3, 2)),
        Prices(*rng.uniform(0, 3, 3)),
    )
    value, starts = best_bins(counts, counts.sum(axis=1) / counts.sum(), PRIOR, *rules)
    every = ([0, *cuts] for n in range(groups) for cuts in combinations(range(1, groups), n))
    assert value == pytest.approx(max(value_of(counts, one, *rules) for one in every))
    assert value == pytest.approx(value_of(counts, starts, *rules))


def test_with_min_iv_it_is_a_logit_on_the_bins_of_the_informative_columns():
    values, defaults = book(6000, 6)
    values[::10, 1] = np.nan
    card = Scorecard(small_bins=False, min_iv=0.02).fit(TrainingSet(values, defaults), 0)
    characteristics = [entry.characteristic for entry in card.entries]
    assert [one.feature for one in characteristics] == [0, 1, 2]
    for one in characteristics:
        turns = np.count_nonzero(np.diff(np.sign(np.diff(one.woe[:-1]))))
        assert turns == (one.feature == 2)
        assert np.bincount(one.bins_of(values))[: len(one.cuts) + 1].min() >= 300
    evidence = np.column_stack([one.woe[one.bins_of(values)] for one in characteristics])
    theirs = LogisticRegression(tol=1e-10, solver="newton-cholesky").fit(evidence, defaults)
    assert card.predict(values) == pytest.approx(theirs.predict_proba(evidence)[:, 1], abs=1e-5)


def test_with_min_iv_no_feature_gives_its_riskier_bins_more_points():
    rng = np.random.default_rng(0)
    first, noise = rng.standard_normal((2, 20_000))
    # Alone, the second rises with risk. Beside the first, it would get the opposite sign.
    values = np.column_stack([first + noise, first / 2 + 2 * noise]).astype(np.float32)
    train = TrainingSet(values, rng.logistic(size=20_000) < 2 * first - 1)
    card = Scorecard(min_iv=0.02).fit(train, 0)
    assert [entry.characteristic.feature for entry in card.entries] == [0]
    assert card.left_out == [(1, Reason.WRONG_SIGN)]


def test_the_view_has_the_bins_and_points_of_a_fit_on_all_rows(cli):
    frame = loan_frame(3000)
    frame.loc[:19, "job"] = "pilot"
    frame.loc[20:39, "job"] = "diver"
    frame.to_csv("loans.csv", index=False)
    spec = {"task": "pd_models", "data": {"path": "loans.csv", "target": "bad"}}
    run = run_here(spec | {"models": {"scorecard": {}}, "studies": {"s": {"replicates": 2}}})
    card = run.table("scorecard").to_pandas()
    assert (card.groupby("feature")["loans"].sum() == 3000).all()
    assert (card.groupby("feature")["defaults"].sum() == frame["bad"].sum()).all()
    assert list(card["woe"][card["bin"] == "(any other)"]) == [0]

    points = np.zeros(3000)
    for feature, bins in card.groupby("feature"):
        column = frame[feature]
        for row in bins.itertuples():
            if row.bin == "(missing)":
                members = column.isna()
            elif isinstance(row.left_out, str):
                members = pd.Series(True, frame.index)
            elif feature == "job":
                members = column.isin(row.bin.split(", "))
            else:
                ends = [float(word) for word in row.bin.split() if word[-1].isdigit()]
                ends = [-np.inf] * row.bin.startswith("under") + ends + [np.inf]
                members = column.between(*next(pairwise(ends)), inclusive="left")
            assert members.sum() == row.loans
            points[members] += row.points
    scored = pd.DataFrame(
        cli("score", "run", "loans.csv", "--model", "scorecard", "--format", "json").records
    )
    assert 50 * 2 ** ((points - 600) / 20) == pytest.approx(1 / scored["pd"] - 1)


@pytest.mark.parametrize(
    ("file", "data", "optbinning"),
    [
        ("hmeq.csv", {"target": "BAD"}, 0.898),
        ("taiwan.csv", {"target": "default.payment.next.month", "drop": "ID"}, 0.770),
    ],
)
def test_it_is_as_accurate_as_optbinning(shared, file, data, optbinning):
    spec = {"task": "pd_models", "data": {"path": shared / "data" / file, **data}}
    run = run_here(spec | {"models": {"scorecard": {}}})
    assert run.summary("auc")["mean"][0].as_py() >= optbinning - 0.005


def test_with_min_iv_passing_over_near_constant_columns_changes_nothing(monkeypatch):
    values, defaults = book(6000, 3)
    rng = np.random.default_rng(1)
    shares = np.geomspace(1e-4, 0.02, 40) * (1 + rng.choice([0, 9], 40) * defaults[:, None])
    rare = (rng.random(shares.shape) < shares).astype(np.float32)
    rare[:, ::7] = np.where(rare[:, ::7] > 0, np.nan, 0)
    train = TrainingSet(np.asfortranarray(np.column_stack([rare, values])), defaults)
    learner = Scorecard(min_iv=0.02)
    assert len(learner._hopeless(train, Evidence(train, 0.05, allows_small_bins=True))) > 15
    quick = learner.fit(train, 0)
    monkeypatch.setattr(Scorecard, "_hopeless", lambda *_: {})
    thorough = learner.fit(train, 0)
    assert len(quick.entries) > 5
    assert quick.left_out == thorough.left_out
    np.testing.assert_array_equal(quick.predict(train.values), thorough.predict(train.values))
