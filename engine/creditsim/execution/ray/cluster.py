"""Where units run: in this process, on a private Ray that we start here, or on the user's Ray.

One `Cluster` serves all the runs of a command, and starts or joins Ray only when one needs it. A
run asks it whether the GPUs and the memory will do, and then opens a pool of workers.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self

from creditsim.errors import InputError
from creditsim.execution.fleet import FleetLost
from creditsim.execution.gpu_probe import gpu_problem_here
from creditsim.execution.pool import InProcessPool, Pool
from creditsim.execution.ray.connection import Connection
from creditsim.execution.ray.local import JOB_CONFIG, ray_is_running
from creditsim.execution.threads import one_thread
from creditsim.execution.worker import Workload
from creditsim.execution.worker_pool import WorkerPool
from creditsim.system.resources import available_memory, check_memory, usable_cores
from creditsim.system.signals import uninterrupted
from creditsim.task.base import AnyTask
from creditsim.task.design import Device, Settings
from creditsim.task.gpus import emulated_gpus
from creditsim.task.software import installed, is_built_in, module_on_nodes, numerical_libraries

RAY_BYTES = 600 * 2**20
"""Ray's own processes take this much memory."""


class Cluster:
    def __init__(self, workers: int | None = None, address: str | None = None) -> None:
        if workers is not None and workers < 0:
            raise InputError(f"workers must be 0 or more; got {workers}")
        if workers == 0 and address is not None:
            raise InputError("workers 0 computes in this process, so it cannot have an address")
        if address is not None and ray_is_running():
            raise InputError("ray.init has been called, so that Ray is used; leave out address")
        self.workers = workers
        self._connection = Connection(None if address == "local" else address, workers)
        self.is_private = self._connection.is_private
        self._is_in_a_job = JOB_CONFIG in os.environ
        self._run_on_a_gpu: list[Settings] = []
        self.seconds_in_driver = 0.0
        """Short jobs have taken this long in all, while Ray was not started."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._connection.close()

    @property
    def may_stay_unstarted(self) -> bool:
        """Say whether the user has asked for no particular workers, and no run has started any."""
        return self.workers is None and self.is_private and not ray_is_running()

    def start_early(self, task: AnyTask) -> None:
        """Start a private Ray now, so that its workers come up while the data are read.

        Ray's own start stays on this thread. It forks, which is unsafe while another computes.
        """
        # A user's task may prepare the workers' environment as it reads.
        if self.is_private and self.workers != 0 and is_built_in(task):
            self._connect(task=task)

    def has_gpu(self) -> bool:
        if self._is_this_machine:
            return local_gpus() > 0
        self._connect()
        from creditsim.execution.ray.probes import living_nodes

        return bool(living_nodes("GPU"))

    def gpu_problem(self, task: AnyTask, models: Sequence[Settings], share: float) -> str | None:
        """Say why these models cannot run on a GPU here, or give `None` if they can."""
        if not self.has_gpu():
            return f"{'this machine' if self._is_this_machine else 'the cluster'} has no GPU"
        untried = [model for model in models if model not in self._run_on_a_gpu]
        if not untried:
            return None
        if self._is_this_machine:
            problem = gpu_problem_here(task, untried, local_gpus() if self.workers != 0 else 1)
        else:
            from creditsim.execution.ray.probes import gpu_problem_on_the_nodes

            variables = self._connection.actor_variables()
            problem = gpu_problem_on_the_nodes(task, untried, share, variables)
        if problem is None:
            self._run_on_a_gpu += untried
        return problem

    def check_gpu(self, task: AnyTask, models: Sequence[Settings], share: float) -> None:
        if models and (problem := self.gpu_problem(task, models, share)):
            raise InputError(
                f"a model is to run on cuda, and {problem}. Set device: cpu. A run with "
                "device: auto keeps the device that it began with."
            )

    def check_memory(self, workload: Workload) -> None:
        """Refuse work that this machine cannot hold. A cluster's nodes may not have joined yet."""
        if self.workers == 0:
            check_memory(workload.worker_bytes, "fitting on these data")
        elif self.is_private:
            ray_bytes = 0 if ray_is_running() else RAY_BYTES
            needed = ray_bytes + workload.shared_bytes + workload.worker_bytes
            check_memory(needed, "fitting on these data, even with one worker,")

    @contextmanager
    def open_pool(self, workload: Workload, log: Callable[[str], None]) -> Iterator[Pool]:
        if self.workers == 0:
            if workload.timeout is not None:
                log("With workers 0, timeout is not enforced.")
            with one_thread():
                yield InProcessPool(workload)
            return
        self._connect(log, workload.task)
        from creditsim.execution.ray.fleet import RayFleet
        from creditsim.execution.ray.probes import check_software

        identity = module_on_nodes(workload.task), numerical_libraries(workload.task)
        software = installed(*identity)
        if self.is_private:
            if self._is_in_a_job:
                log(
                    "This is a Ray job, yet the run uses only this machine. To use the job's "
                    "cluster, add --address auto."
                )
            max_workers: float = self.workers or workers_that_fit(
                workload.worker_bytes, workload.shared_bytes
            )
        else:
            check_software(identity, software)
            max_workers = self.workers or math.inf
        fleet = RayFleet(self._connection, workload, self._claims(workload), software, log)
        pool = WorkerPool(workload, fleet, max_workers, log)
        try:
            yield pool
        finally:
            with uninterrupted():
                pool.close()

    @property
    def _is_this_machine(self) -> bool:
        return self.is_private or self.workers == 0

    def _claims(self, workload: Workload) -> dict[Device, dict[str, float]]:
        """Give Ray's options for the resources that an actor of each device claims."""
        from creditsim.execution.ray.probes import living_nodes

        def memory(resource: str) -> dict[str, float]:
            if self.is_private:
                return {}
            # Never more than the largest node has, or no actor would ever be placed.
            sizes = [node["Resources"].get("memory", 0) for node in living_nodes(resource)]
            return {"memory": int(min(workload.worker_bytes, max(sizes, default=math.inf)))}

        # A GPU actor claims no core, so that the CPU pool cannot crowd it off its node.
        on_gpu = {"num_cpus": 0, "num_gpus": workload.gpu_share, **memory("GPU")}
        return {"cpu": {"num_cpus": 1, **memory("CPU")}, "cuda": on_gpu}

    def _connect(
        self, log: Callable[[str], None] = lambda _: None, task: AnyTask | None = None
    ) -> None:
        # A user's module must wait until its worker has the user's home folder back.
        task_modules = [type(task).__module__] if task and is_built_in(task) else []
        self._connection.open([f"{__package__}.actor", *task_modules])
        try:
            self._connection.check()  # An earlier spec's Ray may have died since.
        except FleetLost as loss:
            self._connection.renew(loss, log)


def workers_that_fit(worker_bytes: int, shared_bytes: int) -> int:
    by_memory = (available_memory() - RAY_BYTES - shared_bytes) // worker_bytes
    return max(1, min(usable_cores(), by_memory))


def local_gpus() -> int:
    if emulated := emulated_gpus():
        return emulated
    from ray._private.accelerators import NvidiaGPUAcceleratorManager as Nvidia

    visible = Nvidia.get_current_process_visible_accelerator_ids()
    count = Nvidia.get_current_node_num_accelerators()
    return count if visible is None else min(count, len(visible))
