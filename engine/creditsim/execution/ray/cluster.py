"""Where units run: in this process, on a private Ray, or on the user's."""

import logging
import math
import os
import socket
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, Self

from creditsim.errors import InputError
from creditsim.execution.pool import InProcessPool, Pool
from creditsim.execution.ray.local import private_ray, ray_is_running, without_ray_chatter
from creditsim.execution.system import RAY_BYTES, allowed_cores, check_memory, workers_that_fit
from creditsim.execution.threads import environment, one_thread
from creditsim.execution.worker import Workload
from creditsim.signals import uninterrupted
from creditsim.task.software import differences, installed, numerical_libraries

_CONNECT_SECONDS = 10
_PROBE_SECONDS = 120


class Cluster:
    """Ray starts, or is joined, when first needed, and then serves every run until this closes."""

    def __init__(self, workers: int | None = None, address: str | None = None) -> None:
        if workers is not None and workers < 0:
            raise InputError(f"workers must be 0 or more; got {workers}")
        if workers == 0 and address is not None:
            raise InputError("workers 0 computes in this process, so it cannot have an address")
        if address is not None and ray_is_running():
            raise InputError("ray.init has been called, so that Ray is used; leave out address")
        self.workers = workers
        self._address = None if address == "local" else address
        self.is_private = self._address is None and not ray_is_running()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with uninterrupted():
            self._cleanup.close()

    def gpus(self) -> float:
        if self.is_private or self.workers == 0:
            return _local_gpus()
        return float(self._ray().cluster_resources().get("GPU", 0))

    def check_devices(self, devices: Collection[str]) -> None:
        if "cuda" in devices and not self.gpus():
            where = "this machine" if self.is_private else "the cluster"
            raise InputError(
                f"a model is to run on cuda, and {where} has no GPU. Set device: cpu. A run with "
                "device: auto keeps the device that it began with."
            )

    def check_memory(self, workload: Workload) -> None:
        """On this machine. A cluster's nodes are not known until they have joined."""
        if self.workers == 0:
            check_memory(workload.worker_bytes, "fitting on these data")
        elif self.is_private:
            needed = RAY_BYTES + workload.shared_bytes + workload.worker_bytes
            check_memory(needed, "fitting on these data, even with one worker,")

    @contextmanager
    def open_pool(self, workload: Workload, log: Callable[[str], None]) -> Iterator[Pool]:
        if self.workers == 0:
            if workload.timeout is not None:
                log("With workers 0, timeout is not enforced.")
            with one_thread():
                yield InProcessPool(workload)
            return
        ray = self._ray()
        from creditsim.execution.ray.actor_pool import ActorKind, ActorPool

        identity = type(workload.task).__module__, numerical_libraries(workload.task)
        software = installed(*identity)
        max_actors = self.workers or math.inf
        memory: dict[str, float] = {}
        if self.is_private:
            max_actors = self.workers or workers_that_fit(
                workload.worker_bytes, workload.shared_bytes, usable_cores()
            )
        else:
            nodes = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
            _check_software(nodes, identity, software)
            # Never more than the largest node has, or no actor would ever be placed.
            largest = max((node["Resources"].get("memory", 0) for node in nodes), default=math.inf)
            memory["memory"] = int(min(workload.worker_bytes, largest))
        # A GPU actor claims no core, so that the CPU pool cannot crowd it off its node.
        on_gpu = {"num_cpus": 0, "num_gpus": workload.gpu_share}
        kinds: Any = {
            "cpu": ActorKind({"num_cpus": 1, **memory}, max_actors),
            "cuda": ActorKind(on_gpu, max_actors),
        }
        variables = {"HOME": os.environ.get("HOME")} if self.is_private else {}
        pool = ActorPool(workload, kinds, variables, software, log)
        try:
            yield pool
        finally:
            with uninterrupted():
                pool.close()

    def _ray(self) -> Any:
        if not ray_is_running():
            joined = (
                _joined_ray(self._address)
                if self._address
                else private_ray(self.workers or usable_cores())
            )
            self._cleanup.enter_context(without_ray_chatter())
            self._cleanup.enter_context(joined)
        import ray

        return ray


@contextmanager
def _joined_ray(address: str) -> Iterator[None]:
    host, _, port = address.rpartition(":")
    if "://" in address or not (address == "auto" or port.isdigit()):
        raise InputError(
            f"the address should be HOST:PORT of the cluster's head, or auto; got {address}"
        )
    import ray

    try:
        if address != "auto":
            # Ray itself retries a dead address for minutes.
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        with environment({"RAY_USAGE_STATS_ENABLED": "0"}), uninterrupted():
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
    except ray.exceptions.AuthenticationError:
        raise InputError(
            f"the cluster at {address} wants its token. Set RAY_AUTH_MODE=token, and "
            "RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH."
        ) from None
    except (OSError, OverflowError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot join the cluster at {address}: {error}") from None
    try:
        yield
    finally:
        ray.shutdown()


def _check_software(
    nodes: list[dict[str, Any]], identity: tuple[str, list[str]], software: Mapping[str, str]
) -> None:
    """On the nodes that are up now. An actor checks one that joins later."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    from creditsim.execution.ray.actor_pool import last_line

    probe: Any = ray.remote(num_cpus=0, max_retries=0)(installed)
    places = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes]
    answers = [probe.options(scheduling_strategy=place).remote(*identity) for place in places]
    for node, answer in zip(nodes, answers, strict=True):
        try:
            problem = differences(software, ray.get(answer, timeout=_PROBE_SECONDS), software)
        except ray.exceptions.RayTaskError as error:
            problem = last_line(error)
        except ray.exceptions.RayError:
            continue  # The node has just gone.
        if problem:
            raise InputError(
                f"the node {node['NodeManagerHostname']} has other software than this process: "
                f"{problem}"
            )


def _local_gpus() -> int:
    from ray._private.accelerators import NvidiaGPUAcceleratorManager as Nvidia

    visible = Nvidia.get_current_process_visible_accelerator_ids()
    count = Nvidia.get_current_node_num_accelerators()
    return count if visible is None else min(count, len(visible))


def usable_cores() -> int:
    """On this machine. Ray knows a container's quota, and the system this process's affinity."""
    from ray._private.utils import get_num_cpus

    return max(1, int(min(get_num_cpus(override_docker_cpu_warning=True), allowed_cores())))
