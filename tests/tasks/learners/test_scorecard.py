"""The scorecard's bins against brute force, and its logit against scikit-learn's."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from creditsim_tasks.learners import Scorecard, TrainingSet
from creditsim_tasks.learners.scorecard.optimal_bins import best_bins
from helpers import book, loan_frame, run_here


def value_of(counts, starts, min_weight, sign):
    good, bad = np.add.reduceat(counts, starts).T
    rates = sign * bad / np.maximum(good + bad, 1)
    if min(*good, *bad) == 0 or min(good + bad) < min_weight or (np.diff(rates) <= 0).any():
        return -np.inf
    good, bad = good / good.sum(), bad / bad.sum()
    return ((good - bad) * np.log(good / bad)).sum()


@given(st.integers(0, 10_000), st.integers(1, 9), st.sampled_from([1, -1]), st.integers(0, 30))
def test_no_allowed_binning_has_more_information(seed, groups, sign, min_weight):
    counts = np.random.default_rng(seed).integers(0, [30, 6], (groups, 2)).astype(float)
    counts[0] += [30, 1]
    value, starts = best_bins(counts, counts.sum(axis=0), min_weight, sign)
    every = ([0, *cuts] for n in range(groups) for cuts in combinations(range(1, groups), n))
    assert value == pytest.approx(max(value_of(counts, one, min_weight, sign) for one in every))
    assert value == pytest.approx(value_of(counts, starts, min_weight, sign))


def test_it_is_a_logit_on_monotone_bins_of_the_informative_columns():
    values, defaults = book(6000, 6)
    values[::10, 1] = np.nan
    card = Scorecard().fit(TrainingSet(values, defaults), 0)
    assert {0, 1} <= {one.feature for one in card.characteristics} <= {0, 1, 2}
    for one in card.characteristics:
        assert len(set(np.sign(np.diff(one.woe[:-1])))) == 1
        assert np.bincount(one.bins_of(values))[: len(one.cuts) + 1].min() >= 300
    evidence = np.column_stack([one.woe[one.bins_of(values)] for one in card.characteristics])
    theirs = LogisticRegression(tol=1e-10, solver="newton-cholesky").fit(evidence, defaults)
    assert card.predict(values) == pytest.approx(theirs.predict_proba(evidence)[:, 1], abs=1e-5)


def test_no_feature_gives_its_riskier_bins_more_points():
    rng = np.random.default_rng(0)
    first, noise = rng.standard_normal((2, 20_000))
    # Alone, the second rises with risk. Beside the first, it would get the opposite sign.
    values = np.column_stack([first + noise, first / 2 + 2 * noise]).astype(np.float32)
    card = Scorecard().fit(TrainingSet(values, rng.logistic(size=20_000) < 2 * first - 1), 0)
    assert [one.feature for one in card.characteristics] == [0]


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
    [pooled] = [label for label in card["bin"] if "pilot" in label]
    assert {"diver", "(any other)"} <= set(pooled.split(", "))

    points = np.zeros(3000)
    for feature, bins in card.groupby("feature"):
        column = frame[feature]
        for row in bins.itertuples():
            if row.bin == "(missing)":
                members = column.isna()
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


def test_passing_over_near_constant_columns_changes_no_pd():
    values, defaults = book(features=3)
    rng = np.random.default_rng(1)
    rare = (rng.random((len(values), 20)) < 0.02 + 0.05 * defaults[:, None]).astype(np.float32)
    rare[:, 0] = np.where(rare[:, 0] > 0, np.nan, 0)
    wide = np.asfortranarray(np.column_stack([rare, values]))
    narrow = np.asfortranarray(wide[:, [0, 20, 21, 22]])
    pds = [Scorecard().fit(TrainingSet(one, defaults), 0).predict(one) for one in (wide, narrow)]
    np.testing.assert_allclose(*pds)
    without_gaps = Scorecard().fit(TrainingSet(values, defaults), 0).predict(values)
    assert not np.allclose(pds[0], without_gaps)
