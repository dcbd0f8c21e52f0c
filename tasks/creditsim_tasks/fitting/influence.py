"""Each test loan's influence on a metric: how far the metric moves because that loan is there.

A metric's variance is about the sum of its loans' squared influences, which is how a finished run
gets its intervals. Most metrics are a ratio of two sums over the loans. `TestedLoans.parts` gives
each loan's part of one sum, and `on_ratio` turns the parts of both into influences.

A part has the loan's own term. It also has its pull: other replicates train on that loan, so its
outcome moves the other loans' PDs. That is estimated from the stored PDs, with no new fit, as one
Newton step of a logit on the PDs' log odds. See docs/statistics.md.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import pairwise

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices, PDs, logistic
from creditsim_tasks.fitting import metrics

Influences = Iterator[tuple[str, Mapping[str, Floats]]]
"""This yields each metric's name and its influences by model, so one is in memory at a time."""

STEP = 0.25
"""A slope is measured this far to each side, in log odds. That is far enough to smooth a threshold
or a tree's PDs."""
PD_GRID = logistic(np.linspace(-12, 12, 481))
"""A slow function of the PDs is looked up between its values at these."""
MAX_DEVIATION = 4.0
"""Log odds are kept this near their centre, or PDs of 0 and 1 would decide the spread."""


class Learns(Enum):
    """This says what a model's PDs take from its training loans."""

    NOTHING = auto()
    SPREAD = auto()
    """The PDs learn only their spread, since balancing sets their level."""
    LEVEL_AND_SPREAD = auto()
    LOCAL_RATES = auto()
    """The PDs of each range of risk follow the outcomes in that range."""


@dataclass(frozen=True)
class TestedLoans:
    """These are one model's test loans in several replicates, end to end in every array."""

    loans: Indices
    defaults: Flags
    pd: PDs
    stands_for: Floats
    """Each loan stands for this many of the book's rows: 1, unless a large book was sampled."""
    weights: Floats
    """This is `stands_for`, times any weight from the file."""
    bounds: Sequence[int]
    """These are the rows where each replicate starts, and where the last one ends."""
    learns: Learns
    is_score: bool

    def on_mean(self, term: Callable[[PDs], Floats | Flags], among: Flags | None = None) -> Floats:
        """Give the influences on the mean of a function of the PDs, over all loans or only some."""
        counted = self.weights if among is None else self.weights * among
        return on_ratio(self.parts(term, counted), counted)

    def parts(self, term: Callable[[PDs], Floats | Flags], amounts: Floats) -> Floats:
        """Give each loan's part of the sum of `amounts` × `term`.

        That is its own term, plus how far it moves all the others' when it is a training loan.
        """
        terms = term(self.pd)
        direct: Floats = amounts * terms
        if self.learns is Learns.NOTHING:
            return direct
        # A slope says how far the sum moves with that loan's log odds.
        higher, lower = (amounts * term(pd) for pd in self._stepped)
        slopes = (higher - lower) / (2 * STEP)
        # A flag turns on the PDs at one threshold. A smooth term feels the fit as a whole.
        if self.learns is Learns.LOCAL_RATES and terms.dtype == bool:
            ranges, pulls = self._local_pulls
            return np.asarray(direct + np.bincount(ranges, slopes)[ranges] * pulls)
        basis, pulls = self._recalibration
        return np.asarray(direct + (basis @ slopes) @ pulls)

    def parts_on_grid(self, terms: Floats, amounts: Floats) -> Floats:
        """Give `parts` for a term that is known only at the PDs of `PD_GRID`."""
        return self.parts(lambda pd: np.interp(pd, PD_GRID, terms), amounts)

    def on_ranking(self) -> dict[str, Floats]:
        """Give the influences on each metric that depends only on the order of the loans."""
        replicates = (slice(*ends) for ends in pairwise(self.bounds))
        terms = np.hstack(
            [
                _ranking_terms(self.defaults[rows], self.pd[rows], self.weights[rows])
                for rows in replicates
            ]
        )
        bad, good = (self.weights * side for side in (self.defaults, ~self.defaults))
        auc, ks = (on_ratio(bad * row, bad) + on_ratio(good * row, good) for row in terms[:2])
        precision = on_ratio(self.weights * terms[2], bad)
        return {"auc": auc, "gini": 2 * auc, "ks": ks, "average_precision": precision}

    @cached_property
    def _stepped(self) -> list[Floats]:
        """Give the PDs with their log odds one `STEP` higher, and one lower."""
        return [metrics.with_odds_times(self.pd, np.exp(step)) for step in (STEP, -STEP)]

    @cached_property
    def _log_odds(self) -> tuple[float, Floats]:
        """Give the median of the log odds, and each loan's deviation from it."""
        pd = self.pd.astype(np.float64).clip(1e-9, 1 - 1e-9)
        log_odds = np.log(pd / (1 - pd))
        centre = float(np.median(log_odds))
        return centre, (log_odds - centre).clip(-MAX_DEVIATION, MAX_DEVIATION)

    @cached_property
    def _local_pulls(self) -> tuple[Indices, Floats]:
        """Give each loan's range of PDs, and how far it pulls that range's log odds of default."""
        ranges = np.unique(np.round(self._log_odds[1] / (2 * STEP)), return_inverse=True)[1]
        loans = np.bincount(ranges, self.weights)
        rate = np.bincount(ranges, self.weights * self.defaults) / loans
        information = np.where((rate > 0) & (rate < 1), loans * rate * (1 - rate), np.inf)
        return ranges, self.weights * (self.defaults - rate[ranges]) / information[ranges]

    @cached_property
    def _recalibration(self) -> tuple[Floats, Floats]:
        """Give a logit's two columns, and each loan's pull on their coefficients.

        A fit is taken to respond to its loans as a logit on its own log odds would. Both arrays
        have a row for the level and one for the spread of the log odds, and a column for each loan.
        """
        centre, deviation = self._log_odds
        pd = logistic(centre + deviation)
        basis = np.array([np.ones(len(pd)), deviation])
        residuals = self.weights * (self.defaults - pd)
        # The weight of a default at which these PDs have the right level, as in a balanced fit.
        balance = -residuals[~self.defaults].sum() / residuals[self.defaults].sum()
        weights = self.weights * np.where(self.defaults, balance, 1)
        scores = basis * weights * (self.defaults - pd)
        # The scores are centred: within each outcome for a balanced fit, and else over all loans.
        is_balanced = self.learns is Learns.SPREAD
        for side in (self.defaults, ~self.defaults) if is_balanced else (True,):
            counted = self.weights * side
            scores -= np.outer((scores * side).sum(axis=1) / counted.sum(), counted)
        information = (basis * weights * pd * (1 - pd)) @ basis.T
        return basis, np.linalg.pinv(information, rcond=1e-9) @ scores


def _ranking_terms(defaults: Flags, pd: PDs, weights: Floats) -> Floats:
    """Give each loan's term of the AUC, of KS and of the average precision, in one replicate."""
    rank = np.unique(-pd, return_inverse=True)[1]
    bad, good = (np.bincount(rank, weights * side) for side in (defaults, ~defaults))
    caught, false_alarms = bad.cumsum(), good.cumsum()
    # DeLong's placement: the share of the other outcome's loans against which it ranks right.
    of_bad = 1 - (false_alarms - good / 2) / false_alarms[-1]
    of_good = (caught - bad / 2) / caught[-1]
    gaps = caught / caught[-1] - false_alarms / false_alarms[-1]
    widest = np.abs(gaps).argmax()
    # A default adds its own precision, and any loan moves that of the defaults behind it.
    precision = caught / (caught + false_alarms)
    moves = bad / (caught + false_alarms) * np.array([1 - precision, -precision])
    raised, lowered = moves[:, ::-1].cumsum(axis=1)[:, ::-1]
    return np.array(
        [
            np.where(defaults, of_bad[rank], of_good[rank]),
            np.sign(gaps[widest]) * np.where(defaults, 1, -1) * (rank <= widest),
            np.where(defaults, (precision + raised)[rank], lowered[rank]),
        ]
    )


def on_ratio(above: Floats, below: Floats) -> Floats:
    """Give the influences on Σa / Σb, which are (a − ratio × b) / Σb by the delta method."""
    total = below.sum()
    if not total:
        return np.zeros(len(below))
    return np.asarray((above - above.sum() / total * below) / total)


def with_pds(tested: Mapping[str, TestedLoans]) -> dict[str, TestedLoans]:
    """Leave out the models that give only a score."""
    return {model: loans for model, loans in tested.items() if not loans.is_score}
