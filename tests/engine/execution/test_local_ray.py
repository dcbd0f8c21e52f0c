"""The private Ray, watched from outside while it works."""

import re
import sys
import tempfile
from importlib.metadata import requires, version
from pathlib import Path

import psutil
import pytest
from packaging.requirements import Requirement
from threadpoolctl import threadpool_info

import creditsim
from creditsim.execution.ray.local import JOB_CONFIG, WAITING, private_ray
from helpers import (
    CLI,
    events,
    finish,
    is_alive,
    is_loopback,
    run_here,
    saved,
    start,
    toy_spec,
    wait_until,
)

NOTEBOOK = """
import os, ray, creditsim
before = dict(os.environ)
creditsim.run("spec.yaml", "run", workers=2)
creditsim.run("spec.yaml", "again", workers=1)
assert not ray.is_initialized()
changed = {name for name, _ in set(os.environ.items()) ^ set(before.items())}
assert not changed, changed
"""


@pytest.mark.parametrize(
    "command",
    [
        [*CLI, "run", "spec.yaml", "--out", "run", "--workers", "2", "--no-report"],
        [sys.executable, "-c", NOTEBOOK],
    ],
    ids=["command line", "ray imported first"],
)
@pytest.mark.ray
def test_it_stays_on_loopback_and_leaves_nothing_behind(tmp_path, command):
    gate, home = tmp_path / "gate", tmp_path / "home"
    home.mkdir()
    saved(toy_spec(models={"a": {"waits_for": str(gate), "probes": True}}))
    with tempfile.TemporaryDirectory(dir="/tmp") as temp:
        driver = start(command=command, HOME=str(home), TMPDIR=temp, RAY_ADDRESS="127.0.0.1:9")
        try:
            wait_until(lambda: len(set(events("compute"))) == 2 or driver.poll() is not None)
            root = psutil.Process(driver.pid)
            family = [root, *root.children(recursive=True)]
            sockets = [socket for process in family for socket in process.net_connections()]
            commands = " ".join(part for process in family for part in process.cmdline())
            programs = [process.cmdline()[:3] for process in family]
            head = next(process for process in family if process.name() == "gcs_server").environ()
            bootstrap = Path(head["HOME"], "ray_bootstrap_config.yaml").read_text()
            during = creditsim.open_run("run").counts()
        finally:
            gate.touch()
            _, errors = driver.communicate(timeout=120)
        assert driver.returncode == 0, errors
        assert list(Path(temp).iterdir()) == []

    assert sum(socket.status == psutil.CONN_LISTEN for socket in sockets) >= 4
    assert all(
        is_loopback(end) for socket in sockets for end in (socket.laddr, socket.raddr) if end
    )
    assert Path(head["HOME"]).parent == Path(temp)
    assert "raylet" in commands
    assert not re.search(r"dashboard/dashboard\.py|monitor\.py", commands)
    assert sum(WAITING in line for line in programs) == 2
    assert bootstrap.strip() == "{}"
    assert head["RAY_AUTH_MODE"] == "token"
    assert len(head["RAY_AUTH_TOKEN"]) == 64
    assert during == {"planned": 4, "done": 0, "failed": 0, "remaining": 4}
    assert not any(map(is_alive, family))
    assert list(home.iterdir()) == []
    run = creditsim.open_run("run")
    assert run.sql("select distinct home from _records")["home"].to_pylist() == [str(home)]
    probes = run.sql("select distinct metric, value from metrics where metric <> 'mean' order by 1")
    assert probes.to_pydict() == {"metric": ["threads", "writeable"], "value": [1, 0]}


# Nothing really listens on the network: the check alone is told so.
SEES_AN_OPEN_PORT = """
import os, ray
from creditsim.cli import main
from creditsim.execution.ray import listeners

real = listeners.listeners
listeners.listeners = lambda family: {("0.0.0.0", port) for _, port in real(family)}
ray.put = lambda _: os._exit(99)
main()
"""


@pytest.mark.ray
def test_a_ray_that_listens_on_the_network_is_stopped_before_it_has_any_data():
    with tempfile.TemporaryDirectory(dir="/tmp") as temp:
        command = [sys.executable, "-c", SEES_AN_OPEN_PORT]
        errors = finish(start("run", saved(toy_spec()), command=command, TMPDIR=temp), 3)
        assert list(Path(temp).iterdir()) == []
    assert "listens on 0.0.0.0, which other machines may reach" in errors


def test_ray_is_capped_at_the_release_whose_internals_are_tested():
    [needed] = [one for one in map(Requirement, requires("creditsim")) if one.name == "ray"]
    major, minor, _ = version("ray").split(".")
    assert version("ray") in needed.specifier
    assert f"{major}.{int(minor) + 1}.0" not in needed.specifier


def test_in_process_work_has_one_thread_and_gives_the_others_back():
    before = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    run = run_here(toy_spec(models={"a": {"probes": True}}))
    assert run.summary("threads")["mean"].to_pylist() == [1]
    after = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    assert before.items() <= after.items()


@pytest.mark.ray
def test_it_runs_inside_a_ray_job_with_no_input_and_is_not_starved(tmp_path):
    saved(toy_spec(models={"a": {"waits_for": str(gate := tmp_path / "gate")}}))
    job = {JOB_CONFIG: '{"runtime_env": {"env_vars": {"A": "1"}}}'}
    as_on_windows = {"RAY_enable_pipe_based_agent_to_parent_health_check": "0"}
    command = ["sh", "-c", 'exec "$@" </dev/null', "sh", *CLI]
    driver = start("run", "spec.yaml", "--no-report", command=command, **job, **as_on_windows)
    wait_until(lambda: events("compute") or driver.poll() is not None)
    niceness = psutil.Process(events("compute")[0]).nice() - psutil.Process().nice()
    gate.touch()
    errors = finish(driver)
    assert "add --address auto" in errors
    assert "Starting Ray again" not in errors
    assert niceness <= 3


@pytest.mark.ray
def test_a_ray_that_was_never_traced_is_not_started(monkeypatch):
    monkeypatch.setattr("creditsim.execution.ray.local.version", lambda _: "2.52.1")
    monkeypatch.setattr("ray.init", lambda **_: pytest.fail("it was started"))
    with pytest.raises(creditsim.InputError, match=r"Ray 2\.52\.1 is installed.*--address"):
        creditsim.run(toy_spec(), "run", progress=False)


CAPPED = """
import psutil, resource
from creditsim.cli import main

cap = psutil.Process().memory_info().vms + int(1.9 * 2**30)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
main()
"""


@pytest.mark.ray
def test_too_little_address_space_is_refused_before_ray_starts():
    capped = [sys.executable, "-c", CAPPED]
    errors = finish(start("run", saved(toy_spec()), "--no-report", command=capped), 2)
    assert "Ray needs at least 2 GiB of address space" in errors


@pytest.mark.ray
def test_the_object_store_keeps_to_the_memory_that_the_run_may_use(monkeypatch):
    import ray

    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(psutil.Process().memory_info().rss // 2**20 + 900))
    with private_ray(1):
        assert ray.cluster_resources()["object_store_memory"] < 0.4 * 900 * 2**20


DYING = """#!/bin/sh
for option; do
    case $option in --stderr_filepath=*) echo '{}' > "${{option#*=}}";; esac
done
exit 1
"""


@pytest.mark.parametrize(
    ("program", "last_words", "cause"),
    [
        ("RAYLET", "", "its raylet has died"),
        ("GCS_SERVER", "what(): pipe: Too many open files [24]", "pipe: Too many open files"),
    ],
)
@pytest.mark.ray
def test_a_ray_that_cannot_start_says_why(tmp_path, program, last_words, cause):
    (dying := tmp_path / "dying").write_text(DYING.format(last_words))
    dying.chmod(0o755)
    code = f"import ray._private.services as s; s.{program}_EXECUTABLE = '{dying}'"
    command = [sys.executable, "-c", f"{code}; from creditsim.cli import main; main()"]
    impatient = {"RAY_gcs_server_port_wait_time_s": "10"} if program == "GCS_SERVER" else {}
    with tempfile.TemporaryDirectory(dir="/tmp") as temp:
        driver = start("run", saved(toy_spec()), command=command, TMPDIR=temp, **impatient)
        errors = finish(driver, 3)
        assert list(Path(temp).iterdir()) == []
    assert f"Stopped: Ray cannot start ({cause})" in errors
    assert "--workers 0" in errors
