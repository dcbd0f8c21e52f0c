"""The verdict on calibration, on synthetic books whose true PDs are known."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

from creditsim_tasks import irb
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.pd_models.blocks.capital.savings import COMMON_SCALE
from creditsim_tasks.pd_models.blocks.reliability.miscalibration import (
    Miscalibration,
    WalkedPeriods,
)
from creditsim_tasks.pd_models.blocks.reliability.verdicts import suspect_grades, verdict_on
from helpers import loan_frame, loan_spec, run_here

FOLDS = {"s": {"replicates": 5, "resampling": "folds"}}


def drawn(loans, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    pds = special.expit(rng.normal(-3.6, spread, loans))
    return rng.random(loans) < pds, pds


def errors_of(defaults, pds, weights=None, borrowers=None, years=None):
    tested = Predictions(np.arange(len(pds)), defaults, pds, weights)
    return Miscalibration(tested, COMMON_SCALE, borrowers, years)


def said(*book, **named):
    return ": ".join(verdict_on(errors_of(*book, **named)))


def with_slope(pds, slope):
    bent = special.expit(slope * special.logit(pds))
    return bent * pds.mean() / bent.mean()


def yearly(loans, years):
    return WalkedPeriods(np.arange(loans) % years, np.arange(years), 0.5)


def answers(frame, *columns, **changes):
    models = {name: {"column": name} for name in columns}
    run = run_here(loan_spec(frame.assign(x=0), models=models, **{"studies": FOLDS} | changes))
    return dict(run.sql("select model, calibration from answer").to_pandas().to_numpy()), run


@pytest.mark.parametrize("periods", [1, 4])
def test_the_slope_and_its_error_are_those_of_statsmodels(periods):
    defaults, pds = drawn(4_000)
    copies = np.arange(4_000).repeat(3)
    defaults, pds = defaults[copies], with_slope(pds, 0.7)[copies]
    years = yearly(len(pds), periods)._replace(period=copies % periods)
    columns = np.column_stack([special.logit(pds), np.eye(periods)[years.period]])
    fit = sm.Logit(defaults, columns).fit(disp=0, cov_type="cluster", cov_kwds={"groups": copies})
    slope = errors_of(defaults, pds, borrowers=copies, years=years if periods > 1 else None).slope
    assert slope.value == pytest.approx(fit.params[0], rel=2e-3)
    assert slope.of_borrowers.size == pytest.approx(fit.bse[0], rel=0.06)


def test_the_levels_interval_is_jeffreys():
    defaults, pds = drawn(2_000)
    ends = stats.beta.ppf([0.05, 0.95], defaults.sum() + 0.5, np.sum(~defaults) + 0.5)
    assert errors_of(defaults, pds).level.interval(0.1) == pytest.approx(
        ends / pds.mean(), rel=0.01
    )


def test_in_a_walk_the_level_has_the_test_of_all_the_years():
    rng = np.random.default_rng(0)
    years = yearly(40_000, 8)
    defaults = rng.random(40_000) < rng.lognormal(-3, 0.5, 8)[years.period]
    level = errors_of(defaults, np.full(40_000, 0.03), years=years).level
    test = irb.multi_year_test([5_000] * 8, np.bincount(years.period, defaults), 0.03)
    assert level.interval(2 * test.p_value)[0] == pytest.approx(1, abs=0.005)


def test_whole_weights_give_the_figures_of_repeated_loans():
    defaults, pds = drawn(3_000)
    weights = np.random.default_rng(1).integers(1, 5, 3_000)
    weighted = errors_of(defaults, pds, weights.astype(float))
    repeated = errors_of(defaults.repeat(weights), pds.repeat(weights))
    assert weighted.level.value == pytest.approx(repeated.level.value)
    assert weighted.slope.value == pytest.approx(repeated.slope.value)
    assert weighted.level.count < defaults.sum() < repeated.level.count


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda pds: pds, r"passes: mean within \d%"),
        (lambda pds: 1.05 * pds, r"passes: mean within \d%"),
        (lambda pds: 0.7 * pds, r"fails: (29|30|31)% too low"),
        (lambda pds: 1.3 * pds, r"fails: (28|29|30|31|32)% too high"),
        (lambda pds: with_slope(pds, 0.7), "fails: too flat"),
        (lambda pds: with_slope(pds, 1.3), "fails: too steep"),
        (lambda pds: with_slope(pds, -0.5), "fails: reversed"),
        (lambda pds: np.where(pds < 0.003, pds / 8, pds), r"fails: too low at PD 0\.0\d%"),
        (lambda pds: 0 * pds + pds.mean(), "cannot tell: one PD for all"),
    ],
)
def test_on_a_large_book_the_size_of_the_error_decides(change, expected):
    defaults, pds = drawn(300_000)
    assert re.fullmatch(expected, said(defaults, change(pds).clip(max=1)))


@pytest.mark.parametrize(("loans", "copies"), [(1_000, 1), (1_000, 10), (5_000, 1)])
def test_true_pds_seldom_fail_and_wrong_ones_do_not_pass(loans, copies):
    found = Counter()
    for seed in range(100):
        defaults, pds = (one.repeat(copies) for one in drawn(loans, seed))
        borrowers = np.arange(loans).repeat(copies) if copies > 1 else None
        for kind, given in (("true", pds), ("wrong", pds / 2), ("wrong", with_slope(pds, 1 / 3))):
            found[kind, verdict_on(errors_of(defaults, given, borrowers=borrowers)).word] += 1
    assert found["true", "fails"] <= 7
    assert found["true", "passes" if loans > 1_000 else "cannot tell"] >= 75
    assert found["wrong", "passes"] == 0
    assert found["wrong", "fails"] >= 170


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(60))
def test_a_tiny_or_odd_book_gets_a_verdict_and_never_passes(seed):
    rng = np.random.default_rng(seed)
    loans = rng.integers(4, 25)
    pds = rng.choice(rng.choice([0, 1e-9, 0.01, 0.3, 1], rng.integers(1, 4)), loans)
    defaults = rng.random(loans) < rng.choice([0, 0.3, 1])
    weights = [None, 1 + rng.pareto(1, loans)][seed % 2]
    borrowers = [None, rng.integers(0, 3, loans), np.zeros(loans, int)][seed % 3]
    years = [None, None, yearly(loans, 1), yearly(loans, 2), yearly(loans, 4)][seed % 5]
    verdict = said(defaults, pds, weights, borrowers, years)
    assert verdict.startswith(("fails: ", "cannot tell: "))
    assert not re.search("nan|inf", verdict)


def test_one_year_cannot_pass_or_fail_on_its_level():
    defaults, pds = drawn(50_000)
    years = yearly(50_000, 1)
    assert said(defaults, pds, years=years) == "cannot tell: too few years"
    assert re.fullmatch(r"cannot tell: maybe \d\d% too low", said(defaults, pds / 2, years=years))


def cycle(rng, loans, years, correlation):
    """These long-run PDs are true, under one Gaussian factor."""
    period = np.arange(loans * years) % years
    quantile = rng.normal(-2.1, 0.45, len(period))
    economy = correlation**0.5 * rng.normal(size=years)[period]
    assets = economy + (1 - correlation) ** 0.5 * rng.normal(size=len(period))
    return assets < quantile, special.ndtr(quantile)


@pytest.mark.parametrize(("loans", "years"), [(20_000, 1), (2_500, 12)])
def test_true_long_run_pds_seldom_fail_under_basels_correlations(loans, years):
    books = (cycle(np.random.default_rng(seed), loans, years, 0.2) for seed in range(40))
    verdicts = [said(*book, years=yearly(loans * years, years)) for book in books]
    assert sum(verdict.startswith("fails") for verdict in verdicts) <= 3


@pytest.mark.parametrize("seed", range(10))
def test_in_a_walk_a_right_grade_is_not_blamed_for_a_wrong_one(seed):
    rng = np.random.default_rng(seed)
    grade = rng.choice(4, 50_000)
    defaults = rng.random(50_000) < np.array([0.005, 0.02, 0.125, 0.1])[grade]
    tested = Predictions(grade, defaults, np.array([0.005, 0.02, 0.05, 0.1])[grade])
    errors = Miscalibration(tested, [0.01, 0.03, 0.07], years=yearly(50_000, 5))
    assert suspect_grades(errors)[-1] == 2


def test_the_pds_that_go_into_capital_are_judged_too():
    studies = {"plain": {"replicates": 5}, "balanced": {"replicates": 5, "balance": "weights"}}
    capital = {"studies": "balanced"}
    run = run_here(
        loan_spec(loan_frame(3_000), studies=studies, models={"logit": {}}, capital=capital)
    )
    assert not run.table("answer")["calibration"][0].as_py().startswith("fails")
    assert re.search(
        r"fail calibration in the study balanced.*logit \(\d+% too high", " ".join(run.cautions())
    )


def test_two_years_far_from_the_pds_give_a_warning_and_tests_of_obligors_say_so():
    defaults, pds = drawn(9_000)
    defaults[1:4_500:3] = False  # This makes the first tested year a good one.
    frame = pd.DataFrame({"low": pds / 10, "bad": defaults}).assign(who=np.arange(9_000) // 9)
    split = {"date": "year", "test_from": 1, "every": 1, "group": "who"}
    found, run = answers(
        frame.assign(year=frame.index % 3), "low", split=split, studies={"s": {"replicates": 1}}
    )
    assert re.match(r"cannot tell: maybe \d\d% too low", found["low"])
    cautions = " ".join(run.cautions())
    assert "Warning: the PDs of these models are far from the default rate" in cautions
    assert "counts an obligor as defaulted if any of its loans is" in cautions


def test_a_run_judges_each_loan_once_and_by_its_borrower():
    defaults, pds = drawn(4_000, seed=2)
    frame = pd.DataFrame({"true": pds, "flat": with_slope(pds, 1 / 3), "bad": defaults})
    frame = frame.assign(who=frame.index).loc[frame.index.repeat(10)]
    found, run = answers(frame, "true", "flat", split={"group": "who"})
    assert found["true"].startswith("passes")
    assert found["flat"] == "fails: too flat"
    [row] = run.sql("from calibration_verdicts where model = 'true'").to_pylist()
    assert (row["loans"], row["defaults"]) == (40_000, 10 * defaults.sum())
    alone = errors_of(defaults, pds).level.interval(0.1)
    assert (row["level_low"], row["level_high"]) == pytest.approx(alone, rel=1e-3)


def test_a_walk_fails_reversed_pds_whose_mean_is_right():
    defaults, pds = drawn(12_000)
    frame = pd.DataFrame({"true": pds, "reversed": with_slope(pds, -1), "bad": defaults})
    split = {"date": "year", "test_from": 1, "every": 1}
    frame["year"] = frame.index % 8
    found, run = answers(frame, "true", "reversed", split=split, studies={"s": {"replicates": 1}})
    assert found["true"].startswith("passes")
    assert found["reversed"] == "fails: reversed"
    [chapter] = [one for one in run.task.report(run) if one.title == "Calibration"]
    assert chapter.findings[0] == "These PDs fail calibration: reversed (reversed)."
    assert any("fail calibration: reversed (reversed). " in one for one in run.cautions())


@pytest.mark.parametrize(
    ("assigned", "expected"),
    [
        ([0.03, 0.04, 0.06, 0.1], "fails: too flat"),
        ([0.004, 0.008, 0.05, 0.3], "fails: too low at grade B"),
    ],
)
def test_a_master_scale_is_judged_by_the_pds_that_it_assigns(assigned, expected):
    rng = np.random.default_rng(0)
    grade = rng.choice(4, 60_000, p=[0.5, 0.1, 0.3, 0.1])
    bad = rng.random(len(grade)) < np.array([0.004, 0.02, 0.05, 0.3])[grade]
    frame = pd.DataFrame({"rating": np.array(list("ABCD"))[grade], "bad": bad})
    tops = [*(1.01 * pd for pd in assigned[:3]), 1]
    scale = {
        name: {"up_to": top, "pd": pd} for name, top, pd in zip("ABCD", tops, assigned, strict=True)
    }
    found, _ = answers(
        frame.assign(year=frame.index % 12),
        "rating",
        split={"date": "year", "test_from": 1, "every": 1},
        studies={"s": {"replicates": 1}},
        capital={"master_scale": scale},
    )
    assert found["rating"] == expected


def test_the_first_page_of_a_walk_says_what_it_claims_and_what_hangs_on_the_persistence():
    defaults, pds = drawn(40_000, seed=1)
    year = np.arange(40_000) % 9
    economy = np.array([1, 0.6, 1.4, 0.7, 1.3, 1.35, 0.65, 1.2, 0.8])[year]
    frame = pd.DataFrame({"right": pds, "long_run": (pds / economy).clip(max=1), "bad": defaults})
    split = {"date": "year", "test_from": 1, "every": 1}
    walk = {"studies": {"s": {"replicates": 2}}}
    frame = frame.assign(year=year)
    found, run = answers(frame, "right", "long_run", split=split, **walk)
    assert found["long_run"].startswith("cannot tell")
    words = run.task.answer(run)[0]
    assert "how the models will do in the long run" in words
    assert 'persistence of 0, the verdict on long_run in calibration would be "passes".' in words
    found, _ = answers(frame, "right", "long_run", split=split | {"persistence": 0}, **walk)
    assert found["long_run"].startswith("passes")
