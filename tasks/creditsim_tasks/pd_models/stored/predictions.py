"""Reading the stored PDs of the test loans on the driver, for what is not a measure of one unit."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from creditsim.tables import columns_where
from creditsim_tasks.arrays import Flags, Indices
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.fitting.predictions import Predictions, UnitReader
from creditsim_tasks.fitting.scoring import COMPARED, book_weights, stored_outputs
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import Place


def stored_predictions(
    run: PdRun, wanted: Callable[[Place], bool]
) -> Iterator[tuple[Place, Predictions]]:
    """Give the scored units in no set order, on the loans that all models are judged on."""
    places = defaultdict(list)
    for unit, place in run.views.once(_plan):
        if wanted(place):
            places[unit].append(place)
    reader = run.views.once(unit_reader)
    for unit, outputs in stored_outputs(run, places):
        # Places that share a unit have the same model, whatever its label.
        if predictions := reader.predictions(outputs, places[unit][0].model):
            yield from ((place, predictions) for place in places[unit])


def unit_reader(run: PdRun) -> UnitReader:
    scores = run.views.stored("_scores")
    return UnitReader(
        run.spec.inference.odds_error(run),
        run.views.once(book_weights),
        run.views.once(compared_flags),
        {} if scores is None else columns_where(scores),
        run.spec.scheme.needs_both_outcomes,
    )


def compared_flags(run: PdRun) -> Flags | None:
    """Say which loans the models are judged on, or give `None` for all."""
    loans = run.table("loans")
    return loans[COMPARED].to_numpy() if COMPARED in loans.column_names else None


def borrowers_of(run: PdRun) -> Indices | None:
    """Give the group of each of the book's loans, where the split keeps groups."""
    loans = run.table("loans")
    return loans[GROUP].to_numpy() if GROUP in loans.column_names else None


def _plan(run: PdRun) -> list[tuple[str, Place]]:
    rows = run.sql("from plan where replicate is not null").to_pylist()
    return [(row["unit"], Place.of(row)) for row in rows]
