"""What the worker pool knows of each node and of each worker that is up.

A node's limit on workers falls when it runs out of memory, and is 0 once it is found faulty. A
dispute is a failed unit that is being tried on other nodes.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from creditsim.execution.fleet import Call
from creditsim.execution.units import Unit
from creditsim.task.design import Device

REGROWTH_SECONDS = 600.0
"""A shrunken node regains a worker this often, since another program may have been the cause."""


class _Shrinking(NamedTuple):
    workers: int
    at: float
    units: frozenset[str]
    """These are the keys of the units whose worker ran out of memory."""


@dataclass(eq=False)
class Node:
    id: str
    host: str
    memory_kills: int = 0
    members: "set[Member]" = field(default_factory=set)
    fault: str | None = None
    """This says why the node has been set aside, if it has."""
    is_reserved: bool = False
    """A reserved node runs one unit only, to see whether that fits in memory alone."""
    failed_starts: int = 0
    last_death_at: float = -math.inf
    last_kill_at: float = -math.inf
    """This is when we last saw `memory_kills` rise."""
    silent_at: float = -math.inf
    """This is when the node last failed to answer a question."""
    proven: set[str] = field(default_factory=set)
    """These families of jobs have succeeded here."""
    failures: Counter[str] = field(default_factory=Counter)
    """This counts each family's failures since its last success here."""
    false_failures: Counter[str] = field(default_factory=Counter)
    """This counts those of the failures whose unit then succeeded elsewhere."""
    open_disputes: int = 0
    _shrinkings: list[_Shrinking] = field(default_factory=list)

    @property
    def max_workers(self) -> float:
        if self.fault is not None:
            return 0
        if self.is_reserved:
            return 1
        now = time.monotonic()
        limits = (
            shrinking.workers + (now - shrinking.at) // REGROWTH_SECONDS
            for shrinking in self._shrinkings
        )
        return min(limits, default=math.inf)

    @property
    def shrunk_at(self) -> float:
        return self._shrinkings[-1].at if self._shrinkings else -math.inf

    def shrink(self, crowd: int, units: Sequence[Unit]) -> None:
        """Allow a quarter fewer workers than `crowd`, which finds the limit in a few steps."""
        keys = frozenset(unit.key for unit in units)
        self._shrinkings.append(_Shrinking(max(1, crowd * 3 // 4), time.monotonic(), keys))

    def undo_shrinking_for(self, unit: Unit) -> None:
        """Forget the limits set for a unit that does not fit even alone, so was not crowded."""
        self._shrinkings = [
            shrinking for shrinking in self._shrinkings if unit.key not in shrinking.units
        ]


@dataclass(eq=False)
class Member:
    """A member is a worker that is up."""

    worker: Any
    device: Device
    node: Node
    since: float
    """This is when its current call began, or its last one ended."""
    calls: deque[tuple[Call, list[Unit]]] = field(default_factory=deque)
    is_overdue: bool = False
    """Its units have been given out again. It gets no more until it has answered."""
    is_waited_for: bool = False
    """The user has been told that it is late."""
