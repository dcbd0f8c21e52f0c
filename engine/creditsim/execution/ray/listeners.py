"""Checking that the private Ray is closed to the network, whatever its internals have become."""

import ipaddress
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from creditsim.errors import RunStopped
from creditsim.execution.ray import reaper


@contextmanager
def loopback_only(folder: Path) -> Iterator[None]:
    """Check that the Ray which the `with` block starts listens on loopback only.

    The check comes as the block ends, and so before Ray is given any data.
    """
    import ray

    from creditsim.execution.ray.probes import living_nodes

    # A notebook's kernel has ports of its own.
    before = listeners([psutil.Process()])
    yield
    processes = [psutil.Process(), *reaper.ray_processes(os.getpid(), str(folder))]
    # Some sandboxes hide their sockets, but Ray still says where it has told its workers to listen.
    hosts = {host for host, _ in listeners(processes) - before}
    hosts |= {node["NodeManagerAddress"] for node in living_nodes()}
    if exposed := sorted(host for host in hosts if not is_loopback(host)):
        raise RunStopped(
            f"Ray {ray.__version__} listens on {', '.join(exposed)}, which other machines may "
            "reach. It has been stopped, and was given no data. Install the version of Ray that "
            "constraints.txt names, or run without Ray by --workers 0."
        )


def listeners(processes: Iterable[psutil.Process]) -> set[tuple[str, int]]:
    addresses = set()
    for process in processes:
        with suppress(psutil.Error):
            sockets = process.net_connections("tcp")
            addresses |= {
                tuple(socket.laddr) for socket in sockets if socket.status == psutil.CONN_LISTEN
            }
    return addresses


def is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost"
    return bool((getattr(address, "ipv4_mapped", None) or address).is_loopback)
