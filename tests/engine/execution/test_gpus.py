"""What a GPU would meet, with stand-ins. No real one is used."""

import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from creditsim.execution.gpu_probe import gpu_problem_here
from creditsim.execution.ray.cluster import Cluster
from creditsim.execution.units import Job
from creditsim.running.estimating import _wall_seconds
from creditsim.task import GpuError, Model
from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.learners.base import library_gpu_errors
from helpers import book
from toy_task import Toy


def test_a_full_gpu_is_a_memory_error(monkeypatch):
    import torch
    import xgboost

    def raising(error):
        def fail(*_):
            raise error

        return fail

    full = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
    monkeypatch.setattr("creditsim_tasks.learners.neural.deep_net.fit_network", raising(full))
    full = xgboost.core.XGBoostError("std::bad_alloc: cudaErrorMemoryAllocation: out of memory")
    monkeypatch.setattr(xgboost, "train", raising(full))
    for name in ("deep_net", "xgboost"):
        with pytest.raises(MemoryError):
            LEARNERS[name](device="cuda").fit(TrainingSet(*book(100)), 0)


def test_the_dense_copy_for_a_gpu_is_budgeted_and_claimed(monkeypatch):
    network = LEARNERS["deep_net"]
    assert network(device="auto").copy_bytes(sparse=True) == network().copy_bytes(sparse=False)
    nodes = [{"Resources": {"memory": 2**33}}]
    monkeypatch.setattr("creditsim.execution.ray.probes.living_nodes", lambda _: nodes)
    workload = SimpleNamespace(worker_bytes=2**30, gpu_share=0.5)
    assert Cluster(address="127.0.0.1:9")._claims(workload)["cuda"]["memory"] == 2**30


def test_the_gpu_is_tried_in_another_process(monkeypatch):
    Path("probed.py").write_text(
        "import os\nfrom toy_task import Toy\n\n"
        "class Probed(Toy):\n    def gpu_problem(self, settings):\n"
        "        return os.abort() if settings else str(os.getpid())\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    from probed import Probed

    assert gpu_problem_here(Toy(), [{}]) is None
    assert int(gpu_problem_here(Probed(), [{}])) != os.getpid()
    assert "crashed" in gpu_problem_here(Probed(), [{"crashes": True}])


def test_a_machine_is_refused_only_if_all_its_gpus_have_a_problem(monkeypatch):
    class Picky(Toy):
        def gpu_problem(self, settings):
            return None if os.environ["CUDA_VISIBLE_DEVICES"] == "5" else "it miscounts"

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert gpu_problem_here(Picky(), [{}], gpus=2) is None
    assert gpu_problem_here(Picky(), [{}], gpus=1) == "it miscounts"


def test_a_librarys_cuda_error_is_a_gpu_error():
    with pytest.raises(GpuError), library_gpu_errors():
        raise RuntimeError("CUDA error: an illegal memory access was encountered")


def test_an_estimate_shares_a_gpus_work_among_the_gpus_and_not_the_cores(monkeypatch):
    monkeypatch.setenv("CREDITSIM_EMULATE_GPU", "2")
    jobs = {device: Job("draw", {}, Model({}), device=device) for device in ("cpu", "cuda")}
    workload = SimpleNamespace(jobs=jobs, gpu_share=1.0)
    left, per_unit = dict.fromkeys(jobs, 100), dict.fromkeys(jobs, 1.0)
    assert _wall_seconds(workload, left, per_unit, workers=16) == 50
    assert _wall_seconds(workload, left, per_unit, workers=0) == 200
