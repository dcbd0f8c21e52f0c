"""K and the claimed saving, which the fit decides, as a measure with a column for each metric."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from creditsim.task import Measure
from creditsim_tasks.fitting.predictions import ScoredUnit
from creditsim_tasks.pd_models.blocks.capital.metrics import CLAIMED_SAVINGS, capital_metric
from creditsim_tasks.pd_models.blocks.capital.one_unit import capital_measures
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import MeasuredPlaces

_KINDS = ("k", *CLAIMED_SAVINGS)


def capital_of_the_fit(run: PdRun, places: MeasuredPlaces) -> Measure:
    classes = run.spec.section(Capital).asset_class
    measure = capital_measures(run, places)["capital"]
    names = [capital_metric(kind, name) for kind in _KINDS for name in classes]
    return replace(measure, function=partial(_by_metric, measure.function, classes), columns=names)


def _by_metric(
    capital: Callable[..., Mapping[str, Any] | None],
    classes: Sequence[str],
    *units: ScoredUnit | None,
) -> dict[str, float]:
    found = capital(*units) or {}
    return {
        capital_metric(kind, name): value
        for kind in filter(found.__contains__, _KINDS)
        for name, value in zip(classes, found[kind], strict=True)
    }
