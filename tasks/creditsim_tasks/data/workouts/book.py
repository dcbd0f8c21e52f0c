"""Defaulted loans and their cash flows in memory, as `WorkoutSource.load` gives them.

Each array of `Workouts` has an entry for each loan, and each of `Flows` one for each cash flow. A
flow has its loan's position, and its month since that loan's default. The data end on `as_of`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim_tasks.arrays import Dates, Flags, Floats, Indices
from creditsim_tasks.data.loans import hash_arrays
from creditsim_tasks.data.workouts.months import NO_DATE, Months, month_of, months_completed

ENDINGS = ("cure", "foreclosure", "refinancing", "other")
ALL = "all"
"""Loans that have no segment are put in this one."""


class Flows(NamedTuple):
    loan: NDArray[np.int32]
    month: Months
    amount: Floats

    def where(self, kept: Flags) -> "Flows":
        rows = np.flatnonzero(kept)
        return Flows(self.loan[rows], self.month[rows], self.amount[rows])


@dataclass(frozen=True)
class Workouts:
    segments: Sequence[str]
    as_of: np.datetime64
    segment: NDArray[np.int32]
    default_date: Dates
    close_date: Dates
    """NaT while the case is open."""
    ead: Floats
    discount_rate: Floats
    ending: NDArray[np.int8]
    """A position in `ENDINGS`, or −1 if the ending is not known."""
    flows: Flows
    notes: Sequence[str] = ()
    ids: pa.ChunkedArray | None = None
    """The identifiers are text. They decide no result, so they are not part of the hash."""

    def __len__(self) -> int:
        return len(self.ead)

    @property
    def is_open(self) -> Flags:
        return np.isnat(self.close_date)

    def take(self, kept: Flags) -> Self:
        loans: dict[str, Any] = {name: values[kept] for name, values in self._by_loan().items()}
        kept_flows = self.flows.where(kept[self.flows.loan])
        renumbered = (kept.cumsum() - 1).astype(np.int32)
        flows = kept_flows._replace(loan=renumbered[kept_flows.loan])
        ids = None if self.ids is None else self.ids.filter(kept)
        return replace(self, flows=flows, ids=ids, **loans)

    def known_on(self, day: np.datetime64) -> Self:
        """Give the workouts as the files would have stood then, to each loan's last whole month."""
        known = self.take(self.default_date <= day)
        opened = known.default_date
        age = months_completed(opened, day)
        closing = month_of(opened, np.where(known.is_open, opened, known.close_date))
        is_closed = ~known.is_open & (closing <= age)
        seen = known.flows.month <= age[known.flows.loan]
        return replace(
            known,
            as_of=day,
            close_date=np.where(is_closed, known.close_date, NO_DATE),
            ending=np.where(is_closed, known.ending, -1).astype(np.int8),
            flows=known.flows.where(seen),
        )

    def ids_of(self, rows: Indices) -> pa.Array:
        """Give these rows' identifiers as text. Synthetic loans are numbered from 0."""
        ids = pa.array(rows) if self.ids is None else self.ids.take(rows).combine_chunks()
        return ids.cast(pa.string())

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
