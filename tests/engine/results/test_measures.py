"""Each unit is measured once, and gives the same numbers wherever that happens."""

import functools
import gc
import shutil
import sys
import weakref
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import creditsim
from creditsim.results import measuring
from creditsim.results.measurer import Measurer
from creditsim.spec import Spec
from creditsim.task import Cell, Design, Measure, Model, Result, Task, UnitMeasures
from creditsim_tasks.fitting.predictions import UnitReader
from helpers import finish, folder_content, loan_frame, loan_spec, patched, run_here, saved, start

BLOCKS = {"capital": {}, "losses": {}, "decisions": {}, "segments": ["job"]}
VIEWS = ["metrics", "losses", "loss_drivers", "capital", "grades", "segments", "rate_effects"]


@pytest.fixture
def measured(monkeypatch):
    """It counts the units for each measure, and under "read back" those taken from a file."""
    counts = Counter()
    measure, call = Measurer.measure, Measurer.__call__
    monkeypatch.setattr(Measurer, "measure", lambda *it: counts.update(it[-1]) or measure(*it))
    monkeypatch.setattr(Measurer, "__call__", lambda *it: counts.update(["read back"]) or call(*it))
    return counts


def views(run):
    return [run.table(name) for name in VIEWS]


def test_only_new_units_and_changed_blocks_are_measured(measured):
    run_here(loan_spec(replicates=3, **BLOCKS))
    assert (measured["capital"], measured["losses"], measured["read back"]) == (6, 6, 0)
    measured.clear()
    extended = views(run_here(loan_spec(replicates=4, **BLOCKS)))
    assert set(measured.values()) == {2}
    assert "read back" not in measured
    assert extended == views(run_here(loan_spec(replicates=4, **BLOCKS), "fresh"))
    measured.clear()
    changed = loan_spec(replicates=4, **BLOCKS | {"losses": {"lgd": 0.9}})
    doubled = run_here(changed).table("losses")["var"].to_numpy()
    assert doubled == pytest.approx(2 * extended[1]["var"].to_numpy())
    examples = {"loss_drivers": 2, "loss_tails": 2}
    assert measured == {"read back": 8, "losses": 8, "loss_effects": 8, **examples}
    assert len(list(Path("run/measures").iterdir())) < 2 * len(
        list(Path("fresh/measures").iterdir())
    )


def test_an_added_model_is_paired_with_the_stored_baseline(measured):
    run_here(loan_spec(models={"logit": {}}, **BLOCKS))
    measured.clear()
    added = views(run_here(loan_spec(**BLOCKS)))
    assert measured["capital"] == measured["read back"] == 3
    assert added == views(run_here(loan_spec(**BLOCKS), "fresh"))


def test_another_baseline_changes_the_paired_measures():
    run_here(loan_spec(**BLOCKS))
    turned = loan_spec(baseline="cart", **BLOCKS)
    assert views(run_here(turned)) == views(run_here(turned, "fresh"))


def test_a_new_exposure_is_seen_though_no_unit_changes():
    frame = loan_frame().assign(ead=1.0)
    for ead in (1.0, 3.0):
        spec = loan_spec(frame.assign(ead=ead), losses={"exposure": "ead"})
        spec["data"]["drop"] = ["ead"]
        assert run_here(spec).table("losses")["exposure"][0].as_py() == 120 * ead


def test_a_reader_stores_nothing_and_measures_again_what_is_damaged():
    expected = views(run_here(loan_spec(**BLOCKS)))
    shutil.rmtree("run/views")
    for path in sorted(Path("run/measures").iterdir())[::2]:
        path.write_bytes(b"damaged")
    before = folder_content("run")
    assert views(creditsim.open_run("run")) == expected
    assert folder_content("run") == before


def test_measured_units_are_freed_without_the_garbage_collector(monkeypatch):
    alive = weakref.WeakSet()
    read = UnitReader.__call__
    most = []

    def tracked(*given):
        alive.add(unit := read(*given))
        most.append(len(alive))
        return unit

    monkeypatch.setattr(UnitReader, "__call__", tracked)
    gc.disable()
    try:
        run_here(loan_spec(replicates=6, **BLOCKS))
    finally:
        gc.enable()
    assert len(most) == 12
    assert max(most) <= 2


def _draws(outputs, facts):
    return np.asarray(outputs["draws"][0].values)


def _extremes(draws):
    if Path("cannot measure").exists():
        raise ValueError("no extremes today")
    return {"low": draws.min(), "high": draws.max()}


class Noise(Task):
    """Its units differ each time that they are computed, as they may on another machine."""

    spec_type, version, main_metric = Spec, 1, "high"
    outputs = pa.schema([("draws", pa.list_(pa.float64()))])

    def design(self, spec):
        return Design([Cell("main", {}, 5, {}, {"noise": Model({})})], None)

    def prepare(self, shared, draw):
        return np.random.default_rng().random(9)

    def compute(self, prepared, settings):
        return Result({"high": prepared.max()}, {"draws": prepared})

    def unit_measures(self, run):
        measures = {"extremes": Measure(_extremes, ["low", "high"])}
        return UnitMeasures(run.table("plan"), ["draws"], _draws, measures)

    def views(self, spec):
        return {"extremes": lambda run: run.views.measured("extremes").table()}


def assert_measures_fit_the_stored_units(run):
    assert run.table("extremes")["high"].to_pylist() == run.table("metrics")["value"].to_pylist()
    assert len(run.table("extremes")) == 5


def test_a_refitted_unit_does_not_get_the_measures_of_its_first_fit():
    run_here({"task": Noise})
    shutil.rmtree("run/results")
    assert_measures_fit_the_stored_units(run_here({"task": Noise}))


def test_a_measure_that_raises_fails_no_unit_and_is_shown(measured):
    Path("cannot measure").touch()
    with pytest.raises(ValueError, match="no extremes today"):
        run_here({"task": Noise})
    assert creditsim.open_run("run").counts()["done"] == 5
    Path("cannot measure").unlink()
    assert_measures_fit_the_stored_units(run_here({"task": Noise}))


def test_units_in_many_files_find_their_baselines(monkeypatch):
    monkeypatch.setattr("creditsim.store.writer.FLUSH_BYTES", 0)
    monkeypatch.setattr("creditsim.store.writer.MAX_BUFFERED_BYTES", 0)
    monkeypatch.setattr("creditsim.execution.scheduler.LARGEST_BATCH", 1)
    monkeypatch.setattr(measuring, "FLUSH_BYTES", 0)
    expected = views(run_here(loan_spec(**BLOCKS)))
    assert len(list(Path("run/results").iterdir())) == 6
    shutil.rmtree("run/views")
    shutil.rmtree("run/measures")
    assert views(run_here(loan_spec(**BLOCKS))) == expected


class Chosen(Noise):
    outputs = pa.schema([*Noise.outputs, ("ones", pa.list_(pa.float64()))])

    def compute(self, prepared, settings):
        return Result({"high": 0}, {"draws": prepared, "ones": [1.0]})

    def unit_measures(self, run):
        def read(outputs, facts):
            return np.asarray(outputs[0][0].values)

        measures = {"extremes": Measure(_extremes, ["low", "high"])}
        return UnitMeasures(run.table("plan"), [Path("column").read_text()], read, measures)


def test_another_output_is_measured_again():
    for column in ("draws", "ones"):
        Path("column").write_text(column)
        shutil.rmtree("run/views", ignore_errors=True)
        run = run_here({"task": Chosen})
    assert run.table("extremes")["low"].to_pylist() == [1] * 5


class Holding(Noise):
    def unit_measures(self, run):
        measures = {"seeded": Measure(lambda draws: draws * run.spec.seed)}
        return UnitMeasures(run.table("plan"), ["draws"], _draws, measures)


def test_a_measure_that_holds_the_run_is_named():
    with pytest.raises(creditsim.InputError, match="seeded, of the task's unit_measures, cannot"):
        run_here({"task": Holding})


class Caching(Noise):
    def unit_measures(self, run):
        squared = functools.cache(lambda number: number**2)
        measures = {"squared": Measure(lambda draws: np.array([squared(3)]))}
        return UnitMeasures(run.table("plan"), ["draws"], _draws, measures)

    def views(self, spec):
        return {}


def test_a_measure_may_use_a_cached_function_and_an_array_is_no_table():
    squared = run_here({"task": Caching}).views.measured("squared")
    assert set(squared.stacked().tolist()) == {9}
    with pytest.raises(creditsim.InputError, match="use stacked"):
        squared.table()


def test_a_run_needs_no_threshold():
    metrics = run_here(loan_spec(thresholds=[], **BLOCKS)).table("metrics")["metric"].to_pylist()
    assert "auc" in metrics
    assert not [name for name in metrics if name.startswith(("tpr", "f1"))]


class Parted(Noise):
    def design(self, spec):
        return Design([Cell("main", {}, 2, {}, {"noise": Model({})})], None)

    def unit_measures(self, run):
        return None

    def views(self, spec):
        def doubled(run):
            parts = dict(run.views.each("doubled", _doubled, [("a", 1), ("b", 4), ("c", 1)]))
            return pa.Table.from_pylist([parts])

        return {"doubled": doubled}


def _doubled(number):
    with Path("calls").open("a") as calls:
        calls.write(".")
    return 2 * number


def test_each_computes_an_input_once_and_keeps_it():
    for _ in range(2):
        assert run_here({"task": Parted}).table("doubled").to_pylist() == [{"a": 2, "b": 8, "c": 2}]
        shutil.rmtree("run/views")
    assert Path("calls").read_text() == ".."


WITH_AN_ENUM = """
import enum, os
import pyarrow as pa
from creditsim.spec import Spec
from creditsim.task import Cell, Design, Model, Result, Task

Security = enum.Enum("Security", "HOUSE NONE")

def is_secured(loan):
    return {"is_secured": loan[1] is Security.HOUSE, "process": os.getpid()}

def secured(run):
    loans = [(number, (number, Security.HOUSE)) for number in range(9)]
    return pa.Table.from_pylist([part for _, part in run.views.each("secured", is_secured, loans)])

class Secured(Task):
    spec_type, version, main_metric = Spec, 1, "x"
    def design(self, spec): return Design([Cell("main", {}, 2, {}, {"m": Model({})})], None)
    def prepare(self, shared, draw): return 1
    def compute(self, prepared, settings): return Result({"x": 1.0})
    def views(self, spec): return {"secured": secured}
"""
ON_A_WORKER = """
import os, creditsim, creditsim.execution.sharing, secured
creditsim.execution.sharing.SECONDS_ALONE = 0
found = creditsim.run({"task": secured.Secured}, "run", workers=1).table("secured").to_pydict()
assert set(found["process"]) - {os.getpid()}
assert all(found["is_secured"])
"""


@pytest.mark.ray
def test_each_and_its_inputs_share_the_users_classes_on_a_worker():
    Path("secured.py").write_text(WITH_AN_ENUM)
    Path("script.py").write_text(ON_A_WORKER)
    finish(start("script.py", command=[sys.executable]))


@pytest.mark.ray
def test_a_users_measures_are_taken_on_the_workers(measured):
    run = creditsim.run({"task": Noise}, "run", workers=2, progress=False)
    assert_measures_fit_the_stored_units(run)
    assert not measured


@pytest.mark.ray
def test_a_users_measures_of_stored_units_reach_the_workers(measured, monkeypatch):
    monkeypatch.setattr("creditsim.execution.sharing.SECONDS_ALONE", 0)
    monkeypatch.setattr("creditsim.running.launch.Launcher.keep_measures", lambda *_: None)
    run = creditsim.run({"task": Noise}, "run", workers=1, progress=False)
    assert_measures_fit_the_stored_units(run)
    assert measured["read back"] == 2


@pytest.mark.ray
def test_a_worker_measures_stored_units_as_the_driver_does(measured, monkeypatch):
    expected = views(run_here(loan_spec(replicates=6, **BLOCKS), "here"))
    run_here(loan_spec(replicates=6, models={"logit": {}}, **BLOCKS))
    measured.clear()
    monkeypatch.setattr("creditsim.execution.sharing.SECONDS_ALONE", 0)
    added = creditsim.run(loan_spec(replicates=6, **BLOCKS), "run", workers=1, progress=False)
    assert views(added) == expected
    assert measured["read back"] == 2


@pytest.mark.ray
def test_a_run_that_fits_nothing_may_start_workers_to_measure():
    spec = saved(loan_spec(replicates=6, **BLOCKS))
    expected = views(run_here(spec))
    finish(start("run", spec, "--out", "far", "--no-report", "--workers", 2))
    assert views(creditsim.open_run("far")) == expected
    shutil.rmtree("far/views")
    shutil.rmtree("far/measures")
    at_once = {
        "running.launch": {"RAY_START_SECONDS": 0},
        "execution.sharing": {"SECONDS_ALONE": 0, "SECONDS_WORTH_A_START": 1e-9},
        "execution.progress": {"FIRST_COUNT_SECONDS": 0},
    }
    said = finish(start("run", spec, "--out", "far", "--no-report", command=patched(at_once)))
    assert "Computing the views: measures, for 12 of at most 12 units." in said
    assert views(creditsim.open_run("far")) == expected
