"""Kills, crashes and full disks, through the command line and with real processes."""

import json
import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest

import creditsim
from creditsim.running import launch
from creditsim.store.result_files import list_files, open_files
from creditsim.task.finding import find_task
from helpers import (
    CLI,
    child_environment,
    events,
    finish,
    is_alive,
    loan_frame,
    loan_spec,
    patched,
    run_here,
    saved,
    start,
    toy_spec,
    wait_until,
)

SLOW = {"a": {"seconds": 0.02, "noise": 1}, "b": {"seconds": 0.02, "shift": 1}}
QUICK = {"a": {"noise": 1}, "b": {"shift": 1}}
RUN = ("run", "spec.yaml", "--out", "run", "--no-report")
DIES_AT_A_STEP = """
import os, pathlib, sys
from creditsim.cli import main
from creditsim.store import merging, writer

writer.MAX_BUFFERED_BYTES, merging.MAX_SMALL_FILES = 0, 3
left = int(sys.argv.pop())

def counted(function):
    def call(*arguments, **options):
        global left
        left -= 1
        if not left:
            os.kill(os.getpid(), 9)
        return function(*arguments, **options)
    return call

os.fsync, os.replace, os.unlink = map(counted, (os.fsync, os.replace, os.unlink))
main()
"""


def done():
    return creditsim.open_run("run").counts()["done"] if Path("run/manifest.json").exists() else 0


def assert_undisturbed(replicates):
    calm = run_here(toy_spec(replicates, models=QUICK, log=None), "calm")
    assert creditsim.open_run("run").table("metrics") == calm.table("metrics")
    assert pd.read_parquet("run/results").query("status == 'done'")["unit"].is_unique


@pytest.mark.ray
def test_a_killed_driver_loses_seconds_and_takes_its_ray_along():
    saved(toy_spec(450, models=SLOW))
    with tempfile.TemporaryDirectory(dir="/tmp") as temp:
        driver = start(*RUN, "--workers", 2, TMPDIR=temp)
        wait_until(lambda: len(events("compute")) > 350)
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
        driver.communicate()
        # Two workers finish at most 100 units a second.
        assert len(events("compute")) - done() < 320
        wait_until(lambda: not any(map(is_alive, family)), seconds=30)
        assert list(Path(temp).iterdir()) == []
    finish(start(*RUN, "--workers", 2))
    assert_undisturbed(450)


def test_kills_in_the_middle_of_writes_and_merges():
    saved(toy_spec(150, models=SLOW))
    for step in random.Random(0).sample(range(1, 45), 7):
        command = [sys.executable, "-c", DIES_AT_A_STEP]
        finish(start(*RUN, "--workers", 0, step, command=command), -signal.SIGKILL)
        if Path("run/manifest.json").exists():
            metrics = creditsim.open_run("run").table("metrics").to_pandas()
            assert not metrics.duplicated(["model", "replicate"]).any()
    assert 0 < done() < 300
    finish(start(*RUN, "--workers", 0))
    assert not list(Path("run").rglob("*.unfinished"))
    assert_undisturbed(150)


@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGINT, 2), (signal.SIGTERM, 2), (signal.SIGINT, 0)]
)
@pytest.mark.ray
def test_an_interrupt_saves_what_is_finished_and_says_how_to_resume(cli, refused, number, workers):
    saved(toy_spec(5000, models=SLOW))
    driver = start(*RUN, "--workers", workers, new_session=True)
    wait_until(lambda: done() > 20)
    assert "another process" in refused(*RUN)
    assert [
        cli(*command).code
        for command in (["status", "run"], ["report", "run"], ["query", "run", "from units"])
    ] == [0] * 3
    family, finished = psutil.Process(driver.pid).children(recursive=True), len(events("compute"))
    # A terminal sends Ctrl-C to the whole group; it is the test's own.
    (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)
    assert f"To resume: creditsim {' '.join(RUN)} --workers {workers}" in finish(driver, 130)
    assert done() >= finished - 50
    assert not any(map(is_alive, family))
    assert "Stopped: interrupted" in Path("run/run.log").read_text()
    saved(toy_spec(20, models=SLOW))
    finish(start(*RUN, "--workers", 0))
    assert_undisturbed(20)


@pytest.mark.ray
def test_a_killed_actors_work_goes_elsewhere():
    saved(toy_spec(150, models=SLOW))
    driver = start(*RUN, "--workers", 2, "--format", "json")
    wait_until(lambda: len(events("compute")) > 40)
    os.kill(events("compute")[-1], signal.SIGKILL)
    results, errors = driver.communicate(timeout=120)
    assert len(json.loads(results)) == 2
    assert "trying again" in errors
    assert_undisturbed(150)


def kill_in_ray(driver, name):
    """One of the private Ray's processes, once it has computed a few units."""
    earlier = set(events("compute"))
    wait_until(lambda: sum(pid not in earlier for pid in events("compute")) > 30)
    family = psutil.Process(driver.pid).children(recursive=True)
    next(process for process in family if process.name() == name).kill()
    return family


@pytest.mark.ray
def test_a_private_ray_that_dies_is_started_again():
    # Results as large as real ones, which Ray would pass through its object store.
    saved(toy_spec(400, models={name: {**SLOW[name], "ballast": 200_000} for name in SLOW}))
    driver = start(*RUN, "--workers", 2)
    family = []
    for times, name in enumerate(("raylet", "gcs_server"), start=1):
        family += kill_in_ray(driver, name)
        wait_until(
            lambda times=times: (
                Path("run/run.log").read_text().count("Starting Ray again") == times
                or driver.poll() is not None
            )
        )
        assert driver.poll() is None
    assert "giving up" not in finish(driver)
    wait_until(lambda: not any(map(is_alive, family)), seconds=30)
    assert_undisturbed(400)


@pytest.mark.ray
def test_restarts_are_bounded_and_blame_no_unit():
    saved(toy_spec(2000, models=SLOW))
    driver = start(*RUN, command=patched({"execution.ray.connection": {"MAX_RESTARTS": 0}}))
    kill_in_ray(driver, "raylet")
    assert "To resume" in finish(driver, 3)
    assert creditsim.open_run("run").counts()["failed"] == 0
    assert done() > 0


@pytest.mark.ray
def test_workers_that_are_too_many_for_the_memory_become_fewer():
    saved(toy_spec(150, models={name: {**SLOW[name], "room": 1} for name in SLOW}))
    assert "so the workers there go from 2 to 1" in finish(start(*RUN, "--workers", 3))
    # Three workers and then two, each of which may fail a running batch and a queued one.
    assert len(events("death")) <= (3 + 2) * 2
    assert_undisturbed(150)


# One deadly unit to a run. With several, how often each begins depends on the order of events,
# since one's death sends the others back to the queue.
@pytest.mark.parametrize(
    ("death", "cause"),
    [
        ("segfault", "the worker crashed, or was killed"),
        ("memory", "the unit ran out of memory, with no other worker beside it"),
        ("hang", "the unit passed its timeout of 2 s"),
    ],
    ids=["segfault", "memory", "hang"],
)
@pytest.mark.ray
def test_a_deadly_unit_is_retried_then_recorded_and_spares_its_batch(death, cause):
    saved(toy_spec(60, models={"a": {"death": death, "dies_on": [50]}, "b": {}}, timeout="2s"))
    errors = finish(start(*RUN, "--workers", 2), 1)
    run = creditsim.open_run("run")
    assert run.counts() == {"planned": 120, "done": 119, "failed": 1, "remaining": 0}
    assert run.failures()["error"].to_pylist() == [f"{cause}; given up after 3 attempts"]
    assert f"{cause}; given up after 3 attempts" in errors
    # Every attempt is one that the run told of: Ray adds none of its own.
    assert 3 <= len(events("death")) == errors.count("; trying again.") + 1


def test_a_run_in_which_everything_fails_stops_early(cli):
    Path("fault").touch()
    saved(
        toy_spec(
            500, models={name: {**model, "fails_while": "fault"} for name, model in SLOW.items()}
        )
    )
    outcome = cli(*RUN, "--workers", 0)
    assert outcome.code == 3
    assert "of them with: RuntimeError: the toy broke" in outcome.err
    assert len(events("compute")) < 40
    Path("fault").unlink()
    assert (
        cli(*RUN, "--workers", 0, "--retry-failed", "--set", "studies.main.replicates=25").code == 0
    )
    assert_undisturbed(25)


def test_one_broken_model_does_not_stop_the_others(cli):
    broken = {f"m{n}": {"shift": n, "fails_on": [0]} for n in range(15)}
    assert (
        cli(
            "run", saved(toy_spec(1, models={**broken, "z": {}})), "--workers", 0, "--no-report"
        ).code
        == 1
    )


def test_a_full_disk_is_a_clear_stop_and_the_store_stays_readable():
    models = {name: {**model, "ballast": 20_000} for name, model in QUICK.items()}
    run_here(toy_spec(2, models=models))
    saved(toy_spec(40, models=models))
    full = subprocess.run(
        [*CLI, *RUN, "--workers", "0"],
        env=child_environment(),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
        capture_output=True,
        text=True,
    )
    assert full.returncode == 3, full.stderr
    assert "Stopped: cannot write to run: File too large" in full.stderr
    assert 4 <= done() < 80
    finish(start(*RUN, "--workers", 0))
    assert_undisturbed(40)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:60] + bytes(8) + b[68:]]
)
def test_a_damaged_file_is_named_set_aside_and_recomputed(cli, refused, damage):
    run_here(toy_spec(3, models=QUICK))
    saved(toy_spec(6, models=QUICK))
    victim = list_files(run_here("spec.yaml").path / "results")[0]
    victim.write_bytes(damage(victim.read_bytes()))
    for table in Path("run/plans").glob("*/cells.parquet"):
        table.write_bytes(b"junk")
    assert f"{victim.name} is damaged" in refused("status", "run")
    outcome = cli(*RUN, "--workers", 0)
    assert outcome.code == 0
    assert f"{victim} is damaged" in outcome.err
    assert Path("run/damaged", victim.name).exists()
    assert_undisturbed(6)


def test_files_are_merged_and_an_open_run_keeps_its_snapshot(monkeypatch):
    monkeypatch.setattr("creditsim.store.writer.MAX_BUFFERED_BYTES", 0)
    monkeypatch.setattr("creditsim.execution.scheduler.LARGEST_BATCH", 1)
    run_here(toy_spec(5, models=QUICK))
    early, first_files = creditsim.open_run("run"), set(list_files(Path("run/results")))
    run_here(toy_spec(60, models=QUICK))
    assert len(open_files(Path("run/results"))) <= 16
    assert first_files.isdisjoint(list_files(Path("run/results")))
    assert len(early.table("metrics")) == len(early.table("units")) == 10
    assert_undisturbed(60)


def test_other_library_versions_are_never_mixed_silently(cli, refused):
    manifest = run_here(toy_spec(2)).path / "manifest.json"
    content = json.loads(manifest.read_text())
    content["launches"][0]["versions"]["numpy"] = "1.0"
    manifest.write_text(json.dumps(content))
    assert run_here(toy_spec(2)).cautions() == []
    saved(toy_spec(3))
    assert "numpy 1.0 against" in refused(*RUN)
    assert (
        "The folder holds results from numpy 1.0 and"
        in cli(*RUN, "--workers", 0, "--mix-versions").err
    )


def test_changed_data_are_announced_and_never_mixed(cli):
    run_here(loan_spec())
    saved(loan_spec(loan_frame(seed=5), replicates=2))
    assert "The data have changed since the last run" in cli(*RUN, "--workers", 0).err
    assert creditsim.open_run("run").table("metrics") == run_here("spec.yaml", "fresh").table(
        "metrics"
    )


def test_max_time_stops_cleanly_with_every_level_and_model_covered(cli, monkeypatch):
    def clock():
        """The limit passes once some units have been computed, however long they took."""
        return time.monotonic() + (7200 if len(computed) >= 20 else 0)

    computed = []
    task = type(find_task("toy"))
    compute = task.compute
    monkeypatch.setattr(task, "compute", lambda *given: computed.append(1) or compute(*given))
    monkeypatch.setattr(launch, "time", SimpleNamespace(**vars(time) | {"monotonic": clock}))
    saved(toy_spec(models=SLOW, studies={"s": {"replicates": 5000, "size": [1, 2, 3]}}))
    outcome = cli(*RUN, "--workers", 0, "--max-time", "1h")
    assert outcome.code == 3
    assert "To resume" in outcome.err
    counts = creditsim.open_run("run").summary()["replicates"].to_pylist()
    assert 0 < max(counts) <= min(counts) + 1
