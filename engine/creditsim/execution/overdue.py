"""Giving the units of a frozen or slow worker to another worker too.

The pool asks about each busy worker as it goes. A unit is a pure function of its key, so the first
answer is stored and any later one is dropped.
"""

import time
from collections import Counter

import pyarrow as pa

from creditsim.execution.nodes import Member
from creditsim.execution.pool import Finished
from creditsim.execution.timings import Timings
from creditsim.execution.units import Unit

MIN_SECONDS = 60.0
TIMES_EXPECTED = 4.0
MAX_COPIES = 2
"""Copies are limited, so that a unit which is merely long cannot take every worker."""


class Overdue:
    def __init__(self) -> None:
        self._copies: Counter[Unit] = Counter()
        self._answered: set[Unit] = set()

    @staticmethod
    def is_late(member: Member, timings: Timings) -> bool:
        spent = time.monotonic() - member.since
        if not member.calls or spent < MIN_SECONDS:
            return False
        _, running = member.calls[0]
        return spent > TIMES_EXPECTED * sum(timings.expected(unit.job) for unit in running)

    def copy(self, member: Member) -> list[Unit]:
        """Give a member's units for others to compute, or none if they were copied too often."""
        units = [unit for _, batch in member.calls for unit in batch]
        if any(self._copies[unit] >= MAX_COPIES for unit in units):
            return []
        self._copies.update(units)
        return units

    def first_answers(self, finished: Finished) -> Finished:
        """Leave out the units that already have a record from another copy."""
        if not self._copies:
            return finished
        is_first = [unit not in self._answered for unit in finished.units]
        self._answered.update(unit for unit in finished.units if unit in self._copies)
        return finished.only(pa.array(is_first, pa.bool_()))
