"""Several statements, answers of any size, and the threads that an open run keeps."""

import json
import multiprocessing
import sys

import psutil
import pytest

import creditsim
from helpers import run_here, toy_spec

ENDLESS = "select range as n, if(range < 5e6, 0, error('read too far')) from range(1e12::bigint)"


def test_each_statement_runs_once_although_views_are_missing():
    run = run_here(toy_spec(4))
    text = """
        create macro twice(x) as 2 * x;
        create table seen (n int); insert into seen values (1);
        create sequence calls; select nextval('calls');
        insert into seen select count(*) from units;  -- A comment; with a semicolon.
        select twice(sum(n)) as n, currval('calls') as calls, ';' as text,
            (select count(*) from cells) as cells
        from seen;  -- The end.
    """
    expected = [{"n": 2 * (1 + 8), "calls": 1, "text": ";", "cells": 1}]
    assert creditsim.open_run("run").sql(text).to_pylist() == expected
    assert creditsim.query([run], text).to_pylist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "create table t as select 5 as n; from t; drop table t",
        "begin; select 4 as n; select 5 as n; commit",
        "create table t (n int); insert into t values (5) returning n; insert into t values (6)",
    ],
)
def test_the_last_statement_that_returns_rows_gives_the_answer(cli, text):
    assert run_here(toy_spec(1)).sql(text).to_pylist() == [{"n": 5}]
    assert cli("query", "run", text).out.split() == ["n", "5"]
    assert cli("query", "run", text, "--format", "json").records == [{"n": 5}]


def test_a_statement_after_the_answer_still_runs():
    run = run_here(toy_spec(1))
    run.sql("create table t (n int); select 0; insert into t values (1); insert into t values (2)")
    assert run.sql('select 0; select sum(n)::int as "Count" from t').to_pylist() == [{"Count": 3}]


def test_a_view_outlives_the_transaction_that_first_named_it():
    run_here(toy_spec(4))
    text = "begin; from units; rollback; select count(*) from units"
    assert creditsim.open_run("run").sql(text)[0][0].as_py() == 8


@pytest.mark.parametrize("form", ["table", "markdown", "latex"])
def test_a_table_for_people_fetches_its_first_rows_and_says_so(cli, monkeypatch, form):
    monkeypatch.setattr("creditsim.cli.reading.MAX_SHOWN_ROWS", 7)
    run_here(toy_spec(1))
    outcome = cli("query", "run", ENDLESS, "--format", form)
    assert outcome.code == 0
    assert "first 7 rows" in outcome.err
    assert "6" in outcome.out
    assert "7" not in outcome.out
    assert "rows" not in cli("query", "run", "from range(7)", "--format", form).err


def test_the_first_rows_are_those_of_the_order_asked_for(cli, monkeypatch):
    monkeypatch.setattr("creditsim.cli.reading.MAX_SHOWN_ROWS", 2)
    run_here(toy_spec(1))
    outcome = cli("query", "run", "select range as n, 1 as n from range(300_000) order by 1 desc")
    assert outcome.out.split() == ["n", "n", "299999", "1", "299998", "1"]


@pytest.mark.parametrize("form", ["csv", "json"])
def test_programs_get_the_first_rows_before_the_last_are_computed(cli, monkeypatch, form):
    run_here(toy_spec(1))
    written = []

    def leave_after_three(text):
        written.append(text)
        if len(written) == 3:
            raise BrokenPipeError

    monkeypatch.setattr(sys.stdout, "write", leave_after_three)
    assert cli("query", "run", ENDLESS, "--format", form).code == 0
    assert "1" in written[2]


def test_programs_get_every_row(cli):
    run_here(toy_spec(1))
    query = "select range as n from range(25_000)"
    assert cli("query", "run", query, "--format", "json").records[-1] == {"n": 24_999}
    lines = cli("query", "run", query, "--format", "csv").out.split()
    assert lines == ["n", *map(str, range(25_000))]
    assert cli("query", "run", "create table t (n int)", "--format", "json").records == []


def test_an_error_in_a_late_row_is_one_message_and_leaves_no_whole_json(cli):
    run_here(toy_spec(1))
    query = "select if(range < 50_000, 0, error('bad row')) as n from range(60_000)"
    outcome = cli("query", "run", f"set streaming_buffer_size = '1KB'; {query}", "--format", "json")
    assert (outcome.code, outcome.err.count("bad row")) == (2, 1)
    with pytest.raises(json.JSONDecodeError):
        json.loads(outcome.out)


def test_open_runs_share_one_set_of_threads():
    first = run_here(toy_spec(1))
    setting = "select current_setting('threads')"
    threads = first.sql(setting)
    before = psutil.Process().num_threads()
    runs = [creditsim.open_run("run") for _ in range(20)]
    assert all(run.table("cells").num_rows == 1 for run in runs)
    assert psutil.Process().num_threads() - before < len(runs)
    assert first.sql(setting) == threads


def test_a_query_on_another_run_does_not_cut_a_stream_short():
    first, second = run_here(toy_spec(1)), creditsim.open_run("run")
    rows = 0
    for batch in first.views.stream("set streaming_buffer_size = '1KB'; from range(50_000)"):
        rows += len(batch) * second.sql("select 1")[0][0].as_py()
    assert rows == 50_000


def test_a_run_whose_settings_are_locked_hinders_no_other():
    first = run_here(toy_spec(1))
    first.sql("set lock_configuration = true")
    assert len(creditsim.open_run("run").table("cells")) == len(first.table("cells")) == 1


def count_cells(folder):
    return len(creditsim.open_run(folder).table("cells"))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_forked_process_can_open_a_run_while_its_parent_has_one_open():
    run = run_here(toy_spec(1))
    run.sql("set threads = 3")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(count_cells, ["run"]).get(timeout=120) == 1
