"""The first replicates of a cell side by side, for the intervals that come from the loans.

A loan that several replicates tested shows how much of a metric's variance is the book's luck,
which more replicates would not remove. `retested` reads the PDs from which the influences are
taken. The last two functions write and read the hidden view that keeps their covariances.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.task import Interval
from creditsim_tasks.data.sampling import by_group
from creditsim_tasks.fitting.default_rate import learns_the_level
from creditsim_tasks.fitting.influence import Learns, TestedLoans
from creditsim_tasks.fitting.model import kind_of
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.fitting.retests import Covariances, Retests, Strata, VarianceParts
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, cells_of, view_table
from creditsim_tasks.pd_models.stored.predictions import (
    borrowers_of,
    compared_flags,
    stored_predictions,
)

COVARIANCES = "_covariances"
"""This hidden view keeps the covariances of the loans' influences."""


def retested(run: PdRun, cell: CellKey) -> tuple[Retests, dict[str, TestedLoans]] | None:
    """Give each model's tests in a cell, or `None` if too few loans were tested twice."""
    wanted = run.spec.inference.replicates_to_read(run.views.once(cells_of)[cell])
    if not wanted or (strata := run.views.once(_strata)) is None:
        return None
    units: dict[str, dict[int, Predictions]] = defaultdict(dict)
    for place, unit in stored_predictions(
        run, lambda place: place.cell == cell and 0 <= place.replicate < wanted
    ):
        kept = unit.take(strata.stands_for[unit.loans] > 0)
        if kept.has_both_outcomes:
            units[place.model][place.replicate] = kept
    # Only the replicates that all the models share are used, so leave out a model that lacks many.
    most = max(map(len, units.values()), default=0)
    models = [model for model in run.spec.models if len(units[model]) > 0.8 * most]
    shared = [number for number in range(wanted) if all(number in units[model] for model in models)]
    if not (models and shared):
        return None
    tested = {}
    for model in models:
        replicates = [units[model][number] for number in shared]
        tested[model] = _joined(replicates, strata, _learns(run, cell, model))
    retests = Retests(strata, tested[models[0]].loans, tested[models[0]].bounds)
    return (retests, tested) if any(map(retests.suffice_for, Interval)) else None


def _strata(run: PdRun) -> Strata | None:
    """Divide the borrowers by whether they have a default. A large book is also sampled."""
    loans = run.table("loans")
    borrowers = borrowers_of(run)
    if run.spec.scheme.group and borrowers is None:
        return None  # An old folder, which did not store them.
    groups = np.arange(len(loans)) if borrowers is None else borrowers
    compared = run.views.once(compared_flags)
    is_judged = np.ones(len(loans), dtype=bool) if compared is None else compared
    return Strata(*by_group(loans["defaulted"].to_numpy() & is_judged, groups), is_judged)


def _joined(units: list[Predictions], strata: Strata, learns: Learns) -> TestedLoans:
    """Put one model's replicates end to end."""
    tests = Predictions.joined(units)
    loans = tests.loans.astype(np.intp)
    stands_for = strata.stands_for[loans]
    weights = stands_for if tests.weights is None else stands_for * tests.weights
    bounds = np.cumsum([0, *(len(unit.loans) for unit in units)]).tolist()
    return TestedLoans(
        loans, tests.defaults, tests.pd, stands_for, weights, bounds, learns, tests.is_score
    )


def _learns(run: PdRun, cell: CellKey, model: str) -> Learns:
    """Say what a model's PDs take from the outcomes of its training loans."""
    entry = run.spec.models[model] or {}
    if learns_the_level(entry, cell.balance):
        is_rigid = kind_of(model, entry).is_linear and entry.get("calibrate") != "isotonic"
        return Learns.LEVEL_AND_SPREAD if is_rigid else Learns.LOCAL_RATES
    return Learns.NOTHING if "column" in entry else Learns.SPREAD


def covariances_table(covariances: Mapping[tuple[CellKey, str], Covariances]) -> pa.Table:
    def rows() -> Iterator[dict[str, Any]]:
        for (cell, metric), (models, matrices) in covariances.items():
            for first, second in np.ndindex(len(models), len(models)):
                pair = {"model": models[first], "metric": metric, "other": models[second]}
                parts = dict(zip(VarianceParts._fields, matrices[:, first, second], strict=True))
                yield cell._asdict() | pair | parts

    parts = dict.fromkeys(VarianceParts._fields, float)
    return view_table(rows(), metric=str, other=str, **parts)


def stored_covariances(run: PdRun) -> dict[tuple[CellKey, str], Covariances]:
    rows = defaultdict(list)
    for row in run.sql(f"from {COVARIANCES} order by model, other").to_pylist():
        rows[CellKey.of(row), row["metric"]].append(row)
    covariances = {}
    for key, pairs in rows.items():
        models = list(dict.fromkeys(row["model"] for row in pairs))
        values = np.array(
            [[row[part] for row in pairs] for part in VarianceParts._fields], dtype=float
        )
        if np.isfinite(values).all():
            covariances[key] = Covariances(models, values.reshape(-1, len(models), len(models)))
    return covariances
