"""Several specs in one command, stopping rules and estimates of cost."""

from pathlib import Path

import pytest

import creditsim
from creditsim.execution.ray import cluster
from creditsim.running.stopping import next_check
from creditsim.spec.schema import parse_duration
from creditsim.task import Result
from helpers import events, finish, run_here, saved, start, toy_spec


@pytest.mark.ray
def test_several_specs_share_one_ray():
    specs = [
        saved(toy_spec(name="first"), "a.yaml"),
        saved(toy_spec(name="last", seed=2), "b.yaml"),
    ]
    driver = start("run", *specs, "--out", "night", "--workers", 1, "--no-report")
    assert finish(driver).endswith("a.yaml: complete\nb.yaml: complete\n")
    runs = [creditsim.open_run(f"night/{name}") for name in ("first", "last")]
    assert len({run.sql("select ray from _records")[0][0].as_py() for run in runs}) == 1
    assert all("8/8 units" in (run.path / "run.log").read_text() for run in runs)


@pytest.mark.ray
def test_until_stops_each_cell_at_the_first_count_that_is_precise_enough():
    study = {
        "replicates": 200,
        "size": [2, 60, 400],
        "until": {"metric": "mean", "mc_error": 0.025},
    }
    spec = toy_spec(models={"a": {}, "b": {"noise": 0.05}}, studies={"s": study})
    everything = (
        run_here(spec, "full", overrides={"studies.s.until": None}).table("metrics").to_pandas()
    )
    checks = [10, 20, 30, 40, 50, 60, 70, 80, 100, 120, 150, 180]
    assert [next_check(count) for count in checks[:-1]] == checks[1:]

    def needed(size):
        own = everything[everything["size"] == size]
        errors = (own[own["replicate"] < n].groupby("model")["value"].sem().max() for n in checks)
        return next((n for n, error in zip(checks, errors, strict=True) if error <= 0.025), 200)

    Path("events.log").unlink()
    run = run_here(spec)
    counts = run.table("cells")["replicates"].to_pylist()
    assert counts == [needed(size) for size in study["size"]]
    assert counts[0] == 200 > counts[1] > counts[2]
    assert (
        len(events("compute")) == 2 * sum(counts) == run.counts()["done"] == run.counts()["planned"]
    )
    for other in (run_here(spec), run_here(spec, "full"), creditsim.run(spec, "ray", workers=2)):
        assert other.table("metrics") == run.table("metrics")
    assert len(events("compute")) == 4 * sum(counts)


def test_the_estimate_scales_the_pilot_and_stores_nothing(cli):
    models = {"a": {"seconds": 0.05, "ballast": 2**16}, "b": {"needs": {}}}
    spec = saved(toy_spec(2000, models=models))
    [row] = cli("plan", spec, "--estimate", "--workers", 0, "--format", "json").records
    assert row["units"] == 4001
    assert row["seconds"] >= 100
    assert row["memory_gib"] > 0.05
    assert row["disk_mib"] == pytest.approx(125, rel=0.02)
    assert len(events("compute")) < 10
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("text", "seconds"), [(90, 90), ("1.5m", 90), ("1h 30m", 5400), ("2d", 172800)]
)
def test_times(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["8 hours", "0", "-5", "1h30", "", "8H"])
def test_a_bad_time_is_refused(refused, text):
    assert "such as 90s" in refused("run", saved(toy_spec()), f"--max-time={text}")


def test_workers_are_limited_by_cores_and_by_memory(monkeypatch):
    monkeypatch.setattr(cluster, "available_memory", lambda: 10 * 2**30)
    monkeypatch.setattr(cluster, "usable_cores", lambda: 16)
    assert [cluster.workers_that_fit(size * 2**30, 0) for size in (0.1, 2, 50)] == [16, 4, 1]


def test_a_rate_that_has_not_been_seen_is_not_certain(monkeypatch):
    monkeypatch.setattr("toy_task.Toy.compute", lambda *_: Result({"mean": 0.0}))
    study = {"replicates": 500, "until": {"metric": "mean", "mc_error": 0.02}}
    [row] = run_here(toy_spec(models={"a": {}}, studies={"s": study})).summary().to_pylist()
    assert (row["replicates"], row["mean"]) == (80, 0)
    # Clopper and Pearson's one-sided limit.
    assert row["mc_high"] == row["corrected_high"] == pytest.approx(1 - 0.05 ** (1 / 80), rel=0.05)
