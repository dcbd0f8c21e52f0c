"""How far one period's outcomes would move a metric, if the model had been fitted on them.

All the periods of a walk train on much the same years, so the spread of their results hides the
luck of those years. A period's *pull* shows it with no new fit. As in `influence.py`, a fit is
taken to respond to its loans as a logit on its own log odds would: in the level and in the spread
of its PDs. The pull is that response times the metric's sensitivity to it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from creditsim.task import Measure
from creditsim_tasks.arrays import Floats, logistic
from creditsim_tasks.fitting.influence import STEP
from creditsim_tasks.fitting.predictions import Predictions, ScoredUnit

_MAX_DEVIATION = 4.0
"""Deviations in log odds are capped at this, or PDs of 0 and 1 would decide the spread."""


def responses(unit: ScoredUnit) -> Floats:
    """Give one Newton step toward the test outcomes, in the level and the spread of the log odds.

    The first row is for a fit that learns both. The second is for a balanced fit, which learns
    only the spread.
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
    _, tilt, pivot = _newton_step(pd, residuals, deviation, balanced)
    return np.array([[level, spread], [-tilt * pivot, tilt]])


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
    """Give the log odds, and their deviations from the point about which the spread turns."""
    pd = unit.pd.astype(np.float64).clip(1e-9, 1 - 1e-9)
    log_odds = np.log(pd / (1 - pd))
    information = pd * (1 - pd) * (1 if unit.weights is None else unit.weights)
    deviation = log_odds - np.average(log_odds, weights=information)
    deviation = deviation.clip(-_MAX_DEVIATION, _MAX_DEVIATION)
    return log_odds, deviation - np.average(deviation, weights=information)


def _newton_step(
    pd: Floats, residuals: Floats, deviation: Floats, weights: Floats
) -> tuple[float, float, float]:
    """Give the step in the level and in the spread, and the deviation at which the two part."""
    information = weights * pd * (1 - pd)
    pivot = float(np.average(deviation, weights=information))
    centred = deviation - pivot
    scores = weights * residuals
    # A constant PD has no spread to move.
    spread = scores @ centred / (information @ centred**2) if np.ptp(deviation) else 0.0
    return float(scores.sum() / information.sum()), float(spread), pivot
