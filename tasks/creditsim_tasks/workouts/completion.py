"""What open cases can be expected to recover.

Closed cases alone would mislead, since they are the quick ones and slow workouts lose more. So
each month in default gets its rates from every loan that was observed through it, open or closed,
and the months are chained, as in Kaplan and Meier's estimator. Working back from the last month, a
case's expected recovery is that month's, plus the share left owing times that of the later months.
"""

import math
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.data.workouts.book import Flows
from creditsim_tasks.workouts.cohort_effects import cohort_effects
from creditsim_tasks.workouts.losses import Ledger

COMPLETION_VERSION = 2
"""This works like `Task.version`, but is only in the keys of units that complete open cases."""
POOLED_CLOSURES = 20
"""The last months share one set of rates, taken from at least this many closed cases."""
KNOWN_CLOSURES = 3
"""The months after which fewer cases than this have closed are an extrapolation."""
MAX_EXTRAPOLATED = 0.05
"""An estimate with a larger share of its loans extrapolated is not to be relied on."""

_EFFECT_RANGE = (0.5, 1.5)
"""A resample multiplies the cohorts' effects by a random number in this range."""


class Completion(NamedTuple):
    """Each array has a value for every loan of the ledger."""

    expected: Floats
    """These are an open case's future recoveries, valued at its default date, or NaN if unknown."""
    extrapolated: Floats
    """This is the chance that an open case outlasts the months that the data say anything about."""
    stands_for: Floats
    """This is a closed case's weight, once open cases are shared among those that closed later."""


class _Rates(NamedTuple):
    """These are the rates by month in default, with each cohort's effect on them.

    `paid` and `closing` are shares of the exposure at the month's start.
    """

    paid: Floats
    """This share is paid by the cases that go on."""
    closing: Floats
    settled: Floats
    """This share of the closing exposure is recovered, in a cohort with no effect."""
    cohort_effects: Floats


class Chain:
    """This holds the loans' histories, cut into what each month in default saw of them."""

    def __init__(self, ledger: Ledger, flows: Flows) -> None:
        self._ledger = ledger
        rules = ledger.rules
        count = len(ledger.ead)
        # A month that is still running shows its closures, but not yet who outlasts it.
        self._closes = ledger.closing <= ledger.age
        self._last_month = np.minimum(ledger.closing, ledger.age)
        self._months = max(rules.max_months or 0, int(ledger.age.max(initial=0))) + 2
        closing = ledger.closing[flows.loan]
        counted = flows.month <= (rules.max_months or self._months)
        # A final flow comes in the month of closing or later, and settles what is `left` by then.
        is_final = counted & (flows.month >= closing)
        is_interim = counted & ~is_final & (flows.month <= ledger.age[flows.loan])
        interim, final = (flows.where(kept) for kept in (is_interim, is_final))

        left = ledger.ead - np.bincount(interim.loan, interim.amount, count)
        delay = final.month - ledger.closing[final.loan]
        at_closing = final.amount * np.exp(-ledger.growth[final.loan] * delay)
        settled = np.bincount(final.loan, at_closing, count)
        if rules.clip != "none":
            settled = np.minimum(settled, left).clip(min=0 if rules.clip == "both" else -np.inf)
        # Unless means are weighted by exposure, a large loan has no more say than a small one.
        scale = np.ones(count) if rules.weighting == "exposure" else 1 / ledger.ead
        self._left = left * scale
        # A case that max_months cuts off did not end there, and says nothing of how others end.
        is_cut_off = ledger.closing == (rules.max_months or -1)
        self._closers = np.flatnonzero(self._closes & ~is_cut_off & (left > 0))
        self._settled = (settled * scale)[self._closers]
        self._last_paid = settled * scale * (self._closes & is_cut_off)
        self._cohort = np.unique(ledger.year, return_inverse=True)[1]
        self._interim = interim._replace(amount=interim.amount * scale[interim.loan])

    def complete(self, loans: Indices, rng: np.random.Generator | None = None) -> Completion:
        """Complete the open cases among these loans, which may repeat, as in a bootstrap.

        With `rng`, two things that the data cannot know are drawn at random, so that an interval
        over resamples shows that: the share that is recovered after the known months, and how
        strongly a cohort's effect goes on in the months that it has not reached.
        """
        ledger = self._ledger
        times = np.bincount(loans, minlength=len(ledger.ead))
        expected = np.full(len(times), np.nan)
        closures = self._by_last_month(times * self._closes)
        if not closures.any():
            return Completion(expected, ledger.is_open.astype(float), np.ones(len(times)))
        closures_left = _sums_to_the_end(closures)
        pooled = min(POOLED_CLOSURES, math.ceil(closures_left[0] / 2))
        # The months from `tail` on share their rates. Those after `known` are extrapolated.
        tail = max(1, int(np.flatnonzero(closures_left >= pooled)[-1]))
        known = int(np.flatnonzero(closures_left >= min(KNOWN_CLOSURES, closures_left[0]))[-1])

        cases = np.flatnonzero(times * ledger.is_open)
        cases = cases[np.argsort(ledger.age[cases], kind="stable")]
        # Shrinking steadies the estimate, but would hide in a resample how little a young cohort
        # has shown of itself.
        rates = self._rates(times, tail, is_shrunk=rng is None)
        guess = None
        if rng is not None:
            guess = (known, rng.random())
            factor = rng.uniform(*_EFFECT_RANGE)
            rates = rates._replace(cohort_effects=factor * rates.cohort_effects)
        share = self._share_recovered(cases, rates, guess)
        discount = np.exp(-ledger.growth[cases] * ledger.age[cases])
        expected[cases] = ledger.outstanding[cases] * share * discount

        # `survival` is the chance that a case is still open after each month.
        observed = _sums_to_the_end(self._by_last_month(times)).clip(min=1)
        survival = np.cumprod(1 - closures / observed)
        at_age = survival[np.minimum(ledger.age, known)]
        extrapolated = np.divide(survival[known], at_age, np.ones(len(times)), where=at_age > 0)
        weights = np.append(1.0, survival[:-1]) / observed
        weights[tail:] = survival[tail - 1] / max(closures_left[tail], 1)
        stands_for = weights[np.minimum(ledger.closing, tail)]
        return Completion(expected, extrapolated * ledger.is_open, stands_for)

    def _by_last_month(self, values: Floats | Indices) -> Floats:
        return np.bincount(self._last_month, values, self._months).astype(np.float64)

    def _rates(self, times: Indices, tail: int, *, is_shrunk: bool) -> _Rates:
        """Estimate the rates up to month `tail`, with each loan counted so many `times`."""
        flows = self._interim
        amounts = flows.amount * times[flows.loan]
        paid = np.bincount(flows.month, amounts, self._months).astype(np.float64)
        exposure = _sums_to_the_end(self._by_last_month(times * self._left) + paid)
        paid += self._by_last_month(times * self._last_paid)
        for totals in (exposure, paid):
            totals[tail] = totals[tail:].sum()
        exposure = np.where(exposure > 0, exposure, np.nan)[: tail + 1]

        closers = self._closers
        month = np.minimum(self._last_month[closers], tail)
        shape = (tail + 1, int(self._cohort.max()) + 1)
        place = np.ravel_multi_index((month, self._cohort[closers]), shape)
        left = self._left[closers]
        drawn = times[closers]
        closing, settled = (
            np.bincount(place, drawn * amounts, math.prod(shape)).astype(np.float64).reshape(shape)
            for amounts in (left, self._settled)
        )
        by_month = closing.sum(axis=1)
        divisor = np.where(by_month > 0, by_month, np.inf)
        residuals = self._settled - left * (settled.sum(axis=1) / divisor)[month]
        # Each month's own mean takes up one degree of freedom.
        free = max(1 - np.count_nonzero(by_month) / max(drawn.sum(), 1), 1e-9)
        noise = float(drawn @ residuals**2) / (by_month.sum() or np.inf) / free
        effects = cohort_effects(closing, settled, noise if is_shrunk else 0.0)
        usual = (settled.sum(axis=1) - closing @ effects) / divisor
        return _Rates(paid[: tail + 1] / exposure, by_month / exposure, usual, effects)

    def _share_recovered(
        self, cases: Indices, rates: _Rates, guess: tuple[int, float] | None
    ) -> Floats:
        """Give the share of each case's exposure that it will recover, valued at its age.

        The cases must be in order of age, the youngest first. `guess` is a month, and the share
        that is taken to be recovered after it.
        """
        ledger = self._ledger
        tail = len(rates.paid) - 1
        ages = ledger.age[cases]
        discount = np.exp(-ledger.growth[cases])
        # Shares are by month and cohort. An effect takes none past nothing, or past everything.
        usual = rates.settled[:, None]
        settled = np.clip(usual + rates.cohort_effects, np.minimum(usual, 0), np.maximum(usual, 1))
        recovered = rates.paid[:, None] + rates.closing[:, None] * settled
        remaining = 1 - rates.paid - rates.closing
        cohort = self._cohort[cases]

        last = ledger.rules.max_months or tail
        share = np.zeros(len(cases))
        if ledger.rules.max_months is None:
            # The last rates go on for ever, which sums to a geometric series.
            leaving = 1 - discount * remaining[tail]
            share = discount * recovered[tail, cohort] / np.where(leaving > 0, leaving, np.nan)
        if guess is not None and guess[0] < (ledger.rules.max_months or math.inf):
            last = guess[0]
            share = np.full(len(cases), guess[1])
        for month in range(last, 0, -1):
            younger = slice(np.searchsorted(ages, month))
            row = min(month, tail)
            later = remaining[row] * share[younger]
            share[younger] = discount[younger] * (recovered[row, cohort[younger]] + later)
        return share


def _sums_to_the_end(values: Floats) -> Floats:
    return values[::-1].cumsum()[::-1]
