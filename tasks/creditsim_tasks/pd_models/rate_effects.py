"""The view `rate_effects`. `fitting.uncertainty` says what those are."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from creditsim_tasks.arrays import Flags, PDs
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.uncertainty import learns_the_level, loss_effects, odds_error
from creditsim_tasks.pd_models.predictions import Place, stored_predictions
from creditsim_tasks.pd_models.spec import PdRun


def pd_odds(run: PdRun, place: Place) -> float:
    """The factor by which one standard error raises the odds that this unit gives."""
    learns = learns_the_level(run.spec.models[place.model] or {}, place.cell.balance)
    return run.views.once(odds_error) if learns else 1.0


def unit_effects(run: PdRun) -> Iterator[tuple[Place, Mapping[str, float]]]:
    odds = run.views.once(odds_error)
    thresholds = run.spec.all_thresholds
    for unit in stored_predictions(run):
        caught, false_alarms = metrics.flagged_counts(unit.defaults, unit.pd)
        higher, lower = (
            metrics.average_precision(caught * factor, false_alarms) for factor in (odds, 1 / odds)
        )
        effects = loss_effects(unit.defaults, unit.pd, odds)
        effects["average_precision"] = (higher - lower) / 2
        on_rates = _threshold_effects(unit.defaults, unit.pd, thresholds, odds)
        for place in unit.places:
            yield place, effects if pd_odds(run, place) == 1 else effects | on_rates


def mean_effects(found: Iterable[tuple[Place, Mapping[str, float]]]) -> Iterator[dict[str, Any]]:
    """For each cell, model and metric, the mean over its replicates."""
    collected = defaultdict(list)
    for place, effects in found:
        for metric, effect in effects.items():
            if not math.isnan(effect):
                collected[place.cell, place.model, metric].append(effect)
    for (cell, model, metric), values in collected.items():
        effect = math.fsum(values) / len(values)
        yield {**cell._asdict(), "model": model, "metric": metric, "effect": effect}


def _threshold_effects(
    defaults: Flags, pd: PDs, thresholds: Sequence[float], odds: float
) -> dict[str, float]:
    higher, lower = (
        metrics.rates_at(defaults, metrics.with_odds_times(pd, factor), thresholds)
        for factor in (odds, 1 / odds)
    )
    return {name: (higher[name] - lower[name]) / 2 for name in higher}
