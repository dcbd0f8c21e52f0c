"""A cluster of its own, since these tests take its head away."""

from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import psutil
import pytest

import creditsim
from creditsim.execution.ray import fleet
from helpers import events, finish, is_alive, patched, saved, start, toy_spec, wait_until
from loopback_cluster import loopback_cluster

RUN = ("run", "spec.yaml", "--out", "run", "--no-report")


@pytest.mark.parametrize("victim", ["gcs_server", "raylet"])
@pytest.mark.ray
def test_a_run_says_what_it_waits_for_and_stops_when_the_head_is_lost(victim):
    saved(toy_spec(20_000, models={"a": {"seconds": 0.02, "ballast": 200_000}}))
    impatient = {"execution.crew": {"FIRST_COMPLAINT_SECONDS": 0.5}}
    impatient["execution.ray.connection"] = {"HEAD_SECONDS": 1}
    log = Path("run/run.log")
    # The head never finds its node dead, so the run must see that for itself.
    with loopback_cluster({"health_check_failure_threshold": 1_000}) as cluster:
        [head] = [
            one for one in psutil.Process().children() if one.name() == victim and is_alive(one)
        ]
        driver = start(*RUN, "--address", cluster.address, command=patched(impatient))
        wait_until(lambda: log.exists() and "Waiting for a worker" in log.read_text(), seconds=30)
        assert "It needs 1 CPU, and no node that is up has one." in log.read_text()
        cluster.add_node(num_cpus=1)
        wait_until(lambda: len(events("compute")) > 50)
        head.kill()
        errors = finish(driver, 3)
    assert "Stopped: the cluster is lost" in errors
    counts = creditsim.open_run("run").counts()
    assert counts["failed"] == 0
    # Two batches of at most 12 units may have been under way.
    assert counts["done"] > 50 - 2 * 12


@pytest.mark.parametrize(("is_private", "calls"), [(False, 1), (True, 0)])
def test_a_quiet_worker_is_called_so_that_a_dropped_connection_shows(
    monkeypatch, is_private, calls
):
    """It takes `benchmarks/cut_link.py` to really drop one."""
    clock = SimpleNamespace(monotonic=lambda: now, sleep=lambda _: None)
    monkeypatch.setattr(fleet, "time", clock)
    monkeypatch.setattr(fleet, "ray", Mock())
    monkeypatch.setattr(fleet, "in_a_parcel", Mock())
    monkeypatch.setattr(fleet, "replace", Mock())
    now = 0
    connection = Mock(is_private=is_private, actor_options=dict)
    workers = fleet.RayFleet(connection, Mock(fresh_units=None), {"cpu": {}}, {}, print)
    starting, _ = workers.start("cpu", avoiding=())
    starting.reset_mock()
    quiet, busy, ended = Mock(), Mock(), Mock()
    for worker in (quiet, ended):
        workers.send(worker, [], {}, may_measure=False)
    workers.end(ended)
    while (now := now + 1) < 15:
        workers.send(busy, [], {}, may_measure=False)
        workers.wait([], 0)
    counts = [one.node.remote.call_count for one in (starting, quiet, busy, ended)]
    assert counts == [calls, calls, 0, 0]
