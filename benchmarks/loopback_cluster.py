"""Several Ray nodes on this machine, with the settings of the private Ray. Tests use it too."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ray.cluster_utils import Cluster

from creditsim.execution.ray.local import private_settings, starting_processes
from creditsim.execution.threads import environment

_STORE_BYTES = 200 * 2**20
# So that a lost node is noticed in seconds, and a busy one is not mistaken for lost.
_HEALTH_CHECKS = {
    "health_check_initial_delay_ms": 1_000,
    "health_check_period_ms": 1_000,
    "health_check_failure_threshold": 3,
}


class LoopbackCluster:
    def __init__(self, folder: Path, health_checks: Mapping[str, int]) -> None:
        self._folder = folder
        self._cluster = Cluster()
        head = {
            "include_dashboard": False,
            "temp_dir": str(folder),
            "_system_config": dict(health_checks),
        }
        self.add_node(None, num_cpus=0, **head)
        self.address: str = self._cluster.address

    def add_node(self, variables: dict[str, str] | None = None, **options: Any) -> Any:
        with starting_processes(self._folder), environment(variables or {}):
            return self._cluster.add_node(object_store_memory=_STORE_BYTES, **options)

    def nodes(self) -> set[Any]:
        listed: Any = self._cluster.list_all_nodes
        return set(listed())

    def remove_node(self, node: Any) -> None:
        self._cluster.remove_node(node, allow_graceful=False)

    def shutdown(self) -> None:
        stop: Any = self._cluster.shutdown
        stop()


@contextmanager
def loopback_cluster(
    health_checks: Mapping[str, int] = _HEALTH_CHECKS,
) -> Iterator[LoopbackCluster]:
    """A head with no cores. Processes started in the block inherit its token and settings."""
    with private_settings() as folder, environment({"RAY_TMPDIR": str(folder)}):
        (folder / "ray").mkdir()  # Ray notes the cluster's address here, whatever its temp_dir.
        cluster = LoopbackCluster(folder, health_checks)
        try:
            yield cluster
        finally:
            cluster.shutdown()
