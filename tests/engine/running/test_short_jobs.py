"""A job that is shorter than Ray's start does without Ray, where that is safe."""

import itertools
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

import creditsim
from creditsim.execution.pool import InProcessPool
from creditsim.execution.ray.cluster import Cluster
from creditsim.execution.scheduler import Scheduler
from creditsim.running import launch, runner
from creditsim.task.finding import find_task
from helpers import loan_spec, run_here, toy_spec


@pytest.fixture
def pools(monkeypatch):
    """It lists the pools that a run opens, each of which is really this process."""
    opened = []

    def open_pool(cluster, workload, log):
        opened.append(InProcessPool(workload))
        return nullcontext(opened[-1])

    monkeypatch.setattr(Cluster, "open_pool", open_pool)
    monkeypatch.setattr(launch, "time", SimpleNamespace(monotonic=lambda: 0.0))
    return opened


def test_a_short_job_opens_no_pool(pools):
    run = creditsim.run(loan_spec(), "short", progress=False)
    assert not pools
    assert run.table("metrics") == run_here(loan_spec()).table("metrics")


@pytest.mark.parametrize(
    ("changes", "workers"),
    [
        ({}, 2),
        ({"timeout": 60}, None),
        ({"models": {"own": {"estimator": "sklearn.naive_bayes.BernoulliNB"}}}, None),
        ({"models": {"logit": {}, "random_forest": {"n_estimators": 20_000}}}, None),
    ],
    ids=["workers", "timeout", "a user's model", "long"],
)
def test_other_jobs_go_to_the_workers(monkeypatch, changes, workers):
    monkeypatch.setattr(Cluster, "open_pool", lambda *_: pytest.fail("a pool"))
    with pytest.raises(pytest.fail.Exception, match="a pool"):
        creditsim.run(loan_spec(replicates=30, **changes), "run", workers=workers, progress=False)


def test_a_task_that_does_not_allow_it_gets_workers(pools):
    creditsim.run(toy_spec(replicates=1), "run", progress=False)
    assert len(pools) == 1


def test_short_rounds_add_up_to_a_long_job(pools, monkeypatch):
    monkeypatch.setattr(launch, "time", SimpleNamespace(monotonic=itertools.count(0, 9).__next__))
    monkeypatch.setattr(Scheduler, "seconds_left", lambda _: 0.0)
    until = {"metric": "auc", "mc_error": 1e-9}
    spec = loan_spec(studies={"main": {"replicates": 20, "until": until}})
    assert creditsim.run(spec, "run", progress=False).counts()["done"] == 40
    assert len(pools) == 1


@pytest.mark.ray
def test_ray_waits_until_a_users_task_has_read_its_data(monkeypatch):
    monkeypatch.setattr(Cluster, "_connect", lambda *_, **__: pytest.fail("Ray was started"))
    with Cluster(workers=1) as cluster:
        cluster.start_early(find_task("toy"))
        with pytest.raises(pytest.fail.Exception):
            cluster.start_early(find_task("pd_models"))


def test_a_job_that_proves_long_goes_over_to_the_workers(pools, monkeypatch):
    monkeypatch.setattr(launch, "time", SimpleNamespace(monotonic=itertools.count(0, 9).__next__))
    monkeypatch.setattr(Scheduler, "seconds_left", lambda _: 100.0)
    run = creditsim.run(loan_spec(capital={}), "long", progress=False)
    assert len(pools) == 1
    assert len(run.sql("from _records")) == 6
    assert run.table("metrics") == run_here(loan_spec(capital={})).table("metrics")


@pytest.mark.parametrize(
    ("workers", "bytes_fitted", "is_early"),
    [(2, 2**40, True), (None, 2**40, False), (None, 1, True)],
)
def test_ray_starts_before_the_data_are_read_only_for_a_new_long_job(
    pools, monkeypatch, workers, bytes_fitted, is_early
):
    started = []
    monkeypatch.setattr(Cluster, "start_early", lambda *_: started.append(Path("run").exists()))
    monkeypatch.setattr(runner, "_BYTES_FITTED_WHILE_RAY_STARTS", bytes_fitted)
    creditsim.plan(loan_spec(), "run", progress=False)
    for _ in range(2):
        creditsim.run(loan_spec(), "run", workers=workers, progress=False)
    assert started == [False] * is_early
