"""Where a unit stands in the plan, and the columns that say so in a view.

A *place* is a unit's cell, model, replicate and any period. A *series* is all the places of one
model in one cell. The views find their units by these, and start their tables with them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.tables import typed_table
from creditsim.task import PERIOD, PLAIN_FIT, Measured
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.fitting.default_rate import learns_the_level
from creditsim_tasks.fitting.inference import FitId
from creditsim_tasks.fitting.measured import by_series, each_series, scored_places
from creditsim_tasks.fitting.predictions import Label
from creditsim_tasks.pd_models.spec import PdRun

_FACTORS = {"rows": int, "features": int, "balance": str}
REPLICATE_COLUMNS = {"study": str, "model": str, "replicate": int, **_FACTORS}


class CellKey(NamedTuple):
    """This names a cell by its study and the levels of its factors."""

    study: str
    rows: int
    features: int
    balance: str

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> CellKey:
        return cls(*(row[name] for name in cls._fields))


def fullest(cells: Iterable[CellKey]) -> CellKey:
    """Give the cell with the most rows and then features, preferring those with no balancing."""
    return max(cells, key=lambda cell: (cell.balance == "none", cell.rows, cell.features))


def describe(cell: CellKey) -> str:
    balance = "" if cell.balance == "none" else f", balanced by {cell.balance}"
    features = f", {cell.features:,} features" if cell.features else ""
    return f"{cell.study}: {cell.rows:,} loans{features}{balance}"


class Place(NamedTuple):
    """This says where a unit stands in the plan. One unit may stand in several places."""

    cell: CellKey
    model: str
    replicate: int
    period: Label = None

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Place:
        return cls(CellKey.of(row), row["model"], row["replicate"], row.get(PERIOD))

    @property
    def fit_id(self) -> FitId:
        return FitId(self.replicate, self.period)

    def columns(self) -> dict[str, Any]:
        period = {} if self.period is None else {PERIOD: self.period}
        return {**self.cell._asdict(), "model": self.model, "replicate": self.replicate, **period}


def cells_of(run: PdRun) -> dict[CellKey, dict[str, Any]]:
    """Give the rows of the view `cells`, by their keys."""
    return {CellKey.of(cell): cell for cell in run.table("cells").to_pylist()}


def gives_estimates(run: PdRun, cell: CellKey, replicates: Indices | int) -> Flags:
    """Mark the replicates that count in estimates: the plain fit if there is one, or else all."""
    has_plain_fit = run.views.once(cells_of)[cell].get("plain_fit")
    return np.asarray((replicates == PLAIN_FIT) | (not has_plain_fit))


def pd_odds(run: PdRun, cell: CellKey, model: str) -> float:
    """Give the factor by which one standard error in the default rate raises this model's odds."""
    learns = learns_the_level(run.spec.models[model] or {}, cell.balance)
    return run.spec.inference.odds_error(run) if learns else 1.0


class MeasuredPlaces:
    """These are the places of the units that predict, with masks to choose those to measure."""

    def __init__(self, run: PdRun) -> None:
        spec = run.spec
        table = scored_places(run, fit_columns(run))
        odds = by_series(table, lambda place: pd_odds(run, CellKey.of(place), place["model"]))
        self.table = table.append_column("pd_odds", pa.array(odds))
        self.give_pds: Flags = by_series(table, lambda place: spec.gives_pds(place["model"]))
        replicates = table["replicate"].to_numpy()
        self.give_estimates: Flags = np.empty(len(table), dtype=bool)
        for first, rows in each_series(table):
            self.give_estimates[rows] = gives_estimates(run, CellKey.of(first), replicates[rows])

    def rows_of_model(self, model: str) -> Indices:
        """Give each place the row of this model in the same cell, replicate and period."""
        series = list(each_series(self.table))
        starts = {
            CellKey.of(place): rows.start for place, rows in series if place["model"] == model
        }
        # All the series of a cell are equally long, and in the same order.
        sizes = [(CellKey.of(place), rows.stop - rows.start) for place, rows in series]
        return np.concatenate([starts[cell] + np.arange(size) for cell, size in sizes])


def series_of(measured: Measured) -> Iterator[tuple[CellKey, str, dict[FitId, Floats]]]:
    """Give each cell and model with the flat values of each of its fits, in their order."""
    places = measured.places
    periods = places[PERIOD].to_pylist() if PERIOD in places.column_names else repeat(None)
    fit_ids = list(map(FitId, places["replicate"].to_pylist(), periods))
    for first, rows in each_series(places):
        values = np.asarray(measured.values[rows].flatten()).reshape(rows.stop - rows.start, -1)
        yield CellKey.of(first), first["model"], dict(zip(fit_ids[rows], values, strict=True))


def view_table(rows: Iterable[Mapping[str, Any]], **columns: type) -> pa.Table:
    """Build a sorted view that has the study, the model, the factors and then `columns`."""
    return typed_table(rows, {"study": str, "model": str, **_FACTORS, **columns})


def period_table(run: PdRun, rows: Iterable[Mapping[str, Any]], **columns: type) -> pa.Table:
    """Build a `view_table` that also has the period, in a run with periods."""
    return view_table(rows, **run.spec.scheme.period_column, **columns)


def fit_columns(run: PdRun) -> dict[str, type]:
    """Give the columns that say which fit a row belongs to."""
    return {**REPLICATE_COLUMNS, **run.spec.scheme.period_column}


def fit_table(run: PdRun, rows: Iterable[Mapping[str, Any]], **columns: type) -> pa.Table:
    """Build a sorted view that has `fit_columns` and then `columns`."""
    return typed_table(rows, fit_columns(run) | columns)
