"""What the worker pool needs of the system that runs its workers. `RayFleet` gives it."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from creditsim.execution.units import Unit
from creditsim.task.design import Device

Call = Hashable
"""A call stands for an answer that a worker has yet to give."""


class Location(NamedTuple):
    """This is a started worker's first answer, which says where it runs."""

    node: str
    host: str
    memory_kills: int
    gpu_problem: str | None = None
    """This says why the worker's GPU must not be used, if there is a reason."""


class Cause(Enum):
    CRASH = auto()
    MEMORY = auto()
    LOST_NODE = auto()
    ENDED = auto()
    """The worker was ended on purpose. While its answer is awaited, that means a timeout."""
    ERROR = auto()
    """The worker raised an exception outside any unit's own code."""
    GPU = auto()
    """The worker's GPU failed, and only a new process can use it again."""


class WorkerDied(Exception):
    def __init__(self, cause: Cause, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


class FleetLost(Exception):
    """Ray itself has gone, with all its workers. No unit is to blame."""


class Fleet(Protocol):
    """Starting or sending gives a `Call` at once. `wait` and `answer` collect its result."""

    def start(self, device: Device, avoiding: Collection[str]) -> tuple[Any, Call]:
        """Start a worker on none of these nodes. Give it, and the call for its `Location`."""

    def send(
        self, worker: Any, units: Sequence[Unit], handovers: Mapping[str, str], may_measure: bool
    ) -> Call:
        """Send units to a worker, and give the call that answers with their records."""

    def share(self, function: Callable[[bytes], Any]) -> Any:
        """Give a handle to the function for `send_calls`, so that it goes to a node only once."""

    def send_calls(self, worker: Any, function: Any, inputs: list[bytes]) -> Call:
        """Send inputs to a worker, and give the call that answers with the function's values."""

    def wait(self, calls: list[Call], seconds: float) -> list[Call]:
        """Give the calls that have ended, as soon as there is one. It may raise `FleetLost`."""

    def answer(self, call: Call) -> Any:
        """Give a call's answer, or raise `WorkerDied` or `FleetLost`."""

    def end(self, worker: Any) -> None: ...

    def node_of(self, worker: Any) -> str | None:
        """Find the node of a worker that died before it could say where it was."""

    def nodes(self, device: Device) -> Mapping[str, str]:
        """Give the host of each living node that has this device, by the node's id."""

    def room_on_gpus(self) -> Mapping[str, int]:
        """Give the number of workers that the GPUs of each living node can take."""

    def memory_kills(self, node: str) -> int | None:
        """Count the processes killed on a node for lack of memory; `None` if it is silent."""

    def describe_need(self, device: Device) -> str:
        """Tell the user what a worker needs, and what the cluster has."""

    def renew(self, loss: FleetLost) -> None:
        """Start afresh, or raise `RunStopped`."""

    def peak_memory(self, workers: Sequence[Any]) -> int: ...
