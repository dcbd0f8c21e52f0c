"""Synthetic books that `as_of` cuts off. `benchmarks/workout_errors.py` simulates many more."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

from creditsim.running.planning import Plan
from creditsim.spec import SpecSource
from creditsim_tasks.workouts.cohort_effects import cohort_effects
from helpers import run_here
from workout_books import BOOKS, truth
from workout_errors import backtest, elbe_spec
from workout_files import AS_OF, DATA, in_year, quick_and_slow, settled, write_cases

WINDOW = {"from": "2004-01-01", "to": "2013-12-31"}


def spec(replicates=40, **changes):
    studies = {"bootstrap": {"replicates": replicates}}
    return {"task": "elbe", "data": {**DATA, "as_of": AS_OF}, "studies": studies, **changes}


def planned(given, table="_estimates"):
    return Plan.of(SpecSource(given)).design.tables[table].to_pandas()


def test_a_growing_book_is_completed_without_bias_and_excluding_says_what_it_costs():
    rng = np.random.default_rng(0)
    years = np.repeat(range(2014, 2020), [300, 450, 600, 900, 1_500, 2_250])
    durations = rng.integers(1, 61, len(years))
    write_cases(in_year(rng, y, d, 0.1 + 0.01 * d) for y, d in zip(years, durations, strict=True))
    completed = planned(spec(months=[0, 12, 24], open_cases="complete"))
    assert list(completed["elbe"]) == pytest.approx([0.405, 0.465, 0.525], abs=0.01)
    assert set(completed["status"]) == {"ok"}
    run = run_here(spec(1, months=[0, 12, 24]))
    excluded = run.table("elbe").to_pandas()
    assert set(excluded["status"]) == {"open cases left out"}
    gap = 100 * (completed["elbe"][0] - excluded["elbe"][0])
    assert gap > 10
    assert any(f"{gap:.1f} points below the completed estimate" in c for c in run.cautions())


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rate", [0, 0.1])
def test_with_one_flow_a_loan_the_completion_is_kaplan_and_meiers(seed, rate):
    """Each duration has its own loss, and the longest is seen often enough to stand alone."""
    rng = np.random.default_rng(seed)
    loss_after = dict(zip(range(1, 7), rng.random(6).round(2), strict=True))
    starts, durations = rng.integers(1, 13, 500), rng.integers(1, 7, 500)
    cases = zip(starts.tolist(), durations.tolist(), strict=True)
    write_cases(settled(2019, start, duration, loss_after[duration]) for start, duration in cases)
    lasting = SurvfuncRight(np.minimum(durations, 12 - starts), durations <= 12 - starts)
    values = [(1 - loss_after[month]) / (1 + rate) ** (month / 12) for month in lasting.surv_times]
    expected = 1 + np.diff(lasting.surv_prob, prepend=1) @ values
    found = planned(spec(months=0, open_cases="complete", discount_rate=rate))
    assert found["elbe"][0] == pytest.approx(expected)


def test_the_completion_follows_clip_and_max_months():
    closed = [settled(2010, 1, 12, loss) for loss in (-0.5, 0.5) * 20]
    write_cases([*closed, *[settled(2019, 12, 12, 0)] * 40, *[settled(2010, 1, 30, 0)] * 40])
    complete = spec(months=0, open_cases="complete")
    assert planned(complete)["elbe"][0] == pytest.approx(0)
    assert planned(complete | {"clip": "floor"})["elbe"][0] == pytest.approx(0.125)
    assert planned(complete | {"max_months": 24})["elbe"][0] == pytest.approx(0.5)


def test_a_bad_young_year_is_not_completed_as_a_usual_one():
    book = BOOKS["rise inside the window"]
    found = planned(elbe_spec(book, 0))
    assert list(found["elbe"]) == pytest.approx(truth(book)["elbe"], abs=0.012)


def test_cohort_effects_are_those_of_least_squares_shrunk_by_the_noise():
    rng = np.random.default_rng(0)
    exposure = np.triu(rng.uniform(50, 100, (4, 4)))
    effects = np.array([0.1, -0.05, 0, -0.05])
    recovered = exposure * (rng.random((4, 1)) + effects)
    assert cohort_effects(exposure, recovered, 0) == pytest.approx(effects)
    assert 0 < cohort_effects(exposure, recovered, 0.1)[0] < 0.1
    assert not cohort_effects(exposure, recovered, 100).any()


def test_completion_keeps_the_spread_of_the_losses():
    """Half of the loans are open, and their completed losses are all one number."""
    losses = np.linspace(0, 1, 101)
    closed = [settled(2010, 1, 24, loss) for loss in losses]
    write_cases([*closed, *[settled(2019, 1, 24, 0)] * 101, *[settled(2008, 1, 24, 0.8)] * 2])
    windows = {"estimation": {"from": "2010-01-01"}, "downturn": {"to": "2008-12-31"}}
    [row] = planned(spec(months=0, open_cases="complete", **windows)).to_dict("records")
    assert row["percentile"] == 80
    assert row["add_on"] == pytest.approx(0.3)


def test_one_closed_loan_does_not_speak_for_forty_open_ones():
    rng = np.random.default_rng(1)
    slow = [settled(2010, 1 + number % 12, 150, 0.8) for number in range(40)]
    write_cases([*quick_and_slow(rng, range(2004, 2014), 40), *slow, settled(2005, 1, 125, 0)])
    run = run_here(spec(100, months=[0, 84, 108], open_cases="complete"))
    first, *late = run.table("elbe").to_pylist()
    for row in late:
        assert row["elbe"] is None
        assert row["loans"] == 41
        assert row["closed_loans"] == 1
        assert row["status"] == "too few loans"
    assert first["status"] == "extrapolated"
    assert first["elbe_low"] < (400 * 0.325 + 40 * 0.8) / 441 < first["elbe_high"]


@pytest.mark.parametrize("rise", [0, 0.09])
def test_the_back_test_compares_like_with_like(rise):
    rng = np.random.default_rng(1)
    earlier = quick_and_slow(rng, range(2004, 2014), 400)
    write_cases([*earlier, *quick_and_slow(rng, range(2014, 2020), 400, rise)])
    run = run_here(spec(1, months=[0, 12], estimation=WINDOW))
    first = run.table("backtests").to_pylist()[0]
    assert first["closed_inside"] < 0.25
    assert first["elbe"] == pytest.approx(0.325, abs=0.01)
    assert first["realised"] == pytest.approx(0.325 + rise, abs=0.01)
    assert (first["elbe_p"] < 0.05) == bool(rise)
    assert any("A back-test rejects" in line for line in run.cautions()) == bool(rise)


def test_the_back_tests_p_values_are_uniform_when_nothing_has_changed():
    p_values = [backtest(BOOKS["small"], seed)["backtests"]["elbe_p"][0] for seed in range(60)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.05


def test_the_back_test_follows_weighting():
    rng = np.random.default_rng(0)
    book = [(ead, rng.normal(loss, 0.1)) for ead, loss in [(2e4, 0.40), (2e5, 0.33)] * 60]
    write_cases(settled(year, 1, 10, loss, ead) for year in (2010, 2015) for ead, loss in book)
    first = planned(spec(months=0, estimation=WINDOW, weighting="exposure"), "backtests").iloc[0]
    eads, losses = np.transpose(book)
    assert first["realised"] == pytest.approx(np.average(losses, weights=eads))
    assert first["elbe_p"] == 1


def test_the_mortgages_have_no_absurd_month(shared):
    data = {key: str(shared / "data/mortgage_workouts" / name) for key, name in DATA.items()}
    curve = run_here(spec(data=data, open_cases="complete")).table("elbe").to_pandas()
    known = curve.dropna(subset="elbe")
    assert known["elbe"].between(0.5, 0.95).all()
    assert (known["elbe_high"] - known["elbe_low"]).min() > 0.02
    assert list(curve["month"][curve["elbe"].isna()]) == [96, 108, 120]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(16))
def test_tiny_and_odd_books_give_numbers_or_nothing(seed):
    rng = np.random.default_rng(seed)
    cases = [("2008-03-10", 100, 5, {5: 50})]
    for _ in range(rng.integers(1, 14)):
        year = rng.choice([2008, 2017, 2019])
        age = 12 * (2019 - year) + 6
        closing = None if rng.random() < 0.5 else int(rng.integers(min(age, 30) + 1))
        flows = {int(m): int(rng.integers(-30, 90)) for m in rng.integers(min(age, 30) + 1, size=2)}
        cases.append((f"{year}-06-10", 100, closing, flows))
    write_cases(cases)
    loans = pd.read_csv("loans.csv")
    loans.assign(segment=rng.choice(["a", "b"], len(loans))).to_csv("loans.csv", index=False)
    options = {
        "open_cases": "complete",
        "months": [0, 6, 24],
        "min_loans": int(rng.integers(1, 3)),
        "estimation": {"to": "2018-12-31"},
        "downturn": {"to": "2008-12-31"},
        "discount_rate": [0, 0.08][rng.integers(2)],
        "max_months": [None, 12][rng.integers(2)],
        "keep_closed": bool(rng.integers(2)),
        "clip": ["none", "both"][rng.integers(2)],
        "weighting": ["number", "exposure"][rng.integers(2)],
    }
    run = run_here(spec(20, **options))
    assert run.counts()["failed"] == 0
    assert not run.table("warnings").num_rows
    assert run.table("provisions").num_rows == loans["close_date"].isna().sum()
    assert "ok" not in run.table("elbe")["status"].to_pylist()
    for view in ("elbe", "backtests", "provision_totals"):
        assert not np.isinf(run.table(view).to_pandas().select_dtypes("number")).any(axis=None)
    assert run.cautions()
