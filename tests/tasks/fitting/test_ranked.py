"""Sums over ranked loans, against brute force on the loans as they came."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

from creditsim_tasks.fitting.ranked import Ranked, rising_order

EDGES = [0.05, 0.1, 0.100001, 0.5, 1.0]


@st.composite
def books(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    loans = draw(st.integers(1, 200))
    pd = (rng.random(loans) ** 2).round(draw(st.sampled_from([1, 2, 7]))).astype(np.float32)
    weights = rng.integers(1, 5, loans).astype(float) if draw(st.booleans()) else None
    return rng.random(loans) < pd, pd, weights


def repeated(defaults, pd, weights):
    times = 1 if weights is None else weights.astype(int)
    return np.repeat(defaults, times), np.repeat(pd, times)


@given(st.lists(st.floats(allow_nan=False, width=32), max_size=50))
def test_the_order_sorts_any_scores(scores):
    values = np.array(scores, dtype=np.float32)
    order = rising_order(values)
    assert sorted(order) == list(range(len(values)))
    assert values[order].tolist() == sorted(scores)


@given(books())
def test_a_grade_holds_the_pds_up_to_its_cut_off(book):
    defaults, pd = repeated(*book)
    grade = (pd[:, None] > np.float32(EDGES)).sum(axis=1)
    expected = [np.bincount(grade, terms, len(EDGES) + 1) for terms in (None, defaults, pd)]
    assert Ranked(*book).totals(EDGES) == pytest.approx(np.array(expected))


@given(books(), st.sampled_from([0.8, 1.03]))
def test_higher_odds_put_more_loans_above_a_threshold(book, odds):
    defaults, pd = repeated(*book)
    moved = expit(logit(pd.astype(float)) + np.log(odds))
    expected = [
        [np.sum(side & (moved > threshold)) for threshold in (-1, 0.1, 0.3)]
        for side in (defaults, ~defaults)
    ]
    assert Ranked(*book).above([0.1, 0.3], odds).tolist() == expected


@given(books(), st.sampled_from([1, 7, 50]))
def test_equal_groups_share_tied_loans(book, groups):
    defaults, pd = repeated(*book)
    shared = [defaults[pd == value].mean() for value in np.sort(pd)]
    by_group = np.repeat(shared, groups).reshape(groups, -1).sum(axis=1) / groups
    ranked = Ranked(*book)
    assert ranked.running_sums(ranked.terms, groups)[1] == pytest.approx([0, *by_group.cumsum()])
