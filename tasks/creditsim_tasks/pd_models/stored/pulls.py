"""The hidden view of a walk that holds each period's pull on the metrics that the fits decide.

A pull is the product of two measures, which `fitting/pulls.py` takes of each unit. A *response*
says how far a period's outcomes would move the level and the spread of a model's PDs. A
*sensitivity* says how far a metric moves with those two. The intervals for the long run read this.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from creditsim.task import Measure
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.default_rate import learns_the_level
from creditsim_tasks.fitting.inference import FitId
from creditsim_tasks.fitting.pulls import responses, sensitivities
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import (
    CellKey,
    MeasuredPlaces,
    Place,
    fit_table,
    series_of,
)

_RESPONSES = "responses"
_SENSITIVITIES = "sensitivities:"

_Responses = Mapping[tuple[CellKey, str], Mapping[FitId, Floats]]


def pull_measures(run: PdRun, of_the_fit: Mapping[str, Measure]) -> dict[str, Measure]:
    """Take measures that have a column for each metric, and give those that the pulls need."""
    places = run.views.once(MeasuredPlaces)
    measures = {_RESPONSES: Measure(responses, where=places.give_pds)}
    for name, measure in of_the_fit.items():
        where = places.give_estimates & (True if measure.where is None else measure.where)
        # A measure's function is hashed with its arguments. `bare` lacks the mask `where`, which
        # would change that hash with every period that is added.
        bare = Measure(measure.function, measure.columns, is_paired=measure.is_paired)
        function = partial(sensitivities, bare)
        measures[_SENSITIVITIES + name] = Measure(function, None, where, measure.is_paired)
    return measures


def pulls_table(run: PdRun, of_the_fit: Mapping[str, Measure], baseline: str | None) -> pa.Table:
    """Give the pulls in the columns of the view `metrics`. Paired measures take `baseline`."""
    responses_by_model = _responses(run)
    rows = []
    for name, measure in of_the_fit.items():
        for cell, model, slopes in series_of(run.views.measured(_SENSITIVITIES + name)):
            models = [model, baseline] if measure.is_paired else [model]
            for fit_id, pulls in _pulls(responses_by_model, cell, models, list(slopes.values())):
                place = Place(cell, model, *fit_id).columns()
                for metric, pull in zip(measure.columns or (), pulls.tolist(), strict=True):
                    rows.append(place | {"metric": metric, "value": pull})
    return fit_table(run, rows, metric=str, value=float)


def _responses(run: PdRun) -> _Responses:
    """Give each model that learns from its training loans, with its response to each period."""
    by_model = {}
    for cell, model, by_fit in series_of(run.views.measured(_RESPONSES)):
        entry = run.spec.models[model] or {}
        learns_level = learns_the_level(entry, cell.balance)
        # A model that is a column of the file learns nothing, unless it is calibrated.
        if learns_level or "column" not in entry:
            row = 0 if learns_level else 1  # The second is for a balanced fit.
            by_model[cell, model] = {fit: both.reshape(2, 2)[row] for fit, both in by_fit.items()}
    return by_model


def _pulls(
    by_model: _Responses, cell: CellKey, models: Sequence[str | None], slopes: Sequence[Floats]
) -> Iterator[tuple[FitId, Floats]]:
    """Give the pulls that the fits of these models have on the first one's metrics."""
    # The axes are the period, the model, level or spread, and the metric.
    stacked = np.reshape(slopes, (len(slopes), len(models), 2, -1))
    # One period's slope at a threshold rests on the few loans beside it, so all are pooled.
    known = np.count_nonzero(~np.isnan(stacked), axis=0)
    pooled = np.nansum(stacked, axis=0) / known.clip(min=1)
    factors = [
        (by_model[cell, model], sensitivity)
        for model, sensitivity in zip(models, pooled, strict=True)
        if model is not None and (cell, model) in by_model
    ]
    for fit_id in factors[0][0] if factors else ():
        if all(fit_id in by_fit for by_fit, _ in factors):
            yield fit_id, np.sum([by_fit[fit_id] @ slope for by_fit, slope in factors], axis=0)
