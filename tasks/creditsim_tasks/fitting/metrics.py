"""How well PDs rank and predict defaults. `defaults` is true for a loan that defaulted."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from creditsim.task import Better, Interval, Metric
from creditsim_tasks.arrays import Flags, Floats, PDs

_MIN_PROBABILITY = np.finfo(np.float64).eps


class Overlap(Enum):
    """What decides a metric, and so how far its replicates overlap."""

    PAIRS = auto()
    """The test loans, and pairs of a test and a training loan."""
    BETWEEN = auto()
    """The few riskiest loans, and which loans the fit puts there."""
    FIT = auto()
    UNKNOWN = auto()
    """It describes the replicates of this book, and has no corrected interval."""


class Shift(Enum):
    """Chance that every replicate shares."""

    NONE = auto()
    DEFAULT_RATE = auto()
    NOISY_GRADES = auto()


class Outcome(Enum):
    DEFAULT = auto()
    GOOD = auto()


@dataclass(frozen=True)
class LoanMetric(Metric):
    """With what its corrected interval allows for. `interval` is then for `nadeau_bengio` alone."""

    overlap: Overlap = Overlap.PAIRS
    shift: Shift = Shift.NONE
    share_of: Outcome | None = None
    """For a metric that is a share of the loans with one outcome."""


SCORES = {
    "auc": LoanMetric(),
    "gini": LoanMetric(),
    "ks": LoanMetric(),
    "average_precision": LoanMetric(overlap=Overlap.BETWEEN, shift=Shift.DEFAULT_RATE),
    "brier": LoanMetric(Better.LOWER, shift=Shift.DEFAULT_RATE),
    "log_loss": LoanMetric(Better.LOWER, shift=Shift.DEFAULT_RATE),
}
"""What `score` gives. Units stored before one was added get it from their PDs."""


def of_the_fit(better: Better) -> LoanMetric:
    """For a metric of the PDs alone, whatever the outcomes."""
    return LoanMetric(better, Interval.FIT, overlap=Overlap.FIT, shift=Shift.DEFAULT_RATE)


def rate_name(kind: str, threshold: float) -> str:
    """Such as `tpr_10`."""
    return f"{kind}_{100 * threshold:g}"


def flagged_counts(defaults: Flags, pd: PDs) -> tuple[Floats, Floats]:
    """Defaults and non-defaults flagged as the threshold falls past each distinct PD, from 0."""
    order = np.argsort(pd)[::-1]
    ends = np.append(np.flatnonzero(np.diff(pd[order])), len(pd) - 1)
    caught = np.cumsum(defaults[order])[ends]
    return np.append(0.0, caught), np.append(0.0, ends + 1 - caught)


def score(defaults: Flags, pd: PDs) -> dict[str, float]:
    """The metrics that need no threshold. The loans must include both outcomes.

    Tied PDs count half in the AUC. The log loss takes PDs of 0 and 1 as 2.2e-16 away from them,
    as scikit-learn does in double precision.
    """
    caught, false_alarms = flagged_counts(defaults, pd)
    tpr = caught / caught[-1]
    fpr = false_alarms / false_alarms[-1]
    auc = float(np.trapezoid(tpr, fpr))
    return {
        "auc": auc,
        "gini": 2 * auc - 1,
        "ks": float(np.abs(tpr - fpr).max()),
        "average_precision": average_precision(caught, false_alarms),
        **{name: float(losses.mean()) for name, losses in loan_losses(defaults, pd).items()},
    }


def one_score(name: str, defaults: Flags, pd: PDs) -> float:
    """`score(...)[name]`, without ranking the loans where that score does not need it."""
    if name in ("brier", "log_loss"):
        return float(loan_losses(defaults, pd)[name].mean())
    return score(defaults, pd)[name]


def average_precision(caught: Floats, false_alarms: Floats) -> float:
    """From the counts of `flagged_counts`."""
    precision = caught[1:] / (caught[1:] + false_alarms[1:])
    return float((np.diff(caught / caught[-1]) * precision).sum())


def loan_losses(defaults: Flags, pd: PDs) -> dict[str, Floats]:
    """Each loan's term of the Brier score and of the log loss."""
    exact = pd.astype(np.float64)
    likelihood = np.maximum(np.where(defaults, exact, 1 - exact), _MIN_PROBABILITY)
    return {"brier": (exact - defaults) ** 2, "log_loss": -np.log(likelihood)}


def with_odds_times(pd: PDs, factor: float) -> Floats:
    exact = pd.astype(np.float64)
    return np.asarray(factor * exact / (factor * exact + (1 - exact)))


def rates_at(defaults: Flags, pd: PDs, thresholds: Sequence[float]) -> dict[str, float]:
    """`tpr_10`, `fpr_10` and so on: the shares of defaults and of others with a PD above 10%."""
    rates = {}
    for threshold in thresholds:
        # In the PDs' own precision: stored in single, a PD of exactly 10% exceeds the double 0.1.
        flagged = pd > pd.dtype.type(threshold)
        rates[rate_name("tpr", threshold)] = float(flagged[defaults].mean())
        rates[rate_name("fpr", threshold)] = float(flagged[~defaults].mean())
    return rates


def ranked_running_sums(pd: PDs, values: Floats, groups: int) -> Floats:
    """For each row of `values`, its running sum from 0 over equal groups of loans by rising PD.

    Tied loans count as alike, so the order of the file does not matter.
    """
    _, position, counts = np.unique(pd, return_inverse=True, return_counts=True)
    ranks = np.append(0, counts.cumsum())
    ends = np.linspace(0, len(pd), groups + 1)
    sums = (np.append(0, np.bincount(position, row).cumsum()) for row in values)
    return np.array([np.interp(ends, ranks, running) for running in sums])
