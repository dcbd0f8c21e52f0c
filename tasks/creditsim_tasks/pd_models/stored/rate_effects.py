"""The view `rate_effects`. `fitting.default_rate` says what those are."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.default_rate import learns_the_level, loss_effects
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import Place
from creditsim_tasks.pd_models.stored.predictions import Predictions, stored_predictions

Effects = Mapping[str, float]
"""By metric."""


def pd_odds(run: PdRun, place: Place) -> float:
    """The factor by which one standard error raises the odds that this unit gives."""
    learns = learns_the_level(run.spec.models[place.model] or {}, place.cell.balance)
    return run.spec.scheme.odds_error(run) if learns else 1.0


class Shiftable(NamedTuple):
    """A unit, with how far one standard error raises the book's odds of default, and its own."""

    unit: Predictions
    odds: float
    pd_odds: float


def measured(
    run: PdRun, name: str, measure: Callable[[Shiftable], Any], *, with_scores: bool = False
) -> Iterator[tuple[Place, Any]]:
    """`views.each`, for every scored unit."""
    odds = run.spec.scheme.odds_error(run)
    # Places that share a unit have the same model and balancing.
    inputs = (
        (unit.places, Shiftable(unit.alone(), odds, pd_odds(run, unit.places[0])))
        for unit in stored_predictions(run, with_scores=with_scores)
    )
    for places, part in run.views.each(name, measure, inputs):
        yield from ((place, part) for place in places)


def unit_effects(run: PdRun) -> Iterator[tuple[Place, Effects]]:
    measure = partial(_effects, run.spec.all_thresholds)
    return measured(run, "rate_effects", measure, with_scores=True)


def _effects(thresholds: Sequence[float], given: Shiftable) -> Effects:
    unit, odds, own_odds = given
    if not unit.has_both_outcomes:
        return {}
    caught, false_alarms = metrics.flagged_counts(unit.defaults, unit.pd, unit.weights)
    higher, lower = (
        metrics.average_precision(caught * factor, false_alarms) for factor in (odds, 1 / odds)
    )
    effects = {"average_precision": (higher - lower) / 2}
    if not unit.is_score:
        effects |= loss_effects(unit.defaults, unit.pd, odds, unit.weights)
        if own_odds != 1:
            effects |= _threshold_effects(unit, thresholds, own_odds)
    return effects


def mean_effects(found: Iterable[tuple[Place, Effects]]) -> Iterator[dict[str, Any]]:
    """For each cell, model and metric, the mean over its replicates."""
    collected = defaultdict(list)
    for place, effects in found:
        for metric, effect in effects.items():
            if not math.isnan(effect):
                collected[place.cell, place.model, metric].append(effect)
    for (cell, model, metric), values in collected.items():
        effect = math.fsum(values) / len(values)
        yield {**cell._asdict(), "model": model, "metric": metric, "effect": effect}


def _threshold_effects(unit: Predictions, thresholds: Sequence[float], odds: float) -> Effects:
    shifted = (metrics.with_odds_times(unit.pd, factor) for factor in (odds, 1 / odds))
    return half_gap(
        *(metrics.rates_at(unit.defaults, pd, thresholds, unit.weights) for pd in shifted)
    )


def half_gap(higher: Effects, lower: Effects) -> Effects:
    return {name: (higher[name] - lower[name]) / 2 for name in higher}
