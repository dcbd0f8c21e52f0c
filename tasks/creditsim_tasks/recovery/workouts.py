"""Defaulted loans and their cash flows, in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.loans import hash_arrays
from creditsim_tasks.recovery.months import Dates, Months

ENDINGS = ("cure", "foreclosure", "refinancing", "other")
ALL = "all"
"""The segment of loans that have none."""


class Flows(NamedTuple):
    loan: NDArray[np.int32]
    month: Months
    amount: Floats


@dataclass(frozen=True)
class Workouts:
    segments: Sequence[str]
    as_of: np.datetime64
    segment: NDArray[np.int32]
    default_date: Dates
    close_date: Dates
    """NaT while open."""
    ead: Floats
    discount_rate: Floats
    ending: NDArray[np.int8]
    """A position in `ENDINGS`, or −1."""
    flows: Flows
    notes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.ead)

    @property
    def is_open(self) -> Flags:
        return np.isnat(self.close_date)

    def take(self, kept: Flags) -> Self:
        loans: dict[str, Any] = {name: values[kept] for name, values in self._by_loan().items()}
        own, renumbered = kept[self.flows.loan], (kept.cumsum() - 1).astype(np.int32)
        flows = Flows(
            renumbered[self.flows.loan[own]], self.flows.month[own], self.flows.amount[own]
        )
        return replace(self, flows=flows, **loans)

    def content_hash(self) -> str:
        names = np.frombuffer("\0".join([str(self.as_of), *self.segments]).encode(), np.uint8)
        return hash_arrays(names, *self._by_loan().values(), *self.flows)

    def describe(self) -> str:
        return (
            f"{len(self):,} defaulted loans ({self.is_open.sum():,} still open) and "
            f"{len(self.flows.loan):,} cash flows, as of {self.as_of}"
        )

    def _by_loan(self) -> dict[str, NDArray[Any]]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
