"""A cluster of its own, since these tests take its head away."""

from pathlib import Path

import psutil
import pytest

import creditsim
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
