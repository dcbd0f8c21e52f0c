"""What the chance in a book's own default rate does to each metric.

Stratified partitions all have the book's default rate, so their spread cannot show that another
sample of loans would have had another. An *effect* is how far a metric moves when that rate rises
by one standard error: more of the test loans default, and a model that learns the level of its
PDs from the training rows raises them all.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.sampling import by_group
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.balancing import aims_at_a_share
from creditsim_tasks.fitting.metrics import PDs
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.pd_models.predictions import Place, stored_predictions

if TYPE_CHECKING:
    from creditsim.api import Run


def odds_error(run: Run) -> float:
    """The factor by which one standard error raises the book's odds of default."""
    loans = run.table("loans")
    defaults = defaulted = loans["defaulted"].to_numpy()
    if GROUP in loans.column_names:
        # A group split holds constant the share of groups that have a default.
        defaulted = by_group(defaults, loans[GROUP].to_numpy())[1]
    relative_error = math.sqrt((1 - defaulted.mean()) / defaulted.sum())
    return math.exp(relative_error / (1 - defaults.mean()))


def learns_the_level(model: Mapping[str, Any], balance: str) -> bool:
    """Whether this entry of a spec's `models` gives higher PDs when more loans default."""
    sees_the_true_rate = not (balance == "weights" or aims_at_a_share(balance))
    return "calibrate" in model or ("column" not in model and sees_the_true_rate)


def pd_odds(run: Run, place: Place) -> float:
    """The factor by which one standard error raises the odds that this unit gives."""
    learns = learns_the_level(run.spec.models[place.model], place.cell.balance)
    return run.views.once(odds_error) if learns else 1.0


def loss_effects(defaults: Flags, pd: PDs, odds: float) -> dict[str, float]:
    """On the Brier score and the log loss. To first order, only the mix of test loans counts."""
    rate = defaults.mean()
    rise = math.log(odds) * rate * (1 - rate)
    return {
        name: rise * float(losses[defaults].mean() - losses[~defaults].mean())
        for name, losses in metrics.loan_losses(defaults, pd).items()
    }


def unit_effects(run: Run) -> Iterator[tuple[Place, Mapping[str, float]]]:
    odds, thresholds = run.views.once(odds_error), run.spec.all_thresholds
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
