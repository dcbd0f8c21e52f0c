"""Several runs from one spec, and the queue in which they wait."""

import json
import os
import time
from pathlib import Path

import pytest

import creditsim
import toy_task
from creditsim.execution.ray.cluster import Cluster
from helpers import (
    events,
    folder_content,
    loan_frame,
    loan_spec,
    run_here,
    saved,
    start,
    toy_spec,
    wait_until,
)

EACH = {"one": {"seed": 1}, "two": {"seed": 2, "models.low": None}, "plain": None}


def states(cli, folder):
    return {row["run"]: row["state"] for row in cli("status", folder, "--format", "json").records}


def test_each_run_is_the_one_that_its_overrides_would_give():
    results = run_here(toy_spec(each=EACH), None)
    assert list(results) == list(EACH)
    for label, overrides in EACH.items():
        assert results[label].path == Path("runs/toy", label)
        alone = run_here(toy_spec(), f"alone/{label}", overrides=overrides)
        assert results[label].table("plan") == alone.table("plan")
        assert results[label].summary() == alone.summary()


def test_set_comes_last_and_can_change_the_labels(cli):
    changes = ["seed=7", "each.two=null", "each.more={}", "name=other"]
    arguments = [part for change in changes for part in ("--set", change)]
    spec = saved(toy_spec(each=EACH))
    rows = cli("run", spec, *arguments, "--workers", 0, "--no-report", "--format", "json").records
    assert list(dict.fromkeys(row["run"] for row in rows)) == ["one", "plain", "more"]
    assert creditsim.open_run("runs/other/one").spec.seed == 7


def test_a_label_that_leaves_the_spec_stays_stored_and_is_not_shown():
    run_here(toy_spec(each=EACH))
    assert list(run_here(toy_spec(each={"two": EACH["two"]}))) == ["two"]
    computed = len(events("compute"))
    assert list(run_here(toy_spec(each=EACH))) == list(EACH)
    assert len(events("compute")) == computed


def test_plan_counts_every_run_with_paths_relative_to_the_spec(cli):
    Path("study").mkdir()
    loan_frame().to_csv("study/a.csv", index=False)
    spec = loan_spec(data={"synthetic": "bank"}, models={"logit": {}})
    spec["each"] = {"a": {"data.path": "a.csv", "data.target": "bad"}, "b": {"data.rows": 500}}
    rows = cli("plan", saved(spec, "study/spec.yaml"), "--format", "json").records
    assert [(row["run"], row["to_run"]) for row in rows] == [("a", 3), ("b", 3)]
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("each", "message"),
    [
        ("[a, b]", "line 4: each: should give, for each label"),
        ("{}", "line 4: each: should give, for each label"),
        ("{../a: {}}", "cannot be the name of the run's folder"),
        ("{a: {}, A: {}}", "cannot tell this label from another"),
        ("{a: 3}", "each.a: should be keys to override"),
        ("{a: {name: b}}", "each.a.name: this key belongs to the whole spec"),
        ("\n  a: {}\n  b:\n    sede: 1", "b: spec.yaml, line 7: sede: unknown key"),
        ("\n  a:\n    models.m:\n      shift: x", "a: spec.yaml, line 7: models.m.shift"),
    ],
)
def test_a_mistake_is_refused_with_its_line(refused, each, message):
    text = "task: toy\nmodels: {m: {}}\nstudies: {s: {replicates: 2}}\neach: "
    Path("spec.yaml").write_text(text + each)
    assert message in refused("run", "spec.yaml")
    assert not Path("runs").exists()


def test_the_folder_of_a_single_run_is_not_made_a_parent(refused):
    run_here(toy_spec())
    before = folder_content("run")
    assert "holds a single run" in refused("run", saved(toy_spec(each=EACH)), "--out", "run")
    assert folder_content("run") == before


def test_a_task_keeps_a_key_of_its_own_called_each():
    class Spec(toy_task.ToySpec):
        each: int

    class Own(toy_task.Toy):
        spec_type = Spec

    assert run_here(toy_spec(task=Own, each=3)).spec.each == 3


def test_a_queue_names_all_its_mistakes_before_the_first_run_starts(refused):
    run_here(toy_spec(), "runs/toy")
    before = folder_content("runs")
    specs = [
        saved(toy_spec(9), "longer.yaml"),
        saved(toy_spec(name="new"), "new.yaml"),
        saved(loan_spec(data={"path": "lonas.csv", "target": "bad"}), "path.yaml"),
        saved(loan_spec(name="b", data={"path": "loans.csv", "target": "bda"}), "column.yaml"),
        saved(toy_spec(each=EACH), "twice.yaml"),
        saved(toy_spec(name="new"), "again.yaml"),
    ]
    assert "holds a single run" in refused("run", *specs)
    message = refused("run", *specs[:4], specs[5])
    assert all(part in message for part in ("lonas.csv", "'bda'", "new.yaml writes"))
    assert folder_content("runs") == before


def test_runs_wait_in_a_queue_and_survive_a_killed_driver(cli):
    gate = {"models.low.waits_for": str(Path("gate").absolute())}
    each = {"first": {"seed": 1}, "gated": gate, "old": {"seed": 2}, "new": {"seed": 3}}
    run_here(toy_spec(2, each={"old": each["old"]}))
    command = ["run", saved(toy_spec(each=each)), "--out", "run", "--workers", 0, "--no-report"]
    driver = start(*command)
    log = Path("run/gated/run.log")
    wait_until(lambda: log.exists() and "units planned" in log.read_text())
    expected = {"first": "finished", "gated": "live", "old": "waiting", "new": "waiting"}
    wait_until(lambda: states(cli, "run") == expected)
    assert "waiting for its turn" in cli("status", "run/old").err
    assert "another process is running" in cli(*command).err
    driver.kill()
    driver.wait()
    assert states(cli, "run") == {"first": "finished"} | dict.fromkeys(list(each)[1:], "dead")
    Path("gate").touch()
    Path("events.log").unlink()
    remaining = creditsim.open_run("run").counts()["remaining"]
    assert cli(*command).code == 0
    assert len(events("compute")) == remaining
    assert set(states(cli, "run").values()) == {"finished"}
    assert creditsim.open_run("run").summary() == run_here(toy_spec(each=each), "whole").summary()


def test_an_interrupted_queue_leaves_no_run_waiting(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("creditsim.running.launch.Launcher.compute", interrupt)
    assert cli("run", saved(toy_spec(each=EACH)), "--workers", 0, "--no-report").code == 130
    assert set(states(cli, "runs").values()) == {"stopped"}


def test_a_run_that_stops_does_not_stop_the_next(monkeypatch):
    def failing_once(cluster, workload, log):
        if workload.seed == 1:
            raise creditsim.RunStopped("no workers")
        return open_pool(cluster, workload, log)

    open_pool = Cluster.open_pool
    monkeypatch.setattr(Cluster, "open_pool", failing_once)
    with pytest.raises(creditsim.RunStopped, match="broken: no workers"):
        run_here(toy_spec(each={"broken": {"seed": 1}, "sound": {}}))
    assert creditsim.open_run("run/sound").state().name == "finished"


def test_on_another_machine_a_run_waits_while_one_ahead_writes_its_log():
    run_here(toy_spec(each=EACH))
    manifest = json.loads(Path("run/two/manifest.json").read_text())
    manifest["driver"] = {"host": "elsewhere", "pid": 1, "started": 0, "waits_for": ["../one"]}
    Path("run/two/manifest.json").write_text(json.dumps(manifest))
    for silent, state in (("two", "waiting"), ("one", "dead")):
        os.utime(f"run/{silent}/run.log", (0, time.time() - 3_600))
        assert creditsim.open_run("run/two").state().name == state


def test_status_follows_a_run_until_it_ends(cli, monkeypatch):
    spec = toy_spec(models={"a": {"waits_for": str(Path("gate").absolute())}})
    start("run", saved(spec), "--out", "run", "--workers", 0, "--no-report")
    wait_until(Path("run/manifest.json").exists)
    sleep = time.sleep
    monkeypatch.setattr(time, "sleep", lambda _: (Path("gate").touch(), sleep(0.1)))
    followed = cli("status", "run", "--follow", "--format", "json")
    assert "4 planned, 0 done, 0 failed, 4 remaining. The run is live" in followed.err
    assert [(row["done"], row["state"]) for row in followed.records] == [(4, "finished")]


def test_set_changes_one_key_of_one_label_and_leaves_the_keys_beside_it():
    changes = {"each.one.models.low.shift": 5, "each.plain.models.high": None}
    results = run_here(toy_spec(1, each=EACH), overrides=changes)
    models = {label: results[label].spec.models for label in results}
    assert [list(own) for own in models.values()] == [["low", "high"], ["high"], ["low"]]
    assert (models["one"]["low"].shift, models["one"]["low"].noise) == (5, 0.1)
    assert results["one"].spec.seed == 1


def test_a_spec_that_is_named_twice_is_refused_before_a_folder_is_made(refused):
    spec = saved(toy_spec(each=EACH))
    assert "too; rename one" in refused("run", spec, spec)
    assert not Path("runs").exists()


def interrupted_at_once(spec, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("creditsim.running.launch.Launcher.__enter__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_here(spec)
    return creditsim.open_run("run")


@pytest.mark.parametrize("replicates", [2, 6])
@pytest.mark.parametrize("each", [{"each": EACH}, {}])
def test_a_run_that_never_began_shows_the_new_spec_and_no_old_views(monkeypatch, replicates, each):
    run_here(toy_spec(4, **each))
    assert list(Path("run").rglob("metrics.parquet"))
    results = interrupted_at_once(toy_spec(replicates, **each), monkeypatch)
    assert set(results.table("cells")["replicates"].to_pylist()) == {replicates}
    assert not list(Path("run").rglob("metrics.parquet"))


def test_a_run_that_was_precise_enough_stays_finished_in_a_queue(monkeypatch):
    study = {"replicates": 50, "until": {"metric": "mean", "mc_error": 1}}
    spec = toy_spec(studies={"main": study}, each={"old": {}})
    counts = run_here(spec).counts()
    assert counts["planned"] == 20
    old = interrupted_at_once(spec | {"each": {"new": {}, "old": {}}}, monkeypatch)["old"]
    assert (old.state().name, old.counts()) == ("finished", counts)


def test_every_run_that_stops_is_named(monkeypatch):
    def stop(*_):
        raise creditsim.RunStopped("no workers")

    monkeypatch.setattr(Cluster, "open_pool", stop)
    with pytest.raises(creditsim.RunStopped, match="one: no workers; two: no workers; plain: no"):
        run_here(toy_spec(each=EACH))
