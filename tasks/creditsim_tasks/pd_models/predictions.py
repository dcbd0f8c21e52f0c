"""The stored test-set PDs: their columns, their view, and reading them unit by unit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim.tables import typed_table
from creditsim.task import PLAIN_FIT
from creditsim_tasks.arrays import Flags
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.scoring import PD_COLUMNS
from creditsim_tasks.pd_models.spec import PdRun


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

    def columns(self) -> dict[str, Any]:
        return {**self.cell._asdict(), "model": self.model, "replicate": self.replicate}


class Predictions(NamedTuple):
    places: list[Place]
    """Several where studies share the unit."""
    loans: NDArray[np.int32]
    defaults: Flags
    pd: NDArray[np.float32]

    def each_loan_once(self) -> Predictions:
        """Without the copies that a bootstrap sample holds."""
        if (np.diff(self.loans) > 0).all():
            return self
        first = np.unique(self.loans, return_index=True)[1]
        return Predictions(self.places, self.loans[first], self.defaults[first], self.pd[first])


def cells_of(run: PdRun) -> dict[CellKey, dict[str, Any]]:
    """The rows of the view `cells`."""
    return {CellKey.of(cell): cell for cell in run.table("cells").to_pylist()}


def gives_estimates(run: PdRun, place: Place) -> bool:
    """False for the replicates beside a plain fit, which serve only for intervals."""
    cell = run.views.once(cells_of)[place.cell]
    return place.replicate == PLAIN_FIT or not cell.get("plain_fit")


def stored_predictions(run: PdRun, wanted: Callable[[Place], bool] = bool) -> Iterator[Predictions]:
    """The scored units of the plan, in no set order, with one file in memory at a time."""
    places = defaultdict(list)
    for row in run.table("plan").to_pylist():
        if wanted(place := Place(CellKey.of(row), row["model"], row["replicate"])):
            places[row["unit"]].append(place)
    for records in run.views.outputs(places, PD_COLUMNS.names):
        for at, unit in enumerate(records["unit"].to_pylist()):
            if records["pd"][at].is_valid:
                arrays: list[Any] = [
                    np.asarray(records[name][at].values) for name in PD_COLUMNS.names
                ]
                yield Predictions(places[unit], *arrays)


def threshold_rates(run: PdRun) -> Iterator[dict[str, Any]]:
    thresholds = run.spec.all_thresholds
    for unit in stored_predictions(run):
        for metric, value in metrics.rates_at(unit.defaults, unit.pd, thresholds).items():
            for place in unit.places:
                yield {**place.columns(), "metric": metric, "value": value}


def view_table(
    rows: Iterable[Mapping[str, Any]], *, by_replicate: bool, **columns: type
) -> pa.Table:
    """A sorted view of the study, the model, perhaps the replicate, the factors and `columns`."""
    replicate = {"replicate": int} if by_replicate else {}
    kinds = {"study": str, "model": str, **replicate, "rows": int, "features": int, "balance": str}
    return typed_table(rows, kinds | columns)
