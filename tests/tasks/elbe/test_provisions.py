"""The open cases in money, and what a run says when a number rests on little."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import creditsim
from creditsim_tasks.data.workouts.synthetic import synthetic_workouts
from helpers import FIXTURES, run_here, saved
from workout_files import AS_OF, DATA, in_year, settled, write_cases, write_workouts

WINDOWS = {
    "estimation": {"from": "2004-01-01", "to": "2013-12-31"},
    "downturn": {"from": "2008-01-01", "to": "2009-12-31"},
}


def spec(replicates=40, **changes):
    studies = {"bootstrap": {"replicates": replicates}}
    return {"task": "elbe", "data": {**DATA, "as_of": AS_OF}, "studies": studies, **changes}


def caution(run, words):
    [line] = [line for line in run.cautions() if words in line]
    return line


def test_provisions_follow_from_the_files_and_add_up_to_the_totals(cli):
    write_workouts(synthetic_workouts(3000))
    given = spec(months=[0, 12, 36], open_cases="complete", **WINDOWS)
    outcome = cli("run", saved(given), "--workers", 0, "--out", "run")
    run = creditsim.open_run("run")
    loans = pd.read_csv("loans.csv", dtype={"loan_id": str}).set_index("loan_id")
    paid = pd.read_csv("cashflows.csv", dtype={"loan_id": str}).groupby("loan_id")["amount"].sum()
    cases = run.table("provisions").to_pandas().set_index("loan_id")
    assert set(cases.index) == set(loans.index[loans["close_date"].isna()])
    np.testing.assert_allclose(cases["exposure"], loans["ead"].sub(paid, fill_value=0)[cases.index])
    assert list(cases["month"]) == [max(m for m in (0, 12, 36) if m <= a) for a in cases["age"]]
    curve = run.table("elbe").to_pandas().set_index(["segment", "month"])
    own = curve.loc[list(zip(cases["segment"], cases["month"], strict=True))]
    np.testing.assert_allclose(cases["provision"], own["elbe"].to_numpy() * cases["exposure"])
    np.testing.assert_allclose(cases["rwa"], 12.5 * own["k"].to_numpy() * cases["exposure"])
    amounts = ["exposure", "provision", "rwa"]
    for view in ("open_cases", "provision_totals"):
        sums = run.table(view).to_pandas().groupby("segment")[amounts].sum()
        np.testing.assert_allclose(sums, cases.groupby("segment")[amounts].sum())

    [total] = run.sql("from provision_totals where segment = 'bank_2'").to_pylist()
    resampled = run.sql(
        """
        select sum(value * exposure) from open_cases join metrics using (segment)
        where segment = 'bank_2' and metric = 'elbe_' || month group by replicate
        """
    )[0].to_numpy()
    interval = [total["provision_low"], total["provision_high"]]
    assert interval == pytest.approx(np.percentile(resampled, [2.5, 97.5], method="weibull"))
    assert f"{total['provision']:,.0f}" in outcome.out
    assert f"a provision of {total['provision']:,.0f}" in Path("run/report.html").read_text()


def test_the_interval_of_k_allows_for_the_add_on_running_high():
    rng = np.random.default_rng(2)
    cases = [
        in_year(rng, year, rng.integers(1, 49), 0.45 if year in (2008, 2009) else 0.4)
        for year in range(2004, 2014)
        for _ in range(40)
    ]
    write_cases(cases)
    run = run_here(spec(60, months=[0, 6, 12, 24, 36], **WINDOWS))
    last = run.table("elbe").to_pylist()[-1]
    resampled = run.sql("select value from metrics where metric = 'k_36'")[0].to_numpy()
    low, high = np.percentile(resampled, [2.5, 97.5], method="weibull")
    bias = resampled.mean() - last["k"]
    assert bias > 0
    assert [last["k_low"], last["k_high"]] == pytest.approx([max(low - 2 * bias, 0), high])


def test_a_total_is_withheld_while_a_case_has_no_estimate():
    closed = [settled(2010, 1, 24, loss) for loss in (0.2, 0.4)]
    write_cases([*closed, settled(2019, 12, 24, 0), settled(2019, 1, 24, 0)])
    run = run_here(spec(months=6))
    assert run.table("provisions")["status"].to_pylist() == ["no month reached", "few loans"]
    assert run.table("provision_totals")["provision"].to_pylist() == [None]
    assert caution(run, "1 open cases have not yet passed any month")


def test_a_case_past_max_months_is_provided_for_in_full():
    write_cases([*(settled(2010, 1, 12, loss) for loss in (0.2, 0.4)), settled(2015, 1, 99, 0)])
    run = run_here(spec(months=[0, 6], max_months=36))
    [case] = run.table("provisions").to_pylist()
    assert case["provision"] == 100_000
    assert case["status"] == "past max_months"
    assert run.table("provision_totals")["provision_low"].to_pylist() == [100_000]


def test_rwa_from_a_thin_month_has_its_interval_and_says_what_it_rests_on():
    rng = np.random.default_rng(1)
    usual = [
        in_year(rng, year, rng.integers(13, 49), 0.45 if year in (2008, 2009) else 0.4)
        for year in range(2004, 2014)
        for _ in range(60)
    ]
    losses = dict(zip(range(2005, 2010), (0.1, 0.15, 0.2, 0.6, 0.9), strict=True))
    late = [settled(year, 1, 70, loss) for year, loss in losses.items()]
    write_cases([*usual, *late, *[settled(2014, 6, 120, 0.4)] * 100])
    run = run_here(spec(100, months=[0, 36, 60], **WINDOWS))
    [row] = run.table("open_cases").to_pylist()
    assert row["month"] == 60
    assert row["closed_loans"] == 5
    assert row["status"] == "few loans"
    assert row["rwa_low"] < row["rwa"] / 3 < row["rwa_high"] / 3
    assert "100 open cases at month 60" in caution(run, "rest on 5 closed loans")
    assert run.table("provision_totals")["doubtful_exposure"].to_pylist() == [10_000_000]


@pytest.mark.parametrize("open_cases", ["exclude", "complete"])
def test_a_loan_that_moves_the_mean_is_named(open_cases):
    usual = [settled(2005, 1, 24, loss) for loss in np.linspace(0.49, 0.89, 665)]
    write_cases([*usual, ("2010-01-15", 100_000, 24, {6: 99_990, 24: 3_000})])
    run = run_here(spec(months=[0, 12], open_cases=open_cases))
    assert run.table("elbe")["status"].to_pylist() == ["ok", "moved by one loan"]
    assert "L665 by -45.0 points at month 12" in caution(run, "a single loan")


def test_an_interval_of_no_width_is_not_ok():
    write_cases([settled(2005, 1, 24, 0.3)] * 50)
    assert run_here(spec(months=0)).table("elbe")["status"].to_pylist() == ["no spread"]


def test_cures_without_a_last_flow_are_counted():
    paid_off = settled(2005, 1, 6, 0.02)
    instalment_only = ("2005-01-15", 1000, 6, {6: 50})
    write_cases([paid_off, instalment_only, ("2005-01-15", 1000, 6, {}), settled(2005, 1, 24, 1)])
    loans = pd.read_csv("loans.csv").assign(ending=["cure", "Cure", "cure", "sold at auction"])
    loans.to_csv("loans.csv", index=False)
    assert caution(run_here(spec(1, months=0)), "2 cures have no last cash flow")


def test_lgd_at_or_past_its_cap_is_remarked_on():
    rng = np.random.default_rng(0)
    usual = [in_year(rng, 2004 + n % 10, 18, 0.5 if n % 10 in (4, 5) else 0.4) for n in range(300)]
    costly = [settled(2004 + n % 10, 1, 48, x) for n, x in enumerate(np.linspace(1.02, 1.2, 60))]
    write_cases([*usual, *costly])
    run = run_here(spec(1, months=[0, 36], **WINDOWS))
    assert run.table("elbe")["lgd_in_default"][1].as_py() == pytest.approx(1.11)
    assert "holds no unexpected loss, at months 36" in caution(run, "its cap of 100%")


def test_a_run_of_the_first_release_says_what_it_lacks_and_gains_it_with_no_refit():
    shutil.copytree(FIXTURES / "earlier_runs/elbe_from_files", "run")
    before = creditsim.open_run("run")
    assert caution(before, "would correct them")
    stored = pd.read_parquet(next(Path("run/plans").glob("*/open_cases.parquet")))
    pd.testing.assert_frame_equal(before.table("open_cases").to_pandas()[stored.columns], stored)
    assert before.report("report").exists()
    after = run_here("run/spec.yaml")
    assert len(pd.read_parquet("run/results")) == before.counts()["done"]
    assert not any("would correct" in line for line in after.cautions())
    assert after.table("provisions").num_rows == stored["loans"].sum()
    totals = [run.table("provision_totals")["provision"].to_numpy() for run in (before, after)]
    np.testing.assert_allclose(*totals)


def test_a_forecast_of_the_first_release_says_that_it_is_too_low():
    shutil.copytree(FIXTURES / "format_1/elbe_forecast", "run")
    run = creditsim.open_run("run")
    assert caution(run, "learnt from closed cases alone")
    assert run.report().exists()


def test_summary_and_export_give_the_runs_own_estimates(cli):
    write_workouts(synthetic_workouts(400))
    windows = {"downturn": {"from": "2012-01-01", "to": "2014-12-31"}, "open_cases": "complete"}
    run = run_here(spec(months=[0, 12, 60, 96, 130], min_loans=5, **windows))
    run.export("csv", "out")
    curves = run.table("elbe").to_pandas().set_index(["segment", "month"])
    for table in (run.summary().to_pandas(), pd.read_csv("out/summary.csv")):
        by_month = table[table["metric"].str.contains(r"_\d")]
        assert by_month["mean"].isna().any()
        for row in by_month.itertuples():
            name, month = row.metric.rsplit("_", 1)
            expected = curves.loc[(row.segment, int(month)), [name, f"{name}_low", f"{name}_high"]]
            found = [row.mean, row.corrected_low, row.corrected_high]
            assert found == pytest.approx(list(expected), nan_ok=True)


def test_a_run_without_discounting_says_so():
    write_workouts(synthetic_workouts(400))
    assert "Set discount_rate" in caution(run_here(spec(1)), "not discounted")
    assert "not discounted" not in " ".join(run_here(spec(1, discount_rate=0.05), "b").cautions())
