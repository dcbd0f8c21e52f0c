"""The files in `views/` equal what SQL gives, or are not there."""

from pathlib import Path

import pandas as pd
import pytest

import creditsim
from creditsim.results.views import Views
from creditsim.running.launch import Launcher
from helpers import run_here, saved, toy_spec

METRICS = Path("run/views/metrics.parquet")


def interrupt(*_):
    raise KeyboardInterrupt


def test_they_are_gone_before_a_unit_is_added_and_back_when_the_run_finishes(monkeypatch):
    run_here(toy_spec(2))
    pd.DataFrame({"a": [1]}).to_parquet("run/views/mine.parquet")
    compute, was_there = Launcher.compute, []

    def compute_and_stop(*given):
        was_there.append(METRICS.exists())
        compute(*given)
        interrupt()

    with monkeypatch.context() as patch:
        patch.setattr(Launcher, "compute", compute_and_stop)
        with pytest.raises(KeyboardInterrupt):
            run_here(toy_spec(5))
    assert was_there == [False]
    assert creditsim.open_run("run").table("metrics").num_rows == 10
    assert not METRICS.exists()
    assert Path("run/views/mine.parquet").exists()
    run_here(toy_spec(5))
    assert len(pd.read_parquet(METRICS)) == 10


def test_a_stop_while_they_are_computed_leaves_none_of_another_spec(monkeypatch):
    run_here(toy_spec(5))
    monkeypatch.setattr(Views, "sql", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_here(toy_spec(2))
    assert not METRICS.exists()


def test_a_run_with_nothing_to_do_leaves_them_alone():
    run_here(toy_spec(2))
    written = METRICS.stat().st_mtime_ns
    run_here(toy_spec(2))
    assert METRICS.stat().st_mtime_ns == written


def test_a_run_that_is_stopped_while_it_waits_has_no_outdated_view(cli, monkeypatch):
    each = {"one": {"seed": 1}, "two": {"seed": 2}}
    run_here(toy_spec(2, each=each))
    assert Path("run/two/views/metrics.parquet").exists()
    monkeypatch.setattr(Launcher, "compute", interrupt)
    assert cli("run", saved(toy_spec(3, each=each)), "--out", "run", "--workers", 0).code == 130
    assert not Path("run/two/views/metrics.parquet").exists()
