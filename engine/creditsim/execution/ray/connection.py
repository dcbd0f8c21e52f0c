"""Starting or joining Ray, and noticing when it has gone.

With no address, and no Ray running in this process, we start a private Ray on this machine. If that
dies it is started again, up to five times. The loss of a user's cluster stops the run.
"""

import importlib
import logging
import os
import re
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from creditsim.errors import InputError, RunStopped
from creditsim.execution.fleet import FleetLost
from creditsim.execution.ray.local import (
    RESULTS_IN_THE_REPLY,
    outliving_the_raylet,
    private_ray,
    private_ray_is_whole,
    ray_is_running,
    without_ray_chatter,
)
from creditsim.execution.threads import environment
from creditsim.system.processes import home_variable
from creditsim.system.resources import usable_cores
from creditsim.system.signals import uninterrupted
from creditsim.task.gpus import EMULATION

MAX_RESTARTS = 5
HEAD_SECONDS = 30.0
"""A cluster's head may be silent this long. After a minute, Ray itself would end this process."""

_CONNECT_SECONDS = 10
_OWN_NODE_DIED = "its node on this machine has died"


class Connection:
    def __init__(self, address: str | None, workers: int | None) -> None:
        self._address = address
        self._workers = workers
        self.is_private = address is None and not ray_is_running()
        self.is_up = True
        self._restarts = 0
        self._own_node: str | None = None
        self._cleanup = ExitStack()

    def open(self, modules: Sequence[str] = ()) -> None:
        """Start or join Ray, unless it runs. A private Ray's workers import `modules` at once."""
        if not ray_is_running():
            self._cleanup.enter_context(without_ray_chatter())
            self._cleanup.enter_context(
                _joined_ray(self._address)
                if self._address
                else private_ray(self._workers or usable_cores(), modules)
            )
            self.is_up = True

    def close(self) -> None:
        with uninterrupted():
            self._cleanup.close()

    def actor_variables(self) -> Mapping[str, str | None]:
        """Give the variables in which an actor must agree with this process.

        Emulation decides the units' keys. A private Ray's processes have a home folder of their
        own, and actors get the user's back.
        """
        names = [EMULATION, home_variable()] if self.is_private else [EMULATION]
        return {name: os.environ.get(name) for name in names}

    def actor_options(self) -> dict[str, Any]:
        return {} if self.is_private else {"runtime_env": {"env_vars": RESULTS_IN_THE_REPLY}}

    def check(self) -> None:
        """Raise `FleetLost` if Ray has gone.

        Call it before any call to Ray's head, which would block until Ray ends the process.
        """
        self.is_up = False
        if self.is_private and not private_ray_is_whole():
            raise FleetLost("one of the private Ray's processes has died")
        if not self.is_private:
            self._check_cluster()
        self.is_up = True

    def renew(self, loss: FleetLost, log: Callable[[str], None]) -> None:
        if not self.is_private:
            raise RunStopped(f"the cluster is lost: {loss}")
        if self._restarts == MAX_RESTARTS:
            raise RunStopped(f"{loss}, after {MAX_RESTARTS} restarts. The machine may lack memory.")
        self._restarts += 1
        log(f"Starting Ray again ({self._restarts} of at most {MAX_RESTARTS} times): {loss}.")
        self.close()
        self.open()

    def _check_cluster(self) -> None:
        import ray

        # Through Ray Client the head's own address may be out of reach, and the driver is not here.
        if importlib.import_module("ray.util.client").ray.is_connected():
            return
        _await_head(ray.get_runtime_context().gcs_address)
        # Asking the head would be too late. About 0.1 s after the head has found this node dead,
        # Ray ends this process, for the loss of the data that it shared there.
        self._own_node = self._own_node or _own_node_address()
        try:
            _knock(self._own_node)
        except OSError:
            raise FleetLost(_OWN_NODE_DIED) from None


def _await_head(address: str) -> None:
    deadline = time.monotonic() + HEAD_SECONDS
    while True:
        try:
            _knock(address)
            return
        except OSError:
            if time.monotonic() >= deadline:
                raise FleetLost(f"its head at {address} does not answer") from None
            time.sleep(1)


def _own_node_address() -> str:
    import ray

    from creditsim.execution.ray.probes import living_nodes

    for node in living_nodes():
        if node["NodeID"] == ray.get_runtime_context().get_node_id():
            return f"{node['NodeManagerAddress']}:{node['NodeManagerPort']}"
    raise FleetLost(_OWN_NODE_DIED)


def _knock(address: str) -> None:
    """Raise `OSError` unless something accepts a connection at this address."""
    host, _, port = address.rpartition(":")
    socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()


@contextmanager
def _joined_ray(address: str) -> Iterator[None]:
    if "://" in address or not (address == "auto" or address.rpartition(":")[2].isdigit()):
        raise InputError(
            f"the address should be HOST:PORT of the cluster's head, or auto; got {address}"
        )
    import ray

    try:
        if address != "auto":
            # Ray itself retries a dead address for minutes.
            _knock(address)
        with (
            environment({"RAY_USAGE_STATS_ENABLED": "0", **outliving_the_raylet()}),
            uninterrupted(),
        ):
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
    except ray.exceptions.AuthenticationError:
        raise InputError(
            f"the cluster at {address} wants its token. Set RAY_AUTH_MODE=token, and "
            "RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH."
        ) from None
    except (OSError, OverflowError, RuntimeError, ValueError) as error:
        if len(releases := re.findall(r"Ray: (\S+)\s+Python: (\S+)", str(error))) == 2:
            theirs, ours = (f"Ray {pair[0]} on Python {pair[1]}" for pair in releases)
            raise InputError(
                f"the cluster at {address} runs {theirs}, and this is {ours}. Both must be the "
                "same to the last digit, so install creditsim where the cluster's Ray is."
            ) from None
        raise InputError(f"cannot join the cluster at {address}: {error}") from None
    try:
        yield
    finally:
        ray.shutdown()
