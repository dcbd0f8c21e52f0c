"""When a worker dies: whether its unit is to blame, or the node's other workers.

A death adds to the blame of a unit that was sent alone, which is given up on once that reaches
`ATTEMPTS`. If memory ran out with other workers on the node, the node gets fewer workers instead.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from creditsim.execution.fleet import Cause, WorkerDied
from creditsim.execution.nodes import Member, Node
from creditsim.execution.units import Unit

ATTEMPTS = 3
# Losing a node is rarely the unit's doing, but a unit that does bring nodes down must end too.
_BLAME_FOR_A_LOST_NODE = 0.25
_SHRINKINGS_BEFORE_A_TRIAL_ALONE = 2
# Workers that die together have all died by the time that we hear of the first.
_TOGETHER_SECONDS = 10.0


class Verdict(NamedTuple):
    cause: str
    gives_up: bool


class Deaths:
    def __init__(self, timeout: float | None, memory_kills: Callable[[str], int | None]) -> None:
        self._timeout = timeout
        self._memory_kills = memory_kills
        self._blame: dict[str, float] = {}
        self._shrinkings: Counter[str] = Counter()
        self._shrunken: set[Node] = set()

    def needs_a_whole_node(self, units: Sequence[Unit]) -> bool:
        return len(units) == 1 and (
            self._shrinkings[units[0].key] >= _SHRINKINGS_BEFORE_A_TRIAL_ALONE
        )

    def has_struck(self, units: Sequence[Unit]) -> bool:
        """Say whether this is a single unit over which a worker has died."""
        return len(units) == 1 and (units[0].key in self._blame or units[0].key in self._shrinkings)

    def judge(self, member: Member, units: Sequence[Unit], death: WorkerDied) -> Verdict:
        """Find why a worker died, and whether to give up on its unit. This may shrink its node.

        Call it while the member still counts among its node's members.
        """
        node = member.node
        was_alone = len(node.members) == 1 and node.last_death_at <= member.since
        node.last_death_at = time.monotonic()
        cause = self._cause_of_crash(member) if death.cause is Cause.CRASH else death.cause
        if cause is Cause.LOST_NODE:
            return self._blamed(units, "the node was lost", _BLAME_FOR_A_LOST_NODE)
        if cause is Cause.ERROR:
            return self._blamed(units, f"the unit's result could not be stored ({death})")
        if cause is Cause.GPU:
            return self._blamed(units, f"the GPU failed ({death})")
        if cause is Cause.ENDED and self._timeout is not None:
            return self._blamed(units, f"the unit passed its timeout of {self._timeout:g} s")
        if cause in (Cause.CRASH, Cause.ENDED):
            return self._blamed(units, "the worker crashed, or was killed")
        if not (was_alone or self.needs_a_whole_node(units)):
            return self._crowded(member, units)
        verdict = self._blamed(units, "the unit ran out of memory, with no other worker beside it")
        if verdict.gives_up:
            for shrunken in self._shrunken:
                shrunken.undo_shrinking_for(units[0])
        return verdict

    def _cause_of_crash(self, member: Member) -> Cause:
        """Tell a true crash from a kill for lack of memory, and from the loss of the node.

        To Ray, a kill by the operating system looks like any crash. So does the loss of the node,
        until Ray has noticed that.
        """
        node = member.node

        def struck_this_worker(moment: float) -> bool:
            return moment > max(member.since, time.monotonic() - _TOGETHER_SECONDS)

        if struck_this_worker(node.silent_at):
            return Cause.LOST_NODE
        kills = self._memory_kills(node.id)
        if kills is None:
            node.silent_at = time.monotonic()
            return Cause.LOST_NODE
        if kills > node.memory_kills:
            node.memory_kills = kills
            node.last_kill_at = time.monotonic()
        return Cause.MEMORY if struck_this_worker(node.last_kill_at) else Cause.CRASH

    def _crowded(self, member: Member, units: Sequence[Unit]) -> Verdict:
        """Lower the limit on workers of a node that ran out of memory, and blame no unit."""
        node = member.node
        crowd = len(node.members)
        # Workers that die together are one sign, not several.
        if member.since < node.shrunk_at:
            return Verdict("another worker ran out of memory", gives_up=False)
        node.shrink(crowd, units)
        self._shrunken.add(node)
        self._shrinkings.update(unit.key for unit in units)
        cause = f"memory ran out, so the workers there go from {crowd} to {node.max_workers:g}"
        return Verdict(cause, gives_up=False)

    def _blamed(self, units: Sequence[Unit], cause: str, blame: float = 1.0) -> Verdict:
        """Blame a single unit for a death. Several are not blamed yet: each is then sent alone."""
        if len(units) > 1:
            return Verdict(cause, gives_up=False)
        key = units[0].key
        self._blame[key] = self._blame.get(key, 0.0) + blame
        return Verdict(cause, gives_up=self._blame[key] >= ATTEMPTS)
