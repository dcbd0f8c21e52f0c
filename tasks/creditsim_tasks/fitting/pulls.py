"""The two factors of a period's pull: how far its outcomes would move a metric, if fitted on.

All the periods of a walk train on much the same years, so the spread of their results hides the
luck of those years. The pulls show it with no new fit. A fit is taken to follow its loans in two
ways: it adds a constant to its log odds (the *level*), and stretches them about their mean (the
*spread*). `responses` says how far a period's outcomes would move those two, and `sensitivities`
how far they move a metric. A worker measures both on each unit, and the pull is their product.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from creditsim.task import Measure
from creditsim_tasks.arrays import Floats, logistic
from creditsim_tasks.fitting.influence import MAX_DEVIATION, STEP
from creditsim_tasks.fitting.predictions import Predictions, ScoredUnit


def responses(unit: ScoredUnit) -> Floats:
    """Give one Newton step toward the test outcomes, in the level and the spread of the log odds.

    The first row is for a fit that learns both. The second is for a *balanced* fit, whose training
    loans were weighted or resampled to a fixed share of defaults, so it learns only the spread.
    """
    tested = unit.predictions
    log_odds, deviation = _log_odds(tested)
    pd = logistic(log_odds)
    weights = np.ones(len(pd)) if tested.weights is None else tested.weights
    residuals = tested.defaults - pd
    level, spread, _ = _newton_step(pd, residuals, deviation, weights)
    if not tested.has_both_outcomes:
        return np.array([[level, spread], [np.nan, np.nan]])
    # This is the weight of a default at which these PDs have the right level.
    weighted = weights * residuals
    balance = -weighted[~tested.defaults].sum() / weighted[tested.defaults].sum()
    balanced = weights * np.where(tested.defaults, balance, 1)
    _, stretch, centre = _newton_step(pd, residuals, deviation, balanced)
    # A balanced fit stretches about another centre, which moves the level a little too.
    return np.array([[level, spread], [-stretch * centre, stretch]])


def sensitivities(measure: Measure, unit: ScoredUnit, baseline: ScoredUnit | None = None) -> Floats:
    """Give the slope of each column of a measure, in the level and the spread of the log odds.

    A paired measure has two more rows, for the baseline's level and spread.
    """

    def values(*units: ScoredUnit | None) -> Floats:
        measured = measure.function(*units[: 1 + measure.is_paired]) or {}
        return np.array([measured.get(name, np.nan) for name in measure.columns or ()], dtype=float)

    moves = [values(higher, baseline) - values(lower, baseline) for higher, lower in _stepped(unit)]
    if measure.is_paired:
        pairs = _stepped(baseline) if baseline else [(None, None)] * 2
        moves += [values(unit, higher) - values(unit, lower) for higher, lower in pairs]
    return np.array(moves) / (2 * STEP)


def _stepped(unit: ScoredUnit) -> Iterator[list[ScoredUnit]]:
    """Give the unit with a step up and a step down in its level, and then in its spread."""
    tested = unit.predictions
    log_odds, deviation = _log_odds(tested)
    for direction in (1.0, deviation):
        yield [
            replace(unit, predictions=tested.with_pds(logistic(log_odds + step * direction)))
            for step in (STEP, -STEP)
        ]


def _log_odds(unit: Predictions) -> tuple[Floats, Floats]:
    """Give the log odds, and their deviations from the mean, weighted by PD × (1 − PD)."""
    pd = unit.pd.astype(np.float64).clip(1e-9, 1 - 1e-9)
    log_odds = np.log(pd / (1 - pd))
    information = pd * (1 - pd) * (1 if unit.weights is None else unit.weights)
    deviation = log_odds - np.average(log_odds, weights=information)
    deviation = deviation.clip(-MAX_DEVIATION, MAX_DEVIATION)
    return log_odds, deviation - np.average(deviation, weights=information)


def _newton_step(
    pd: Floats, residuals: Floats, deviation: Floats, weights: Floats
) -> tuple[float, float, float]:
    """Give the step in the level and in the spread, and the deviation that the spread is about."""
    information = weights * pd * (1 - pd)
    centre = float(np.average(deviation, weights=information))
    centred = deviation - centre
    scores = weights * residuals
    # A constant PD has no spread to move.
    spread = scores @ centred / (information @ centred**2) if np.ptp(deviation) else 0.0
    return float(scores.sum() / information.sum()), float(spread), centre
