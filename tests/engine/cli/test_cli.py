"""The commands, their output and their exit codes."""

import csv
import io
import os
import pty
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import pytest

from creditsim.spec.source import shipped_experiments
from creditsim.store.folder import RunFolder
from helpers import CLI, child_environment, run_here, saved, toy_spec


def test_run_prints_results_alone_on_standard_output(cli):
    outcome = cli("run", saved(toy_spec()), "--workers", 0, "--format", "json")
    assert [row["model"] for row in outcome.records] == ["high", "low"]
    assert "8 units planned, 0 stored, 8 to run" in outcome.err
    assert "\x1b" not in outcome.err


def test_plan_counts_stored_units_and_writes_nothing(cli):
    assert cli("plan", saved(toy_spec())).code == 0
    assert not Path("runs").exists()
    run_here(toy_spec(3), "runs/toy")
    assert cli("plan", saved(toy_spec(5)), "--format", "json").records == [
        {"study": "main", "model": model, "units": 5, "stored": 3, "to_run": 2}
        for model in ("low", "high")
    ]


@pytest.mark.parametrize(
    "command", [["status"], ["summary"], ["compare"], ["query", "from metrics"]], ids=str
)
def test_every_format_carries_the_same_rows(cli, command):
    label = 'it\'s "[bold]odd", no?'
    run_here(toy_spec(models={label: {"noise": 1}, "b": {}}), "a [run]")
    arguments = [command[0], "a [run]", *command[1:], "--format"]
    records = cli(*arguments, "json").records
    rows = list(csv.DictReader(io.StringIO(cli(*arguments, "csv").out)))
    assert rows == [{name: str(value) for name, value in row.items()} for row in records]
    assert label in cli(*arguments, "table").out


def test_views_have_their_promised_columns(cli):
    run = run_here(toy_spec())
    assert run.table("metrics").column_names == [
        "study",
        "model",
        "replicate",
        "size",
        "metric",
        "value",
    ]
    promised = {"unit", "model", "status", "seconds", "host", "finished_at", "error"}
    assert promised <= set(cli("query", "run", "FROM UNITS", "--format", "json").records[0])
    assert "metrics" in cli("query", "run", "show tables").out


def test_mistakes_in_a_question_are_named(refused):
    run_here(toy_spec())
    assert "Did you mean 'metrics'?" in refused("query", "run", "from metric")
    assert "syntax error" in refused("query", "run", "selct 1")
    assert "Did you mean 'mean'?" in refused("compare", "run", "--metric", "maen")
    assert "Did you mean 'welch'?" in refused("compare", "run", "--test", "welsh")
    assert "Did you mean 'main'?" in refused("summary", "run", "--study", "mian")
    assert "no such folder" in refused("status", "absent")


def test_sql_never_installs_an_extension():
    setting = run_here(toy_spec()).sql("select current_setting('autoinstall_known_extensions')")
    assert setting[0].to_pylist() == [False]


def test_warnings_reach_the_reader(cli):
    run = run_here(toy_spec(models={"a": {"warns": "did not settle"}}))
    assert run.table("warnings")["warning"].to_pylist() == ["did not settle"] * 4
    assert "Warning in 4 of the units of a: did not settle" in cli("summary", "run").err


def test_examples_are_listed_and_printed(cli, refused):
    listed = cli("examples", "--format", "json").records
    assert [row["name"] for row in listed] == list(shipped_experiments())
    assert "task: pd_models" in cli("examples", "quickstart").out
    assert "Did you mean 'quickstart'?" in refused("examples", "quick")


def test_the_version_is_printed(cli):
    assert cli("--version") == (0, f"creditsim {version('creditsim')}\n", "")


def heavy_libraries_loaded_by_help(**environment):
    command = [sys.executable, "-X", "importtime", "-m", "creditsim", "--help"]
    ended = subprocess.run(
        command, env=child_environment(**environment), capture_output=True, text=True, check=True
    )
    loaded = {line.rpartition("|")[2].strip().split(".")[0] for line in ended.stderr.splitlines()}
    return loaded & {"duckdb", "numpy", "pandas", "pyarrow", "pydantic", "ray", "scipy", "torch"}


def test_help_loads_no_heavy_library():
    assert not heavy_libraries_loaded_by_help()


def test_a_heavy_library_in_an_added_command_would_be_noticed():
    Path("heavy.py").write_text("import numpy\ndef command(): pass\n")
    Path("heavy-0.dist-info").mkdir()
    Path("heavy-0.dist-info/METADATA").write_text("Name: heavy\nVersion: 0\n")
    Path("heavy-0.dist-info/entry_points.txt").write_text("[creditsim.commands]\na = heavy:command")
    assert heavy_libraries_loaded_by_help(PYTHONPATH=".") == {"numpy"}


def test_a_terminal_gets_a_bar_with_rate_and_time_left():
    screen, terminal = pty.openpty()
    spec = saved(toy_spec(8, models={"slow": {"seconds": 0.2}}))
    process = subprocess.Popen(
        [*CLI, "run", spec, "--workers", "0"],
        env=child_environment(TERM="xterm", COLUMNS="100"),
        stdout=subprocess.DEVNULL,
        stderr=terminal,
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert process.wait() == 0
    for part in ("━", "/8 units, ", " left"):
        assert part in shown.decode()


def test_a_log_gets_plain_lines(cli, monkeypatch):
    monkeypatch.setattr("creditsim.execution.progress.LOG_SECONDS", 0)
    lines = cli("run", saved(toy_spec()), "--workers", 0).err.splitlines()
    assert lines[1].startswith("1/8 units, ")
    assert lines[1].endswith(" left")


def test_a_resumed_run_knows_its_time_left_from_what_is_stored(cli, monkeypatch):
    run_here(toy_spec(2), "runs/toy")
    monkeypatch.setattr("creditsim.execution.progress.LOG_SECONDS", 0)
    stored_seconds = RunFolder.stored_seconds
    monkeypatch.setattr(
        RunFolder, "stored_seconds", lambda *asked: dict.fromkeys(stored_seconds(*asked), 90.0)
    )
    first = cli("run", saved(toy_spec(4)), "--workers", 0).err.splitlines()[1]
    # Two units of the model that has not run yet, and one at the mean of 90, 90 and 0 seconds.
    assert first.startswith("1/4 units, ")
    assert first.endswith("about 0:04:00 left")
