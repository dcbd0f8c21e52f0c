"""Dates that stand for no date in the files of workouts. All the loans here are synthetic."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import creditsim
from creditsim.task.notes import warnings_among
from creditsim_tasks.data.workouts.source import WorkoutSource
from helpers import run_here
from workout_files import AS_OF, DATA, quick_and_slow, write_cases


@pytest.fixture
def loans():
    write_cases(quick_and_slow(np.random.default_rng(0), range(2010, 2020), per_year=20))
    return pd.read_csv("loans.csv")


def load(**keys):
    return WorkoutSource.parse(DATA | keys).load()


def warnings_of(**keys):
    return warnings_among(load(**keys).notes)


def change(file, column, date, rows=slice(0, 0)):
    table = pd.read_csv(file)
    table.loc[rows, column] = date
    table.to_csv(file, index=False)


@pytest.mark.parametrize("as_of", [None, AS_OF])
@pytest.mark.parametrize("not_yet", ["2049-12-31", "2099-12-31", "2262-04-11", "9999-12-31"])
def test_a_close_date_in_the_far_future_leaves_the_loan_open(loans, not_yet, as_of):
    expected = load(as_of=as_of)
    assert not warnings_among(expected.notes)
    loans.fillna({"close_date": not_yet}).to_csv("loans.csv", index=False)
    found = load(as_of=as_of)
    assert found.content_hash() == expected.content_hash()
    [warning] = warnings_among(found.notes)
    assert f"{loans['close_date'].isna().sum()} loans close on {not_yet}" in warning


def test_so_it_does_in_a_column_of_dates_with_two_placeholders(loans):
    expected = load().content_hash()
    closed = [
        datetime.date((2999, 4712)[row % 2], 1, 1) if pd.isna(day) else pd.Timestamp(day).date()
        for row, day in enumerate(loans["close_date"])
    ]
    table = pa.table(loans.drop(columns="close_date")).append_column("close_date", pa.array(closed))
    assert load(loans=table).content_hash() == expected


def test_each_such_loan_gets_its_provision(loans):
    loans.fillna({"close_date": "2099-12-31"}).to_csv("loans.csv", index=False)
    studies = {"bootstrap": {"replicates": 1}}
    run = run_here({"task": "elbe", "data": DATA, "months": [0], "studies": studies})
    still_open = loans["loan_id"][loans["close_date"].isna()]
    assert set(run.table("provisions")["loan_id"].to_pylist()) == set(still_open)
    assert "2099-12-31" in run.cautions()[0]


@pytest.mark.parametrize("not_yet", [AS_OF, "2022-12-31", "2030-12-31"])
def test_a_nearer_placeholder_draws_one_warning(loans, not_yet):
    loans.fillna({"close_date": not_yet}).to_csv("loans.csv", index=False)
    [warning] = warnings_of()
    assert f"{loans['close_date'].isna().sum()} loans close on {not_yet}" in warning


def test_the_day_of_the_export_draws_a_warning_though_they_pay_then_or_a_few_are_open(loans):
    still_open = loans["loan_id"][loans["close_date"].isna()]
    flows = pd.read_csv("cashflows.csv")
    last = pd.DataFrame({"loan_id": still_open, "date": AS_OF, "amount": 1.0})
    pd.concat([flows, last]).to_csv("cashflows.csv", index=False)
    assert not warnings_of()
    loans.loc[still_open.index[3:], "close_date"] = AS_OF
    loans.to_csv("loans.csv", index=False)
    [warning] = warnings_of()
    assert "If they are in fact still open" in warning


def test_so_does_the_day_of_default_as_the_close_of_loans_that_pay_on(loans):
    paid_late = loans["close_date"].notna()
    loans.loc[paid_late, "close_date"] = loans["default_date"]
    loans.to_csv("loans.csv", index=False)
    assert any("yet go on paying" in warning for warning in warnings_of())


def test_planned_close_dates_draw_a_warning(loans):
    planned = pd.Series(pd.date_range("2021-06-01", periods=len(loans)).astype(str))
    loans.fillna({"close_date": planned}).to_csv("loans.csv", index=False)
    [warning] = warnings_of()
    assert "If they are in fact still open" in warning


@pytest.mark.parametrize("date", ["2099-12-31", "9999-12-31"])
def test_a_flow_or_a_default_in_the_far_future_is_refused_by_its_date(loans, date):
    change("cashflows.csv", "date", date)
    with pytest.raises(creditsim.InputError, match=rf"cashflows.csv.*\(date {date}\).*20 years"):
        load()
    pd.read_csv("cashflows.csv")[1:].to_csv("cashflows.csv", index=False)
    assert not warnings_of()
    change("loans.csv", "default_date", date, loans["close_date"].isna())
    with pytest.raises(creditsim.InputError, match=rf"loans.csv.*\(default_date {date}\)"):
        load()


@pytest.mark.parametrize("column", ["default_date", "close_date"])
def test_a_placeholder_of_a_past_century_is_refused_by_its_date(loans, column):
    change("loans.csv", column, "1900-01-01")
    with pytest.raises(creditsim.InputError, match="1900-01-01"):
        load()


@pytest.mark.parametrize(
    ("file", "column", "date"),
    [
        ("loans.csv", "default_date", "1970-01-01"),
        ("loans.csv", "close_date", "2031-05-15"),
        ("loans.csv", "close_date", "2022-05-15"),
        ("cashflows.csv", "date", "2030-12-31"),
    ],
)
def test_one_stray_date_draws_a_warning(loans, file, column, date):
    change(file, column, date)
    [warning] = warnings_of()
    assert date in warning


def test_true_books_draw_none():
    rng = np.random.default_rng(0)
    cases = quick_and_slow(rng, [1985, 1986, 2017, 2018], per_year=20)
    write_cases(cases)
    assert not warnings_of()
    sold_at_once = [("2018-12-31", 100, 12, {12: 30})] * 10
    write_cases([*(case for case in cases if case[2]), *sold_at_once])
    assert not warnings_of()
    written_off_at_once = [("2018-12-31", 100, 12, {})] * 10
    write_cases([*cases, *written_off_at_once])
    assert not warnings_of()


def test_the_mortgage_workouts_draw_none(shared):
    files = {name: shared / "data/mortgage_workouts" / file for name, file in DATA.items()}
    assert not warnings_of(**files)
