"""The task `elbe`: its curves, its files and its refusals."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import creditsim
from creditsim.running.planning import Plan
from creditsim.spec import SpecSource
from creditsim_tasks import recovery
from creditsim_tasks.data.workouts.months import month_of, months_completed
from creditsim_tasks.data.workouts.synthetic import synthetic_workouts, true_elbe
from creditsim_tasks.elbe.curves import Segment
from creditsim_tasks.elbe.spec import Method
from helpers import run_here, saved
from workout_files import DATA, write_cases, write_workouts

LATE, EARLY = "2013-03-15", "2008-06-10"
WORKED = [
    (LATE, 100, 36, {6: 50, 18: 40}),
    (LATE, 200, 36, {3: 20, 30: 120}),
    (LATE, 100, 36, {12: 70}),
    (LATE, 50, 36, {24: 10}),
    (LATE, 400, 36, {9: 100, 20: 100}),
    (EARLY, 100, 36, {15: 45}),
    (EARLY, 300, 36, {6: 30, 28: 90}),
    (EARLY, 200, 36, {26: 70}),
]


def spec(replicates=1, **changes):
    return {
        "task": "elbe",
        "data": DATA,
        "months": [0, 6, 12],
        "estimation": {"from": "2012-01-01", "to": "2016-12-31"},
        "downturn": {"from": "2008-01-01", "to": "2009-12-31"},
        "studies": {"bootstrap": {"replicates": replicates}},
        **changes,
    }


def estimates(given, table="_estimates"):
    return Plan.of(SpecSource(given)).design.tables[table].to_pandas()


def test_the_worked_example():
    write_cases(WORKED)
    run = run_here(spec(40))
    found = run.table("elbe").to_pandas()
    assert list(found.columns[:7]) == [
        "segment",
        "month",
        "loans",
        "elbe",
        "add_on",
        "lgd_in_default",
        "percentile",
    ]
    assert list(found["percentile"]) == [88] * 3
    assert list(found["elbe"]) == pytest.approx([0.4, 0.426667, 0.6], abs=1e-6)
    assert list(found["add_on"]) == pytest.approx([0.356] * 3)
    assert list(found["lgd_in_default"]) == pytest.approx([0.756, 0.782667, 0.956], abs=1e-6)
    assert (found["elbe_low"] < found["elbe"]).all()
    assert run.sql("select distinct value from metrics where metric = 'percentile'").num_rows > 3
    assert any("fewer than 30 loans" in caution for caution in run.cautions())


def plain_losses(cases, month, rules):
    """Each counting loan's (ELBE, exposure, year), by the definition and one loan at a time."""
    losses = []
    limit, growth = rules["max_months"] or 999, (1 + rules["discount_rate"]) ** (1 / 12)
    for opened, ead, closing, payments in cases:
        payments = {m: amount for m, amount in payments.items() if m <= limit}
        exposure = ead - sum(amount for m, amount in payments.items() if m <= month)
        if exposure > 0 and (rules["keep_closed"] or min(closing, limit) > month):
            loss = (
                1
                - sum(a / growth ** (m - month) for m, a in payments.items() if m > month)
                / exposure
            )
            low, high = {"none": (-np.inf, np.inf), "floor": (0, np.inf), "both": (0, 1)}[
                rules["clip"]
            ]
            losses.append((min(max(loss, low), high), exposure, opened[:4]))
    return pd.DataFrame(losses, columns=["loss", "exposure", "year"])


@pytest.mark.parametrize("seed", range(16))
def test_every_option_matches_a_plain_loop(seed):
    rng, months = np.random.default_rng(seed), [0, 3, 12, 20]
    rules = {
        "discount_rate": [0, 0.08][rng.integers(2)],
        "max_months": [None, 24][rng.integers(2)],
        "keep_closed": bool(rng.integers(2)),
        "clip": ["none", "floor", "both"][rng.integers(3)],
        "weighting": ["number", "exposure"][rng.integers(2)],
        "percentiles_over": ["loans", "cohorts"][rng.integers(2)],
    }
    cases = []
    for year in rng.choice([2008, 2009, 2012, 2013, 2014, 2015], 120):
        closing = int(rng.integers(1, 45))
        payments = {
            int(m): int(rng.integers(-15, 45 if year < 2010 else 70))
            for m in rng.integers(0, closing + 1, 3)
        }
        cases.append((f"{year}-05-31", 100, closing, payments))
    write_cases(cases)

    def mean(losses):
        return np.average(
            losses["loss"], weights=losses["exposure"] if rules["weighting"] == "exposure" else None
        )

    def spread(losses):
        return (
            losses["loss"]
            if rules["percentiles_over"] == "loans"
            else [mean(one) for _, one in losses.groupby("year")]
        )

    late, early = (
        [plain_losses([c for c in cases if (c[0] > "2010") == side], m, rules) for m in months]
        for side in (True, False)
    )
    curves = {
        p: np.array([np.percentile(spread(one), p) for one in late]) for p in range(50, 101, 2)
    }
    mai = {}
    for p, curve in curves.items():
        gaps = (curve - [np.median(spread(one)) for one in early]).round(12)
        mai[p] = np.mean(gaps**2) ** 0.5 + (
            np.mean(gaps[gaps < 0] ** 2) ** 0.5 if gaps.min() < 0 else 0
        )
    best = min(mai, key=mai.get)
    elbe = np.array([mean(one) for one in late])
    add_on = np.maximum.accumulate(curves[best] - curves[50])

    found = estimates(spec(months=months, **rules))
    assert list(found["loans"]) == [len(one) for one in late]
    assert set(found["percentile"]) == {best}
    expected = np.column_stack([elbe, add_on, np.maximum(elbe, np.minimum(1, elbe + add_on))])
    np.testing.assert_allclose(found[["elbe", "add_on", "lgd_in_default"]], expected, atol=1e-9)


@given(
    st.dates(pd.Timestamp("2000-01-01").date(), pd.Timestamp("2020-12-31").date()),
    st.integers(1, 130),
)
def test_calendar_months_match_pandas(start, months):
    day = pd.Timestamp(start)
    end = np.datetime64(
        (
            day
            + (pd.offsets.MonthEnd(months) if day.is_month_end else pd.DateOffset(months=months))
        ).date()
    )
    starts, around = np.full(3, np.datetime64(start)), end + np.arange(-1, 2)
    assert list(month_of(starts, around)) == [months, months, months + 1]
    assert list(months_completed(starts, around)) == [months - 1, months, months]


def test_open_cases_are_never_total_losses_and_carry_capital():
    write_cases([*WORKED, ("2015-07-15", 1000, None, {2: 200})])
    left_out = estimates(spec())
    assert list(left_out["elbe"]) == pytest.approx([0.4, 0.426667, 0.6], abs=1e-6)
    assert list(left_out["open_left_out"]) == [1, 1, 0]
    # It is 8 months old. Per unit of EAD, the closed cases had 4.4 left then, and recovered 2.4.
    completed, own = estimates(spec(open_cases="complete")), 1 - 2.4 / 4.4
    assert list(completed["elbe"]) == pytest.approx([(2 + 0.8 * own) / 6, (32 / 15 + own) / 6, 0.6])
    assert list(left_out["elbe_completed"]) == list(completed["elbe"])
    # In money, they had 780 left and recovered 440.
    in_money = estimates(spec(open_cases="complete", weighting="exposure"))["elbe"][1]
    assert in_money == pytest.approx(1 - 440 / 780)
    [case] = run_here(spec()).table("open_cases").to_pylist()
    assert case["month"] == 6
    assert case["exposure"] == 800
    assert case["rwa"] == pytest.approx(12.5 * 0.356 * 800)
    ended = estimates(spec(max_months=7))
    assert ended["loans"][0] == 6
    assert ended["open_left_out"][0] == 0


def test_rounding_leaves_no_exposure_and_a_zero_add_on_is_flagged():
    write_cases(
        [
            (LATE, 0.9, 30, {1: 0.3, 2: 0.3, 3: 0.3}),
            *[(day, 100, 30, {20: 40}) for day in (LATE, EARLY) * 2],
        ]
    )
    run = run_here(spec(months=[6, 30]))
    found = run.table("elbe").to_pylist()
    assert [(row["loans"], row["elbe"], row["status"]) for row in found] == [
        (2, 0.6, "few loans"),
        (0, None, "too few loans"),
    ]
    assert found[0]["percentile"] == 50
    assert any("the add-on is zero" in caution for caution in run.cautions())
    assert list(recovery.lgd_in_default([0.9, 1.2], 0.3)) == [1, 1.2]


def test_back_tests_match_scipy_on_cases_outside_the_window():
    write_cases(WORKED)
    tests = estimates(spec(), "backtests").set_index("years")
    outside, inside = [0.55, 1 - 90 / 270, 0.65], np.array([0.2, 1 / 3, 1, 0.8, 2 / 3])
    welch = partial(stats.ttest_ind, outside, equal_var=False)
    assert tests.loc[1, "realised"] == pytest.approx(np.mean(outside))
    assert tests.loc[1, "elbe_p"] == pytest.approx(welch(inside).pvalue)
    one_sided = welch(inside + 0.356, alternative="greater")
    assert tuple(tests.loc[1, ["lgd_in_default_t", "lgd_in_default_p"]]) == pytest.approx(
        tuple(one_sided)
    )
    assert list(tests["loans"]) == [3, 3, 0, 0, 0]
    assert tests.loc[3:, "elbe_p"].isna().all()
    assert tests.loc[3:, "status"].str.contains("too few cases").all()


def test_the_curves_recover_the_generators_truth():
    window = {"from": "1996-01-01", "to": "2003-12-31"}
    data = {"synthetic": "workouts", "rows": 50_000}
    found = (
        run_here(spec(60, data=data, estimation=window, months=[0, 2, 12, 36, 60]))
        .table("elbe")
        .to_pandas()
    )
    truth = np.array(
        [true_elbe(row.segment, range(1996, 2004), row.month) for row in found.itertuples()]
    )
    z = (found["elbe"] - truth) / ((found["elbe_high"] - found["elbe_low"]) / 3.92)
    assert np.abs(found["elbe"] - truth).max() < 0.02
    assert 0.3 < np.sqrt(np.mean(z**2)) < 1.8


def test_completing_open_cases_removes_most_of_the_bias_of_leaving_them_out():
    workouts = synthetic_workouts(100_000).known_on(np.datetime64("2008-12-31"))
    errors = {}
    for how in ("exclude", "complete"):
        method = Method.parse(
            {"months": 0, "estimation": {"from": "2002-01-01"}, "open_cases": how}
        )
        elbe = Segment(workouts, 1, method).curves().estimation.mean[0]
        errors[how] = elbe - true_elbe("bank_2", range(2002, 2009), 0)
    assert errors["exclude"] < -2 * abs(errors["complete"])


@pytest.mark.ray
def test_files_with_their_own_column_names_give_what_the_generator_does_on_ray():
    write_workouts(synthetic_workouts(3000))
    loans = pd.read_csv("loans.csv", dtype=str).rename(
        columns={"loan_id": "ref", "segment": "bank"}
    )
    loans.assign(rate=0.04).to_csv("loans.csv", index=False)
    columns = {"loan_id": "ref", "flow_loan_id": "loan_id", "segment": "bank"}
    data = {**DATA, "columns": columns, "as_of": "2019-12-31"}
    ours = creditsim.run(
        spec(25, data=data, discount_rate="rate", open_cases="complete"), "files", workers=2
    )
    generated = spec(
        25, data={"synthetic": "workouts", "rows": 3000}, discount_rate=0.04, open_cases="complete"
    )
    assert ours.table("elbe") == run_here(generated).table("elbe")
    assert "bank_3: at month 0, ELBE is" in ours.report().read_text()
    assert [path.stem[3:] for path in sorted(Path("files/figures").glob("*.png"))] == [
        "elbe",
        "add-on",
        "lgd-in-default",
        "mai",
        "cohorts",
    ]


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("cashflows.csv", "L2,", "L99,", "row 6 (loan_id L99): there is no such loan"),
        (
            "cashflows.csv",
            "2013-06-15",
            "2013-03-14",
            "row 4 (loan_id L1): the flow is dated before",
        ),
        ("cashflows.csv", ",70\nL3", ",\nL3", "row 6 (loan_id L2): the amount is not a number"),
        ("loans.csv", "L4,", "L1,", "row 6 (loan_id L1): this loan is repeated"),
        ("loans.csv", ",50,", ",0,", "row 5 (loan_id L3): the EAD is not a positive number"),
        ("loans.csv", "400,2016", "400,2012", "row 6 (loan_id L4): the loan closes before"),
        ("loans.csv", ",ead,", ",ead_eur,", "Did you mean 'ead_eur'?"),
        ("loans.csv", ",2008-", ",2007-", "no loan defaulted in this window"),
    ],
)
def test_bad_rows_are_named(refused, file, old, new, expected):
    write_cases(WORKED)
    Path(file).write_text(Path(file).read_text().replace(old, new))
    assert expected in refused("run", saved(spec()))


def test_an_empty_file_of_cash_flows_is_refused(refused):
    write_cases([(LATE, 100, 3, {}), (EARLY, 100, 3, {})])
    assert "has no cash flows" in refused("run", saved(spec()))


def test_files_in_another_locale_give_the_same_data():
    write_cases(
        [
            (day, 1000 * ead, end, {m: 1000.5 * a for m, a in paid.items()})
            for day, ead, end, paid in WORKED
        ]
    )
    expected = Plan.of(SpecSource(spec())).design.data_hash
    flows = pd.read_csv("cashflows.csv", parse_dates=["date"]).rename(columns=str.upper)
    flows.to_csv("cashflows.csv", sep=";", decimal=",", date_format="%d/%m/%Y", encoding="utf-16")
    pd.read_csv("loans.csv", parse_dates=["default_date", "close_date"]).to_excel(
        "loans.xlsx", sheet_name="Q1"
    )
    data = {**DATA, "loans": "loans.xlsx", "read": {"loans": {"sheet": "Q1"}}}
    assert Plan.of(SpecSource(spec(data=data))).design.data_hash == expected


def test_the_mortgage_workouts(shared, cli):
    data = {key: str(shared / "data/mortgage_workouts" / name) for key, name in DATA.items()}
    outcome = cli(
        "run", saved(spec(20, data=data, estimation={})), "--workers", 0, "--format", "json"
    )
    assert "1,525 defaulted loans (365 still open)" in outcome.err
    loans, flows = (pd.read_csv(path) for path in data.values())
    closed = loans[loans["close_date"] > loans["default_date"]].merge(flows, how="left")
    assert outcome.records[0]["elbe"] == pytest.approx(
        (1 - closed["amount"].fillna(0) / closed["ead"]).mean()
    )


@pytest.mark.parametrize("loss", [0.0, 0.3])
def test_rounding_in_sums_of_cents_is_no_loss_and_no_finding(loss):
    cents = np.random.default_rng(0).integers(1_000, 1_000_000, (400, 3))
    write_cases(
        (
            [LATE, EARLY][number % 2],
            round(own.sum() / 10, 1),
            36,
            dict(zip((14, 20, 30), (own * (1 - loss) / 10).round(2), strict=True)),
        )
        for number, own in enumerate(cents)
    )
    run = run_here(spec())
    assert run.table("elbe")["elbe"].to_pylist() == pytest.approx([loss] * 3, rel=1e-12, abs=0)
    assert not any("outside 0 to 1" in caution for caution in run.cautions())
    tested = run.sql("select * from backtests where loans > 0").to_pylist()
    assert len(tested) == 2
    for row in tested:
        assert row["elbe_p"] in (None, 1.0)
        assert row["lgd_in_default_p"] in (None, 0.5, 1.0)


def test_payments_that_are_reversed_leave_a_loss_of_exactly_one():
    flows = {30: 400.4, 31: 400.2, 32: -800.6}
    write_cases([(LATE, 800.6, 36, flows), (EARLY, 800.6, 36, flows)] * 4)
    run = run_here(spec())
    assert run.table("elbe")["elbe"].to_pylist() == [1.0] * 3
    assert not any("outside 0 to 1" in caution for caution in run.cautions())


def test_a_cent_outside_0_to_1_is_counted_and_rounding_is_not():
    repaid, reversed_ = {30: 400.4, 31: 400.2}, {30: 400.4, 31: 400.2, 32: -800.6}
    over_recovered, only_costs = {30: 800.61}, {30: -0.01}
    write_cases(
        (date, 800.6, 36, flows)
        for date in (LATE, EARLY)
        for flows in (repaid, reversed_, over_recovered, only_costs)
    )
    assert run_here(spec()).table("elbe")["outside_0_1"].to_pylist() == [2] * 3
