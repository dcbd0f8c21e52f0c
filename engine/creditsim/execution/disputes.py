"""When a unit fails on one node of several: whether the unit is at fault, or that node.

The pool passes its answers through `Disputes.sift`, which holds a failure back as a dispute while
the unit is tried on other nodes. A node whose failures succeed there is set aside.
"""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from creditsim.execution.nodes import Node
from creditsim.execution.pool import Finished
from creditsim.execution.units import Job, Unit

IN_A_ROW = 3
"""This many failures of one model on a node, with no success between, put the node in doubt."""
MAX_NODES = 3
"""A failure is final once it has happened on this many nodes where its model has worked before."""
PATIENCE_SECONDS = 30.0
"""A dispute waits this long for a worker to come up on a node that has none yet."""


@dataclass
class _Dispute:
    failure: Finished
    since: float
    failed_on: list[Node] = field(default_factory=list)


class Disputes:
    def __init__(self, jobs: Mapping[str, Job]) -> None:
        self._jobs = jobs
        self._open: dict[Unit, _Dispute] = {}
        self._waiting: dict[Unit, _Dispute] = {}
        """These are the disputed units that no worker has now."""

    def __len__(self) -> int:
        return len(self._waiting)

    def sift(self, node: Node, finished: Finished) -> Finished:
        """Hold back the failures, and give the rest."""
        units, records = finished
        errors = records["error"]
        # The usual case, without a look at each unit: there may be thousands a second.
        if errors.null_count == len(units) and not (node.failures or self._open):
            node.proven.update(self._jobs[job].family for job in {unit.job for unit in units})
            return finished
        succeeded = errors.is_null()
        for row, (unit, is_done) in enumerate(zip(units, succeeded.to_pylist(), strict=True)):
            if is_done:
                self._succeeded(node, unit)
            else:
                self._failed(node, Finished([unit], records.slice(row, 1)))
        return Finished(
            [unit for unit in units if unit not in self._open], records.filter(succeeded)
        )

    def unit_for(self, node: Node) -> list[Unit]:
        """Take one disputed unit that this node should try. The list is empty if there is none."""
        for unit in self._waiting:
            if self._can_judge(node, unit):
                del self._waiting[unit]
                return [unit]
        return []

    def settled(self, living: Collection[Node]) -> Finished | None:
        """Give the failures that are final, because none of these nodes can tell us more."""
        final = []
        for unit, dispute in self._waiting.items():
            is_patient = time.monotonic() - dispute.since < PATIENCE_SECONDS
            family = self._jobs[unit.job].family
            witnesses = sum(family in node.proven for node in dispute.failed_on)
            can_go_on = witnesses < MAX_NODES and any(
                self._can_judge(node, unit) and (node.members or is_patient) for node in living
            )
            if not can_go_on:
                final.append(unit)
        records = [self._close(unit).failure.records for unit in final]
        return Finished(final, pa.concat_batches(records)) if final else None

    def forget(self, node: Node) -> Sequence[Unit]:
        """Drop the disputes over units that failed on this node, since that says nothing of them.

        It gives those of the units that must now be dealt afresh.
        """
        doubted = [unit for unit, dispute in self._open.items() if node in dispute.failed_on]
        waiting = [unit for unit in doubted if unit in self._waiting]
        for unit in doubted:
            self._close(unit)
        return waiting

    def _can_judge(self, node: Node, unit: Unit) -> bool:
        return (
            node.fault is None
            and node not in self._open[unit].failed_on
            and node.failures[self._jobs[unit.job].family] < IN_A_ROW
        )

    def _failed(self, node: Node, failure: Finished) -> None:
        [unit] = failure.units
        node.failures[self._jobs[unit.job].family] += 1
        dispute = self._open.setdefault(unit, _Dispute(failure, time.monotonic()))
        self._waiting[unit] = dispute
        dispute.failure = failure
        if node not in dispute.failed_on:
            dispute.failed_on.append(node)
            node.open_disputes += 1

    def _succeeded(self, node: Node, unit: Unit) -> None:
        family = self._jobs[unit.job].family
        node.proven.add(family)
        del node.failures[family], node.false_failures[family]
        if unit in self._open:
            dispute = self._close(unit)
            error = dispute.failure.records["error"][0].as_py()
            for other in set(dispute.failed_on) - {node}:
                other.false_failures[family] += 1
                if other.false_failures[family] >= IN_A_ROW:
                    other.fault = f"units fail there and succeed elsewhere ({error})"

    def _close(self, unit: Unit) -> _Dispute:
        self._waiting.pop(unit, None)
        dispute = self._open.pop(unit)
        for node in dispute.failed_on:
            node.open_disputes -= 1
        return dispute
