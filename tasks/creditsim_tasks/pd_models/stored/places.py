"""Where a unit stands in the plan, and the columns that say so in a view."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from creditsim.tables import typed_table
from creditsim.task import PERIOD, PLAIN_FIT
from creditsim_tasks.fitting.schemes import Turn
from creditsim_tasks.pd_models.spec import PdRun

REPLICATE_COLUMNS = {
    "study": str,
    "model": str,
    "replicate": int,
    "rows": int,
    "features": int,
    "balance": str,
}


class CellKey(NamedTuple):
    study: str
    rows: int
    features: int
    balance: str

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> CellKey:
        return cls(*(row[name] for name in cls._fields))


def fullest(cells: Iterable[CellKey]) -> CellKey:
    return max(cells, key=lambda cell: (cell.balance == "none", cell.rows, cell.features))


def describe(cell: CellKey) -> str:
    balance = "" if cell.balance == "none" else f", balanced by {cell.balance}"
    return f"{cell.study}: {cell.rows:,} loans, {cell.features:,} features{balance}"


class Place(NamedTuple):
    """Where a unit stands in the plan."""

    cell: CellKey
    model: str
    replicate: int
    period: int | str | None = None

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Place:
        return cls(CellKey.of(row), row["model"], row["replicate"], row.get(PERIOD))

    @property
    def turn(self) -> Turn:
        return Turn(self.replicate, self.period)

    def columns(self) -> dict[str, Any]:
        period = {} if self.period is None else {PERIOD: self.period}
        return {**self.cell._asdict(), "model": self.model, "replicate": self.replicate, **period}


def cells_of(run: PdRun) -> dict[CellKey, dict[str, Any]]:
    """The rows of the view `cells`."""
    return {CellKey.of(cell): cell for cell in run.table("cells").to_pylist()}


def gives_estimates(run: PdRun, place: Place) -> bool:
    """False for the replicates beside a plain fit, which serve only for intervals."""
    cell = run.views.once(cells_of)[place.cell]
    return place.replicate == PLAIN_FIT or not cell.get("plain_fit")


def view_table(
    rows: Iterable[Mapping[str, Any]], *, by_replicate: bool, **columns: type
) -> pa.Table:
    """A sorted view of the study, the model, perhaps the replicate, the factors and `columns`."""
    kinds = {
        name: kind
        for name, kind in REPLICATE_COLUMNS.items()
        if by_replicate or name != "replicate"
    }
    return typed_table(rows, kinds | columns)


def fit_columns(run: PdRun) -> dict[str, type]:
    """Those that say which fit a row is of."""
    return {**REPLICATE_COLUMNS, **run.spec.scheme.period_column}


def fit_table(run: PdRun, rows: Iterable[Mapping[str, Any]], **columns: type) -> pa.Table:
    """A sorted view with rows for each fit."""
    return typed_table(rows, fit_columns(run) | columns)
