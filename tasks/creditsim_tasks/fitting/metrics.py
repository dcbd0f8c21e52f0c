"""How well PDs rank and predict defaults. `defaults` is true for a loan that defaulted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from creditsim.task import Better, Interval, Metric
from creditsim_tasks.arrays import Flags, Floats, PDs, Weights
from creditsim_tasks.fitting.ranked import Ranked

_MIN_PROBABILITY = np.finfo(np.float64).eps


class Outcome(Enum):
    DEFAULT = auto()
    GOOD = auto()


DECIDED_BY_THE_FIT = (Interval.FIT, Interval.FLAGGED_ROWS)
"""Metrics of these kinds, such as a mean PD or a rate above a threshold, move with the training
loans. The others move mostly with the test loans."""

Shifts = Callable[[Any, Mapping[str, Any], str], Mapping[str, float]]
"""This gives `Uncertainty.shifts` from a run, a row of its view `cells` and a metric's name."""


@dataclass(frozen=True)
class LoanMetric(Metric):
    """A LoanMetric has all that an inference must know to give it an interval."""

    follows_default_rate: bool = False
    """If this is true, the view `rate_effects` says how it moves with the book's default rate."""
    shifts: Shifts | None = None
    """This gives the shifts for any other luck that all replicates share."""
    share_of: Outcome | None = None
    """If the metric is a share of the loans with one outcome, this is that outcome."""


SCORES = {
    "auc": LoanMetric(title="AUC"),
    "gini": LoanMetric(title="Gini"),
    "ks": LoanMetric(title="KS"),
    "average_precision": LoanMetric(
        interval=Interval.EXTREME_ROWS, title="Average precision", follows_default_rate=True
    ),
    "brier": LoanMetric(Better.LOWER, title="Brier score", follows_default_rate=True),
    "log_loss": LoanMetric(Better.LOWER, title="Log loss", follows_default_rate=True),
}
"""These are the metrics of `score`. Units stored before one was added get it from their PDs."""


def of_the_fit(better: Better, title: str = "", form: str = "") -> LoanMetric:
    """Declare a metric that depends on the PDs alone, whatever the outcomes."""
    return LoanMetric(better, Interval.FIT, title=title, form=form, follows_default_rate=True)


def at_a_threshold(better: Better, share_of: Outcome, title: str = "") -> LoanMetric:
    """Declare a metric that is a share of the loans whose PD lies above a threshold."""
    return LoanMetric(
        better,
        Interval.FLAGGED_ROWS,
        title=title,
        form="z.1%",
        follows_default_rate=True,
        share_of=share_of,
    )


def rate_name(kind: str, threshold: float) -> str:
    """Name a metric at a threshold or a level, as in `tpr_10` or `var_99`."""
    return f"{kind}_{100 * threshold:g}"


def flagged_counts(defaults: Flags, pd: PDs, weights: Weights = None) -> tuple[Floats, Floats]:
    """Count the defaults and the good loans flagged as the threshold falls past each distinct PD.

    Both counts start at 0.
    """
    ranked = Ranked(defaults, pd, weights)
    return ranked.flagged_counts(ranked.tie_bounds)


def auc(defaults: Flags, riskiness: PDs, weights: Weights = None) -> float:
    """Give the AUC, in which ties count half. It is NaN without both outcomes."""
    return ranked_auc(Ranked(defaults, riskiness, weights))


def ranked_auc(ranked: Ranked) -> float:
    if ranked.defaults.all() or not ranked.defaults.any():
        return np.nan
    caught, false_alarms = ranked.corners
    return float(np.trapezoid(caught / caught[-1], false_alarms / false_alarms[-1]))


def ranking_scores(caught: Floats, false_alarms: Floats) -> dict[str, float]:
    """Give the metrics of the loans' order, from `flagged_counts` that have both outcomes."""
    tpr = caught / caught[-1]
    fpr = false_alarms / false_alarms[-1]
    area = float(np.trapezoid(tpr, fpr))
    return {
        "auc": area,
        "gini": 2 * area - 1,
        "ks": float(np.abs(tpr - fpr).max()),
        "average_precision": average_precision(caught, false_alarms),
    }


def mean_losses(defaults: Flags, pd: PDs, weights: Weights = None) -> dict[str, float]:
    """Give the Brier score and the log loss.

    The log loss takes PDs of 0 and 1 as 2.2e-16 away from them, as scikit-learn does.
    """
    losses = loan_losses(defaults, pd)
    return {name: float(np.average(losses[name], weights=weights)) for name in losses}


def score(
    defaults: Flags, pd: PDs, weights: Weights = None, *, is_score: bool = False
) -> dict[str, float]:
    """Give the metrics that need no threshold.

    Those of the ranking need both outcomes, and a score that is no PD gets only those.
    """
    can_rank = defaults.any() and not defaults.all()
    ranking = ranking_scores(*Ranked(defaults, pd, weights).corners) if can_rank else {}
    return ranking if is_score else ranking | mean_losses(defaults, pd, weights)


def one_score(name: str, defaults: Flags, pd: PDs, weights: Weights = None) -> float:
    """Give `score(...)[name]`, with less work."""
    if name in ("brier", "log_loss"):
        return mean_losses(defaults, pd, weights)[name]
    # Not from the corners alone: their rounding could break a search's ties another way.
    return ranking_scores(*flagged_counts(defaults, pd, weights))[name]


def is_above(pd: PDs, threshold: float) -> Flags:
    # In the PDs' own precision: stored in single, a PD of exactly 10% exceeds the double 0.1.
    return np.asarray(pd > pd.dtype.type(threshold))


def average_precision(caught: Floats, false_alarms: Floats) -> float:
    """Give the average precision, from the counts of `flagged_counts`."""
    precision = caught[1:] / (caught[1:] + false_alarms[1:])
    return float((np.diff(caught / caught[-1]) * precision).sum())


def loan_losses(defaults: Flags, pd: PDs) -> dict[str, Floats]:
    """Give each loan's term of the Brier score and of the log loss."""
    exact = pd.astype(np.float64)
    likelihood = 1 - exact
    np.copyto(likelihood, exact, where=defaults)
    np.maximum(likelihood, _MIN_PROBABILITY, out=likelihood)
    return {"brier": (exact - defaults) ** 2, "log_loss": -np.log(likelihood)}


def with_odds_times(pd: PDs, factor: float) -> Floats:
    exact = pd.astype(np.float64)
    return np.asarray(factor * exact / (factor * exact + (1 - exact)))


def rate_names(thresholds: Sequence[float]) -> list[str]:
    return [rate_name(kind, threshold) for kind in ("tpr", "fpr") for threshold in thresholds]


def rates_at(ranked: Ranked, thresholds: Sequence[float], odds: float = 1.0) -> Floats:
    """Give the shares of the defaults, and then of the others, above each rising threshold.

    `rate_names` names them. With `odds`, each loan's odds are taken that many times as high.
    """
    counts = ranked.above(thresholds, odds)
    return np.ravel(counts[:, 1:] / np.where(counts[:, :1] > 0, counts[:, :1], np.nan))
