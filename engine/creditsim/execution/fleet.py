"""What the pool needs of the system that starts its workers, which is Ray outside tests."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from creditsim.execution.units import Unit
from creditsim.task.design import Device

Call = Hashable
"""Stands for an answer that a worker has yet to give."""


class Location(NamedTuple):
    """A started worker's first answer."""

    node: str
    host: str
    memory_kills: int
    gpu_problem: str | None = None
    """If there is one, the worker's GPU must not be used."""


class Cause(Enum):
    CRASH = auto()
    MEMORY = auto()
    LOST_NODE = auto()
    ENDED = auto()
    """It was ended on purpose. To a worker whose answer is awaited, we do that on a timeout."""
    ERROR = auto()
    """It raised an exception outside any unit's own code."""
    GPU = auto()
    """Its GPU failed, and only a new process can use it again."""


class WorkerDied(Exception):
    def __init__(self, cause: Cause, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


class FleetLost(Exception):
    """Ray itself has gone, with all its workers. No unit is to blame."""


class Fleet(Protocol):
    def start(self, device: Device, avoiding: Collection[str]) -> tuple[Any, Call]:
        """A worker on none of these nodes, and the call that gives its `Location` when up."""

    def send(
        self, worker: Any, units: Sequence[Unit], handovers: Mapping[str, str], may_measure: bool
    ) -> Call:
        """The call gives the units' records."""

    def share(self, function: Callable[[bytes], Any]) -> Any:
        """What stands for it in `send_calls`, so that it travels to each node only once."""

    def send_calls(self, worker: Any, function: Any, inputs: list[bytes]) -> Call:
        """The call gives the function's value for each input."""

    def wait(self, calls: list[Call], seconds: float) -> list[Call]:
        """Those that have ended, as soon as there is one. It raises `FleetLost`."""

    def answer(self, call: Call) -> Any:
        """It raises `WorkerDied` or `FleetLost`."""

    def end(self, worker: Any) -> None: ...

    def node_of(self, worker: Any) -> str | None:
        """For one that died before it could say."""

    def nodes(self, device: Device) -> Mapping[str, str]:
        """The host of each living node that has this device."""

    def room_on_gpus(self) -> Mapping[str, int]:
        """Give the number of workers that the GPUs of each living node can take."""

    def memory_kills(self, node: str) -> int | None:
        """The processes that its kernel has killed for lack of memory; `None` if it is silent."""

    def describe_need(self, device: Device) -> str:
        """What a worker needs, and what there is."""

    def renew(self, loss: FleetLost) -> None:
        """Start afresh, or raise `RunStopped`."""

    def peak_memory(self, workers: Sequence[Any]) -> int: ...
