"""One segment's curves, from its loans or from a resample of them.

The curves run over months in default. The *estimation set* and the *downturn set* are the loans
that defaulted in two windows of the spec. ELBE is the mean loss of the estimation set. The add-on
is the gap between that set's median loss and a higher percentile, chosen to fit the downturn set's
median by the mixed adjustment indicator (MAI). LGD in-default is their capped sum. The `Ledger`
gives each loan's loss at a month, and the `Chain` completes the workouts that are still open.
"""

from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.data.workouts.book import Workouts
from creditsim_tasks.elbe.spec import Method
from creditsim_tasks.recovery import formulas
from creditsim_tasks.workouts.completion import Chain, Completion
from creditsim_tasks.workouts.losses import Ledger, Losses


class Profile(NamedTuple):
    """This describes the losses of one set of loans, month by month."""

    loans: Indices
    open_left_out: Indices
    outside: Indices
    """This counts the loans whose ELBE is below 0 or above 1."""
    mean: Floats
    percentiles: Floats
    """There is a row for each of `PERCENTILES`; the first is the median."""


class Curves(NamedTuple):
    estimation: Profile
    downturn: Profile
    mai: Floats
    percentile: int | None
    add_on: Floats

    def by_name(self) -> dict[str, Floats]:
        elbe = self.estimation.mean
        lgd = formulas.lgd_in_default(elbe, self.add_on)
        return {"elbe": elbe, "add_on": self.add_on, "lgd_in_default": lgd, "k": lgd - elbe}


class Segment:
    """This holds a segment's loans that are in the estimation set or the downturn set."""

    def __init__(self, workouts: Workouts, number: int, method: Method) -> None:
        dates = workouts.default_date
        estimation = method.estimation.holds(dates)
        downturn = method.downturn.holds(dates) if method.downturn else np.zeros_like(estimation)
        kept = (workouts.segment == number) & (estimation | downturn)
        members = workouts.take(kept)
        self.method = method
        self.ledger = Ledger(members, method.months, method)
        self.in_estimation = estimation[kept]
        self.in_downturn = downturn[kept]
        self.rows = np.flatnonzero(kept)
        """This is each loan's place among all the workouts."""
        self.chain = Chain(self.ledger, members.flows)

    def resample(self, rng: np.random.Generator) -> Indices:
        """Draw loans with replacement, keeping the sizes of both sets and of their overlap."""
        strata = self.in_estimation + 2 * self.in_downturn
        members = (np.flatnonzero(strata == stratum) for stratum in (1, 2, 3))
        return np.sort(np.concatenate([rng.choice(loans, len(loans)) for loans in members]))

    def curves(
        self, loans: Indices | None = None, rng: np.random.Generator | None = None
    ) -> Curves:
        """Give the curves of all the loans, or of a resample. `rng` is as for `Chain.complete`."""
        loans = np.arange(len(self.rows)) if loans is None else loans
        estimation, downturn = (
            self._profile(loans[held[loans]], rng)
            for held in (self.in_estimation, self.in_downturn)
        )
        mai = formulas.mixed_adjustment_indicator(estimation.percentiles, downturn.percentiles[0])
        best = formulas.best_percentile(mai)
        add_on = np.full(len(self.method.months), np.nan)
        if best is not None:
            [at_best] = estimation.percentiles[best == formulas.PERCENTILES]
            add_on = formulas.add_on_curve(at_best, estimation.percentiles[0])
        return Curves(estimation, downturn, mai, best, add_on)

    def _profile(self, loans: Indices, rng: np.random.Generator | None) -> Profile:
        ledger = self.ledger
        rows = []
        open_cases = loans[ledger.is_open[loans]]
        is_completed = self.method.open_cases == "complete"
        completion = self.chain.complete(loans, rng) if is_completed else None
        expected = completion.expected if completion else None
        left_out = open_cases if expected is None else open_cases[np.isnan(expected[open_cases])]
        for position, month in enumerate(ledger.months):
            losses = ledger.at(position, loans, expected)
            outside = np.count_nonzero((losses.elbe < 0) | (losses.elbe > 1))
            counts = len(losses.loans), np.count_nonzero(ledger.age[left_out] >= month), outside
            rows.append((*counts, ledger.mean(losses), self._percentiles(losses, completion)))
        return Profile._make(np.array(column).T for column in zip(*rows, strict=True))

    def _percentiles(self, losses: Losses, completion: Completion | None) -> Floats:
        values = losses.elbe
        closed = self.ledger.count_closed(losses)
        if closed < self.method.min_loans:
            return np.full(len(formulas.PERCENTILES), np.nan)
        if self.method.percentiles_over == "cohorts":
            cohort = np.unique(self.ledger.year[losses.loans], return_inverse=True)[1]
            weights = self.ledger.weights(losses)
            values = np.bincount(cohort, weights * values) / np.bincount(cohort, weights)
        elif completion and closed < len(values):
            # A completed loss is a mean, and would hide the spread of the losses to come.
            kept = ~self.ledger.is_open[losses.loans]
            weights = completion.stands_for[losses.loans[kept]]
            # Move the losses to the completed mean, which allows for the open cases' own cohorts.
            shift = values.mean() - np.average(values[kept], weights=weights)
            return _weighted_percentiles(values[kept] + shift, weights)
        # Interpolate as numpy.percentile does. One sort is far quicker for 26 percentiles.
        ordered = np.sort(values)
        place = (len(values) - 1) * formulas.PERCENTILES / 100
        below = ordered[np.floor(place).astype(int)]
        above = ordered[np.ceil(place).astype(int)]
        return np.asarray(below + (above - below) * (place % 1))


def _weighted_percentiles(values: Floats, weights: Floats) -> Floats:
    """Give the weighted `PERCENTILES`. With equal weights, these are NumPy's."""
    order = np.argsort(values)
    middles = weights[order].cumsum() - weights[order] / 2
    places = middles[0] + (middles[-1] - middles[0]) * formulas.PERCENTILES / 100
    return np.asarray(np.interp(places, middles, values[order]))
