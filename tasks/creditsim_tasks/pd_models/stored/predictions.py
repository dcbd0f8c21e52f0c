"""The stored test-set PDs: their columns, their view, and reading them unit by unit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from creditsim.tables import columns_where, typed_table
from creditsim.task import PLAIN_FIT
from creditsim_tasks.arrays import Flags, Indices, PDs, Weights
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.scoring import COMPARED, book_weights, stored_loans
from creditsim_tasks.fitting.uncertainty import compared_loans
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

    def columns(self) -> dict[str, Any]:
        return {**self.cell._asdict(), "model": self.model, "replicate": self.replicate}


class Predictions(NamedTuple):
    places: list[Place]
    """Several where studies share the unit."""
    loans: NDArray[np.int32]
    defaults: Flags
    pd: PDs
    weights: Weights = None
    is_score: bool = False
    """Then `pd` only ranks the loans, the riskiest highest."""

    def take(self, rows: Flags | Indices) -> Predictions:
        """A copy, which keeps no result file in memory."""
        weights = None if self.weights is None else self.weights[rows]
        return self._replace(
            loans=self.loans[rows], defaults=self.defaults[rows], pd=self.pd[rows], weights=weights
        )

    def each_loan_once(self) -> Predictions:
        """Without the copies that a bootstrap sample holds."""
        if (np.diff(self.loans) > 0).all():
            return self
        return self.take(np.unique(self.loans, return_index=True)[1])

    def with_more_defaults(self, odds: float, pd_odds: float) -> Predictions:
        """As if the odds of default were `odds` times as high, and the model's `pd_odds` times."""
        weights = np.where(self.defaults, odds, 1.0) * (1 if self.weights is None else self.weights)
        is_moved = pd_odds != 1 and not self.is_score
        return self._replace(
            pd=metrics.with_odds_times(self.pd, pd_odds) if is_moved else self.pd, weights=weights
        )


def cells_of(run: PdRun) -> dict[CellKey, dict[str, Any]]:
    """The rows of the view `cells`."""
    return {CellKey.of(cell): cell for cell in run.table("cells").to_pylist()}


def gives_estimates(run: PdRun, place: Place) -> bool:
    """False for the replicates beside a plain fit, which serve only for intervals."""
    cell = run.views.once(cells_of)[place.cell]
    return place.replicate == PLAIN_FIT or not cell.get("plain_fit")


def stored_predictions(
    run: PdRun, wanted: Callable[[Place], bool] = bool, *, with_scores: bool = False
) -> Iterator[Predictions]:
    """The scored units of the plan, in no set order, on the loans that all models are judged on."""
    places = defaultdict(list)
    for row in run.table("plan").to_pylist():
        place = Place(CellKey.of(row), row["model"], row["replicate"])
        if wanted(place) and (with_scores or run.spec.gives_pds(place.model)):
            places[row["unit"]].append(place)
    weights = run.views.once(book_weights)
    compared = run.views.once(compared_flags)
    for unit, loans, defaults, pd in stored_loans(run, places):
        own = places[unit]
        values = run.views.once(_scores)[own[0].model][loans] if pd is None else pd
        found = Predictions(
            own, loans, defaults, values, None if weights is None else weights[loans], pd is None
        )
        if compared is not None:
            found = found.take(compared[loans])
        if found.defaults.any() and not found.defaults.all():
            yield found


def compared_flags(run: PdRun) -> Flags | None:
    """Which loans the models are judged on; `None` for all."""
    loans = run.table("loans")
    return loans[COMPARED].to_numpy() if COMPARED in loans.column_names else None


def judged_loans(run: PdRun) -> pa.Table:
    """The rows of the view `loans` that can be tested: out of time, only the later ones."""
    loans = compared_loans(run)
    if run.spec.split.date is None:
        return loans
    tested = run.sql("select distinct unnest(loan) from _records semi join plan using (unit)")
    return loans.filter(pc.is_in(loans["loan"], tested[0].combine_chunks()))


def _scores(run: PdRun) -> dict[str, PDs]:
    return columns_where(run.sql("from _scores"))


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
