"""Joining a cluster of three nodes, all on loopback and started here."""

import re
import shutil
import socket
import sys
from pathlib import Path

import psutil
import pytest
from ray._raylet import GcsClient
from ray.core.generated.autoscaler_pb2 import GetClusterResourceStateReply

import creditsim
from creditsim_tasks.learners import LEARNERS, TrainingSet
from helpers import (
    SUPPORT,
    book,
    events,
    finish,
    is_loopback,
    loan_spec,
    python_path,
    run_here,
    saved,
    start,
    toy_spec,
    wait_until,
)
from loopback_cluster import loopback_cluster

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def steady_cluster():
    with loopback_cluster() as started:
        started.add_node({"TOY_NODE": "steady"}, num_cpus=1)
        yield started


@pytest.fixture
def cluster(steady_cluster):
    """Remove the nodes that a test has left, so that its failure cannot fail the next."""
    before = steady_cluster.nodes()
    yield steady_cluster
    for node in steady_cluster.nodes() - before:
        steady_cluster.remove_node(node)


def joining(cluster, *options, **environment):
    return start(
        "run",
        "spec.yaml",
        "--out",
        "run",
        "--no-report",
        "--address",
        cluster.address,
        *options,
        **environment,
    )


def waiting_actors(cluster):
    reply = GetClusterResourceStateReply.FromString(
        GcsClient(cluster.address).get_cluster_resource_state()
    )
    return sum(request.count for request in reply.cluster_resource_state.pending_resource_requests)


@pytest.mark.ray
def test_work_leaves_a_lost_node_and_reaches_one_that_joins(cluster):
    doomed = cluster.add_node({"TOY_NODE": "doomed"}, num_cpus=1)
    saved(toy_spec(20_000, models={"a": {"seconds": 0.02, "noise": 1}}))
    driver = joining(cluster)
    wait_until(lambda: len(set(events("compute"))) == 2 and len(events("compute")) > 100)
    wait_until(lambda: waiting_actors(cluster) > 0)
    sockets = [
        s
        for process in psutil.Process().children(recursive=True)
        for s in process.net_connections()
    ]
    cluster.remove_node(doomed)
    late = cluster.add_node({"TOY_NODE": "late"}, num_cpus=1)

    def nodes():
        return set(creditsim.open_run("run").sql("select node from _records")["node"].to_pylist())

    wait_until(lambda: len(nodes()) == 3 and "was lost" in Path("run/run.log").read_text())
    reached = len(events("compute")) + 100
    wait_until(lambda: len(events("compute")) > reached)
    driver.terminate()
    finish(driver, 130)
    cluster.remove_node(late)
    assert all(is_loopback(end) for one in sockets for end in (one.laddr, one.raddr) if end)
    wait_until(lambda: waiting_actors(cluster) == 0)
    found = creditsim.open_run("run").sql(f"from metrics where replicate < {reached - 150}")
    assert found == run_here(toy_spec(reached - 150, models={"a": {"noise": 1}}), "calm").table(
        "metrics"
    )


@pytest.mark.ray
def test_a_broken_node_is_set_aside_and_its_units_run_elsewhere(cluster):
    cluster.add_node({"TOY_NODE": "broken"}, num_cpus=1)
    model = {"seconds": 0.02, "noise": 1, "breaks_on_node": "broken", "fails_on": [250]}
    saved(toy_spec(300, models={"a": model}))
    errors = finish(joining(cluster), 1)
    run = creditsim.open_run("run")
    assert run.counts() == {"planned": 300, "done": 299, "failed": 1, "remaining": 0}
    assert run.failures()["error"].to_pylist() == ["RuntimeError: the toy broke"]
    assert "set aside: units fail there and succeed elsewhere (OSError: no space" in errors


@pytest.mark.ray
def test_a_node_that_joins_with_other_code_is_set_aside(cluster, tmp_path):
    edited = shutil.copytree(SUPPORT, tmp_path / "edited")
    with (edited / "toy_task.py").open("a") as task:
        task.write("# edited\n")
    saved(toy_spec(20_000, models={"a": {"seconds": 0.02}}))
    driver = joining(cluster)
    wait_until(lambda: events("compute"))
    cluster.add_node({"PYTHONPATH": python_path(edited)}, num_cpus=1)
    log = Path("run/run.log")
    wait_until(lambda: "set aside" in log.read_text() or driver.poll() is not None)
    reached = len(events("compute")) + 50
    wait_until(lambda: len(events("compute")) > reached or driver.poll() is not None)
    driver.terminate()
    assert "has other software than the driver" in finish(driver, 130)


@pytest.mark.ray
def test_workers_need_neither_the_data_file_nor_the_run_folder(cluster):
    saved(loan_spec(replicates=40))
    expected = run_here("spec.yaml", "here").table("metrics")
    driver = joining(cluster)
    wait_until(Path("run/manifest.json").exists)
    Path("loans.csv").unlink()
    finish(driver)
    assert creditsim.open_run("run").table("metrics") == expected


@pytest.mark.ray
def test_a_wrong_token_and_a_dead_address_are_refused(cluster):
    saved(toy_spec())
    assert "wants its token" in finish(joining(cluster, RAY_AUTH_TOKEN="0" * 64), 2)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        assert "cannot join the cluster" in finish(
            start("run", "spec.yaml", "--address", address), 2
        )


@pytest.mark.ray
def test_other_code_on_a_node_is_caught_before_work_starts(cluster, tmp_path):
    edited = shutil.copytree(SUPPORT, tmp_path / "edited")
    with (edited / "toy_task.py").open("a") as task:
        task.write("# edited\n")
    saved(toy_spec())
    errors = finish(joining(cluster, PYTHONPATH=python_path(edited)), 2)
    assert "has other software than this process: creditsim's source" in errors
    assert events("compute") == []


@pytest.mark.ray
def test_gpu_and_cpu_pools_work_side_by_side_and_a_run_keeps_its_device(cluster):
    models = {"plain": {"seconds": 0.05}, "either": {"device": "auto", "seconds": 0.3}}
    saved(toy_spec(models={"gpu": {"device": "cuda"}}))
    assert "the cluster has no GPU" in finish(joining(cluster), 2)
    useless = cluster.add_node({"TOY_GPU_PROBLEM": "it is too old"}, num_cpus=0, num_gpus=1)
    assert "to run on cuda, and it is too old" in finish(joining(cluster), 2)
    cluster.remove_node(useless)
    node = cluster.add_node({"TOY_NODE": "gpu"}, num_cpus=0, num_gpus=1)
    saved(toy_spec(30, models=models, gpu_share=0.5))
    finish(joining(cluster))
    cluster.remove_node(node)
    run = creditsim.open_run("run")
    places = run.sql(
        "select distinct model, node, gpus from plan join _records using (unit) order by 1"
    )
    assert [tuple(row.values()) for row in places.to_pylist()] == [
        ("either", "gpu", "0"),
        ("plain", "steady", None),
    ]
    assert len(set(events("compute"))) == 3
    assert run.manifest.auto_device == "cuda"
    assert run_here("spec.yaml").counts()["done"] == 60
    with pytest.raises(creditsim.InputError, match="keeps the device that it began with"):
        run_here("spec.yaml", overrides={"studies.main.replicates": 31})
    on_cpu = run_here(
        "spec.yaml", overrides={"models.either.device": "cpu", "studies.main.replicates": 1}
    )
    assert len(events("compute")) == 61
    assert on_cpu.counts()["done"] == 2


@pytest.mark.ray
def test_a_users_task_reaches_the_gpus_and_a_bad_one_is_left_out(cluster):
    Path("beside.py").write_text("PROBLEM = 'it miscounts'")
    Path("own.py").write_text(
        "import os, beside\nfrom toy_task import Toy\n\n"
        "class Own(Toy):\n    def gpu_problem(self, settings):\n"
        "        return beside.PROBLEM if os.environ['CUDA_VISIBLE_DEVICES'] == '0' else None\n"
    )
    spec = toy_spec(models={"gpu": {"device": "cuda", "probes": True}}, gpu_share=1)
    code = (
        f"import creditsim, own; creditsim.run({spec} | dict(task=own.Own), 'run', "
        f"address={cluster.address!r})"
    )
    node = cluster.add_node({}, num_cpus=0, num_gpus=2)
    finish(start(command=[sys.executable, "-c", code]))
    cluster.remove_node(node)
    used = creditsim.open_run("run").sql("select gpus from _records")
    assert used["gpus"].to_pylist() == ["1"] * 4


def test_without_a_gpu_auto_is_the_cpu_and_cuda_is_an_error(refused, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    models = {
        name: {"learner": "xgboost", "n_estimators": 2, "device": name} for name in ("cpu", "auto")
    }
    assert run_here(loan_spec(models=models)).counts()["planned"] == 3
    assert "this machine has no GPU" in refused(
        "run", saved(loan_spec(models={"deep_net": {"device": "cuda"}}))
    )
    assert not Path("runs").exists()


@pytest.mark.parametrize("name", ["xgboost", "deep_net"])
def test_auto_is_the_cpu_where_the_library_cannot_use_the_gpu(cli, refused, monkeypatch, name):
    if LEARNERS[name]().gpu_problem() is None:
        pytest.skip("this machine has a GPU that works")
    monkeypatch.setattr("creditsim.execution.ray.cluster.local_gpus", lambda: 1)
    saved(loan_spec(models={name: {"device": "auto"}}, replicates=1))
    outcome = cli("run", "spec.yaml", "--workers", 0, "--no-report")
    assert outcome.code == 0
    assert "device: auto means the CPU, since" in outcome.err
    assert creditsim.open_run("runs/loans").manifest.auto_device == "cpu"
    library = {"xgboost": "XGBoost", "deep_net": "PyTorch"}[name]
    assert library in refused("run", "spec.yaml", "--set", f"models.{name}.device=cuda")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["xgboost", "deep_net"])
def test_a_learner_never_falls_back_to_the_cpu_unasked(name):
    import torch

    if torch.cuda.is_available():
        pytest.skip("this machine has a GPU")
    with pytest.raises(RuntimeError, match="finds no GPU"):
        LEARNERS[name](device="cuda").fit(TrainingSet(*book(200)), 0)


@pytest.mark.ray
def test_another_version_than_the_clusters_gets_a_plain_message(cluster):
    saved(toy_spec())
    older = "import ray; ray.__version__ = '2.52.1'; from creditsim.cli import main; main()"
    errors = finish(joining(cluster, command=[sys.executable, "-c", older]), 2)
    assert re.search(r"runs Ray 2.61\S+ on Python \S+, and this is Ray 2.52.1 on", errors)


@pytest.mark.ray
def test_a_node_that_joins_without_creditsim_is_set_aside(cluster, tmp_path):
    (tmp_path / "broken/creditsim").mkdir(parents=True)
    (tmp_path / "broken/creditsim/__init__.py").write_text("raise ImportError('not installed')")
    saved(toy_spec(20_000, models={"a": {"seconds": 0.02}}))
    driver = joining(cluster)
    wait_until(lambda: events("compute"))
    cluster.add_node({"PYTHONPATH": str(tmp_path / "broken")}, num_cpus=1)
    log = Path("run/run.log")
    wait_until(lambda: "set aside" in log.read_text() or driver.poll() is not None, 150)
    driver.terminate()
    assert "a worker cannot start" in finish(driver, 130)
