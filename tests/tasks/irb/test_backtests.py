"""Supervisory tests, against published values and other libraries."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.proportion import proportions_ztest

from creditsim_tasks import irb
from creditsim_tasks.data.sampling import stratified_split
from creditsim_tasks.irb.delong import placements


def test_jeffreys_and_binomial_match_meliora(shared):
    table = pd.read_csv(shared / "reference/jeffreys_binomial.csv")
    grades = table["n"], table["defaults"], table["pd"]
    assert irb.jeffreys_test(*grades) == pytest.approx(table["jeffreys_p"], abs=1e-7)
    assert irb.binomial_test(*grades) == pytest.approx(table["binomial_p"], abs=1e-7)


def test_hosmer_lemeshow_and_z_match_djurovic(shared):
    table = pd.read_csv(shared / "reference/hosmer_lemeshow.csv")
    grades = table["n"], table["defaults"], table["pd"]
    assert irb.hosmer_lemeshow_test(*grades).p_value == pytest.approx(table["hl_p"][0], abs=2e-4)
    assert irb.portfolio_z_test(*grades).p_value == pytest.approx(
        table["portfolio_z_p"][0], abs=2e-4
    )


def test_delong_matches_proc(shared):
    data = pd.read_csv(shared / "reference/delong_asah_data.csv")
    for row in pd.read_csv(shared / "reference/delong_asah_expected.csv").itertuples():
        test = irb.delong_test(data["poor"], data[row.a], data[row.b])
        assert test[1:] == pytest.approx(
            (row.ci95_lo, row.ci95_hi, row.z, row.p_two_sided), abs=1e-8
        )


@given(st.integers(0, 1000))
def test_grade_tests_match_scipy_and_statsmodels(seed):
    rng = np.random.default_rng(seed)
    loans, pds = rng.integers(50, 400, 4), rng.uniform(0.1, 0.4, 4)
    bad = rng.binomial(loans, pds) * [0, 1, 1, 1]
    assert irb.binomial_test(loans, bad, pds) == pytest.approx(stats.binom.sf(bad - 1, loans, pds))
    assert irb.jeffreys_test(loans, bad, pds) == pytest.approx(
        stats.beta.cdf(pds, bad + 0.5, loans - bad + 0.5)
    )
    rising = [
        proportions_ztest(bad[i : i + 2], loans[i : i + 2], alternative="smaller")[1]
        for i in range(3)
    ]
    assert irb.adjacent_grade_test(loans, bad) == pytest.approx(rising)
    pearson = stats.chisquare(
        [*bad, *(loans - bad)], [*(loans * pds), *(loans * (1 - pds))], ddof=5
    )
    assert irb.hosmer_lemeshow_test(loans, bad, pds, df=2) == pytest.approx(tuple(pearson))


def test_spiegelhalter_standardises_the_brier_score_over_all_outcomes():
    pds = np.array([0.05, 0.2, 0.3, 0.6, 0.9])
    worlds = np.array(list(product([0, 1], repeat=5)))
    chance, brier = np.where(worlds, pds, 1 - pds).prod(axis=1), ((worlds - pds) ** 2).mean(axis=1)
    z = (brier - chance @ brier) / np.sqrt(chance @ (brier - chance @ brier) ** 2)
    found = np.array([irb.spiegelhalter_test(world, pds) for world in worlds])
    np.testing.assert_allclose(found, np.column_stack([z, 2 * stats.norm.sf(abs(z))]))


@given(st.integers(0, 1000))
def test_delongs_interval_matches_all_pairs(seed):
    rng = np.random.default_rng(seed)
    bad = np.arange(90) < 30
    score = np.round(rng.standard_normal(90) + 0.3 * bad)
    wins = (np.sign(score[bad, None] - score[~bad]) + 1) / 2
    error = np.sqrt(wins.mean(axis=1).var(ddof=1) / 30 + wins.mean(axis=0).var(ddof=1) / 60)
    expected = (wins.mean(), *stats.norm.interval(0.95, wins.mean(), error))
    assert irb.delong_interval(bad, score) == pytest.approx(expected)
    assert irb.delong_test(bad, score, 2 * score).p_value == 1


@pytest.mark.filterwarnings("error")
def test_certain_pds():
    assert irb.hosmer_lemeshow_test([10, 10], [0, 10], [0, 1]).p_value == 1
    assert irb.hosmer_lemeshow_test([10, 10], [1, 5], [0, 0.5]).p_value == 0
    assert list(irb.binomial_test(10, [0, 1], 0)) == [1, 0]
    assert list(irb.adjacent_grade_test([10, 10], [0, 0])) == [0.5]


def test_herfindahl_and_impossible_counts():
    assert irb.herfindahl_index([5, 5, 5, 5]) == 0.25
    assert irb.herfindahl_index([1, 3]) == 0.625
    with pytest.raises(ValueError, match="defaults ≤ loans"):
        irb.jeffreys_test(3, 4, 0.1)


@given(st.lists(st.integers(0, 500), min_size=2, max_size=12).filter(any))
def test_the_ecbs_herfindahl_index_follows_its_definition(sizes):
    shares, grades = np.divide(sizes, sum(sizes)), len(sizes)
    variation = np.sqrt(grades * ((shares - 1 / grades) ** 2).sum())
    expected = 1 + np.log((variation**2 + 1) / grades) / np.log(grades)
    assert irb.ecb_herfindahl_index(sizes) == pytest.approx(expected, abs=1e-12)
    assert irb.ecb_herfindahl_index(sizes[:1] if sizes[0] else [1]) == 1


def test_tests_of_the_level_are_standard_normal_on_stratified_samples():
    rng, plain, corrected = np.random.default_rng(0), [], []
    for _ in range(600):
        pds = rng.beta(1, 9, 3000)
        bad = rng.random(3000) < pds
        held = stratified_split(bad, 0.2, rng)[1]
        for found, share in ((plain, None), (corrected, 0.2)):
            brier = irb.spiegelhalter_test(bad[held], pds[held], stratified_share=share)
            level = irb.portfolio_z_test(1, bad[held], pds[held], stratified_share=share)
            found.append([brier.statistic, level.statistic])
    assert np.std(corrected, axis=0) == pytest.approx([1, 1], abs=0.08)
    assert np.std(plain, axis=0).max() < 0.7


def test_copies_of_a_loan_add_nothing_to_the_clustered_error_of_an_auc():
    rng = np.random.default_rng(0)
    bad, loans = np.arange(400) < 200, np.repeat(np.arange(400), 3)
    score = rng.standard_normal(400) + bad
    copied = placements(bad[loans], score[loans])
    error = copied.clustered_error(loans[bad[loans]], loans[~bad[loans]])
    assert error == pytest.approx(placements(bad, score).error())
    assert copied.error() < 0.6 * error
