"""Exporting a run's views."""

import subprocess
from functools import partial
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow.parquet as pq

import creditsim
from helpers import CLI, child_environment, loan_spec, run_here, toy_spec

FORMULAS = ["=1+1", "+a", "-b", "@c", "{=2}", "http://x"]

read_excel = partial(pd.read_excel, engine="openpyxl")


def test_every_format_holds_every_view(cli):
    run = run_here(loan_spec())
    for to in ("xlsx", "csv", "parquet"):
        assert cli("export", "run", "--to", to).code == 0
    sheets = read_excel("run/export/loans.xlsx", sheet_name=None)
    assert list(sheets) == list(dict.fromkeys(["notes", "summary", "compare", *run.views.names]))
    assert pq.read_table("run/export/metrics.parquet").equals(run.table("metrics"))
    for name in run.views.names:
        expected = run.table(name)
        for found in (sheets[name], pd.read_csv(f"run/export/{name}.csv")):
            assert list(found.columns) == expected.column_names
            assert len(found) == len(expected)
    pd.testing.assert_frame_equal(sheets["metrics"], run.table("metrics").to_pandas())


def test_users_text_stays_text_in_a_spreadsheet():
    run = run_here(toy_spec(1, models={label: {"shift": -5} for label in FORMULAS}))
    sheet = openpyxl.load_workbook(run.export().files[0])["metrics"]
    assert {(cell.value, cell.data_type, cell.hyperlink) for cell in sheet["B"][1:]} == {
        (f, "s", None) for f in FORMULAS
    }
    rows = pd.read_csv(run.export("csv", views=["metrics"]).files[0])
    assert set(rows["model"]) == {"'=1+1", "'+a", "'-b", "'@c", "{=2}", "http://x"}
    assert (rows["value"] < 0).all()


def test_a_table_too_long_for_a_sheet_is_never_cut_silently(cli, monkeypatch, refused):
    monkeypatch.setattr("creditsim.results.exporting.SHEET_ROWS", 7)
    run_here(toy_spec(10))
    assert "metrics is left out: it has 20 rows" in cli("export", "run").err
    assert "metrics is left out" in read_excel("run/export/toy.xlsx")["note"][0]
    assert (
        "goes on over further sheets"
        in cli("export", "run", "--view", "metrics", "--out", "m.xlsx").err
    )
    sheets = read_excel("m.xlsx", sheet_name=None)
    assert {name: len(rows) for name, rows in sheets.items()} == {
        "metrics": 7,
        "metrics (2)": 7,
        "metrics (3)": 6,
    }
    assert "Did you mean 'xlsx'?" in refused("export", "run", "--to", "xls")
    Path("file").touch()
    assert "cannot write to file" in refused("export", "run", "--out", "file")


def test_a_query_over_several_runs_has_a_run_column(cli):
    runs = [run_here(toy_spec(2), "it's"), run_here(loan_spec(), "loans")]
    sql = "select run, count(*) as n, count(size) as sized from metrics group by 1 order by 1"
    expected = [{"run": "it's", "n": 4, "sized": 4}, {"run": "loans", "n": 72, "sized": 0}]
    assert cli("query", "it's", "loans", sql, "--format", "json").records == expected
    assert creditsim.query(runs, sql).to_pylist() == expected
    assert creditsim.query("it's", sql).to_pylist() == expected[:1]
    listed = cli("query", "it's", "loans", "--format", "json").records
    assert {"view": "predictions", "column": "run", "type": "VARCHAR"} in listed
    assert "view: metrics" in cli("query", "loans").out


def test_output_into_a_closed_pipe_ends_quietly():
    run_here(toy_spec())
    command = [*CLI, "query", "run", "from range(500000)", "--format", "csv"]
    with subprocess.Popen(
        command, env=child_environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""
        assert process.wait() == 0
