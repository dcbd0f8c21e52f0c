"""The saving to quote: every model on one scale, with default rates from all the replicates.

Alonso and Carbó (2021) merge a scale for each model and replicate. That leaves the models with
different numbers of grades, which can decide even the sign of the saving. Here a worker adds up
each unit by grade. `Savings` pools those totals, takes K at the grades' default rates, and gives 1
less a model's K over the baseline's, with the part that is due to noisy rates taken off.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import repeat

import numpy as np
import pyarrow as pa

from creditsim.task import PLAIN_FIT
from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.fitting.default_rate import effective_outcomes
from creditsim_tasks.fitting.inference import FitId
from creditsim_tasks.fitting.influence import STEP, TestedLoans
from creditsim_tasks.fitting.measured import each_series, metric_rows
from creditsim_tasks.fitting.metrics import with_odds_times
from creditsim_tasks.fitting.predictions import ScoredUnit
from creditsim_tasks.fitting.ranked import stretch_sums
from creditsim_tasks.irb.buckets import bucket_of
from creditsim_tasks.irb.capital import AssetClass
from creditsim_tasks.pd_models.blocks.capital.metrics import POOLED, capital_metric
from creditsim_tasks.pd_models.blocks.capital.rating import Book, capital_book
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, cells_of, fit_columns, series_of

SAVING_TOTALS = "saving_totals"
"""This measure has each unit's table of totals."""

_ODDS = 0.0005 / (1 - 0.0005) * 2.0 ** np.arange(14)
COMMON_SCALE: list[float] = (_ODDS / (1 + _ODDS)).tolist()
"""These cut-offs make 15 grades. Their odds double from Basel's lowest PD, to suit any book."""

_UNSEEN_SAVING = 0.25
"""Divided by the number of defaults, this is about what two barely distinct grades save."""

_LOANS, _DEFAULTS, _EXPOSURE, _AT_STAKE = range(4)
"""These are the rows of a table of totals, which has a column for each grade. Each class has its
own row of amounts at stake, which are exposure × LGD."""


class Scale:
    """This has one model's grades, and gives its capital from their totals."""

    def __init__(self, book: Book, model: str) -> None:
        self._book = book
        given = book.settings.scale_of(model)
        self.is_given = given is not None
        self._cut_offs = given or COMMON_SCALE
        self.size = len(self._cut_offs) + 1

    def totals(self, unit: ScoredUnit) -> Floats:
        ranked = unit.predictions.ranked
        bounds = ranked.bounds(self._cut_offs)
        amounts = stretch_sums(unit.once(self._book.ranked_amounts), bounds)
        return np.vstack([stretch_sums(ranked.terms[:2], bounds), self._book.by_class(amounts)])

    def k(self, stack: Floats) -> Floats:
        """Give K by class for each of a stack of totals, at the grades' default rates."""
        counts = stack[:, [_LOANS, _DEFAULTS]]
        if self.is_given:
            rates = counts[:, 1] / np.where(counts[:, 0] > 0, counts[:, 0], 1)
        else:
            rates = np.array([_rising_rates(*by_grade) for by_grade in counts.tolist()])
        return self._k_at(rates, stack)

    def k_lost_to_chance(self, totals: Floats, loans: float, defaults: float) -> Floats:
        """Give how far `k` is expected to fall short of K at the true rates.

        K is concave, so noise in a rate lowers it on average. The noise is that of a book with so
        many loans and defaults.
        """
        totals = self._pooled(totals)
        bad = defaults * totals[_DEFAULTS] / totals[_DEFAULTS].sum()
        # Add half a default and one loan to each grade, in the totals' units, so that no rate is 0.
        rate = (totals[_DEFAULTS] + totals[_DEFAULTS].sum() / defaults / 2) / (
            totals[_LOANS] + totals[_LOANS].sum() / loans
        )
        rate = rate.clip(max=1)
        error = rate * np.sqrt((1 - rate) / (bad + 0.5))
        higher, lower = (self._k_at((rate + step).clip(0, 1), totals) for step in (error, -error))
        return self._k_at(rate, totals) - (higher + lower) / 2

    def parts(self, tested: TestedLoans) -> Iterator[Floats]:
        """Give each loan's part of the capital, class by class.

        That is its own capital, and how far its outcome moves that of its grade.
        """
        grade = bucket_of(tested.pd, self._cut_offs)
        terms = (tested.weights, tested.weights * tested.defaults)
        counts = np.array([np.bincount(grade, term) for term in terms], dtype=float)
        starts = np.flatnonzero(counts[_LOANS])
        if not self.is_given:
            starts = starts[_pool_starts(counts[:, starts])]
        loans, defaults = np.add.reduceat(counts, starts, axis=1)
        grade = (np.searchsorted(starts, np.arange(self.size), side="right") - 1)[grade]
        rate = defaults / loans
        higher, lower = (with_odds_times(rate, math.exp(step)) for step in (STEP, -STEP))
        surprise = tested.weights * (tested.defaults - rate[grade])
        for asset_class, amounts in self._book.at_stake.items():
            at_stake = tested.stands_for * amounts[tested.loans]
            k, above, below = self._book.k_per_lgd(np.array([rate, higher, lower]), asset_class)
            slope = (above - below) / np.where(higher > lower, higher - lower, np.inf)
            per_default = slope * np.bincount(grade, at_stake) / loans
            yield at_stake * k[grade] + surprise * per_default[grade]

    def _pooled(self, totals: Floats) -> Floats:
        """Keep the grades that hold a loan. On the common scale, join them until rates rise."""
        used = totals[:, totals[_LOANS] > 0]
        return used if self.is_given else np.add.reduceat(used, _pool_starts(used), axis=1)

    def _k_at(self, rates: Floats, totals: Floats) -> Floats:
        capital = (self._book.k_by_class(rates) * totals[..., _AT_STAKE:, :]).sum(axis=-1)
        exposure = totals[..., _EXPOSURE, :].sum(axis=-1, keepdims=True)
        return np.asarray(capital / np.where(exposure > 0, exposure, np.nan))


def _rising_rates(loans: list[float], defaults: list[float]) -> list[float]:
    """Join neighbouring grades until default rates rise, and give each grade its pool's rate.

    This is the algorithm of pooling adjacent violators. A pool is its grades, loans and defaults.
    """
    pools: list[tuple[int, float, float]] = []
    for pool in zip(repeat(1), loans, defaults):
        # A grade without loans joins a neighbour, since both products are then zero.
        while pools and pools[-1][2] * pool[1] >= pool[2] * pools[-1][1]:
            before = pools.pop()
            pool = (before[0] + pool[0], before[1] + pool[1], before[2] + pool[2])
        pools.append(pool)
    return [bad / count for grades, count, bad in pools for _ in range(grades)]


def _pool_starts(totals: Floats) -> Indices:
    """Give the grade at which each pool of `_rising_rates` starts."""
    rates = _rising_rates(totals[_LOANS].tolist(), totals[_DEFAULTS].tolist())
    return np.flatnonzero(np.diff(rates, prepend=-1))


class Savings:
    """This holds the pooled savings of a whole run. Get it with `run.views.once`."""

    def __init__(self, run: PdRun) -> None:
        self._run = run
        settings = run.spec.section(Capital)
        self._classes: Sequence[AssetClass] = settings.asset_class
        self._baseline = capital_baseline(run.spec)
        book = run.views.once(capital_book)
        self.scales = {model: Scale(book, model) for model in run.spec.models}
        self._k_and_chance = cache(self._k_with_chance)
        measured = run.views.measured(SAVING_TOTALS)
        self._places = measured.places
        self._totals = {(cell, model): by_fit for cell, model, by_fit in series_of(measured)}

    def metric_table(self) -> pa.Table:
        savings = np.full((len(self._places), len(self._classes)), np.nan)
        is_paired = np.zeros(len(savings), dtype=bool)
        for first, rows in each_series(self._places):
            cell, model = CellKey.of(first), first["model"]
            if not (paired := self._paired(cell, model)):
                continue
            row = self._run.views.once(cells_of)[cell]
            by_fit = self._run.spec.inference.pooled(row, paired, partial(self._saving, model))
            _, from_chance = self._k_and_chance(cell, model)
            is_paired[rows] = [fit_id in paired for fit_id in self._totals[cell, model]]
            savings[rows][is_paired[rows]] = [by_fit[fit_id] for fit_id in paired] - from_chance
        table = self._places
        for name, values in zip(self._classes, savings.T, strict=True):
            table = table.append_column(name, pa.array(values, from_pandas=True))
        columns = {capital_metric(POOLED, name): str(name) for name in self._classes}
        return metric_rows(table.filter(is_paired), fit_columns(self._run), columns)

    def details(self, cell: CellKey, model: str, asset_class: AssetClass) -> Mapping[str, float]:
        """Give the model's K, and what was taken off its saving for noisy default rates."""
        k, from_chance = self._k_and_chance(cell, model)
        if not len(k):
            return {}
        position = self._classes.index(asset_class)
        return {"k": k[position], "from_chance": from_chance[position]}

    def doubt(self, cell: CellKey, model: str, asset_class: AssetClass) -> float:
        """Give a further error that the interval of a pooled saving must allow for.

        It is as large as the correction for noisy rates, which may be wrong by its own size. It has
        a floor, since noise can join all the grades into one, and a small saving would then look
        certain to be zero.
        """
        if model == self._baseline:
            return 0.0
        from_chance = self.details(cell, model, asset_class).get("from_chance", 0.0)
        least = _UNSEEN_SAVING / self._run.views.once(_outcomes)[0]
        return math.copysign(max(abs(from_chance), least), from_chance)

    def _k_with_chance(self, cell: CellKey, model: str) -> tuple[Floats, Floats]:
        """Give the model's K, and the part of its saving that comes from chance, for each class.

        They are empty if the model shares no replicate with the baseline.
        """
        if not (paired := self._paired(cell, model)):
            return np.empty(0), np.empty(0)
        plain = [totals for fit_id, totals in paired.items() if fit_id.replicate == PLAIN_FIT]
        both = plain or list(paired.values())
        ours, theirs = np.split(np.mean(both, axis=0), [self.scales[model].size], axis=1)
        defaults, good_loans = self._run.views.once(_outcomes)
        sides = ((self.scales[model], ours), (self.scales[self._baseline], theirs))
        k, reference = (scale.k(totals[None])[0] for scale, totals in sides)
        lost, lost_by_baseline = (
            scale.k_lost_to_chance(totals, defaults + good_loans, defaults)
            for scale, totals in sides
        )
        reference = np.where(reference > 0, reference, np.nan)
        return k, (k + lost) / (reference + lost_by_baseline) - k / reference

    def _paired(self, cell: CellKey, model: str) -> dict[FitId, Floats]:
        """Put the model's totals beside the baseline's, in the replicates that both have."""
        ours, theirs = (self._totals.get((cell, label), {}) for label in (model, self._baseline))
        if not (fit_ids := [fit_id for fit_id in ours if fit_id in theirs]):
            return {}
        shape = (len(fit_ids), _AT_STAKE + len(self._classes), -1)
        sides = [np.reshape([side[fit_id] for fit_id in fit_ids], shape) for side in (ours, theirs)]
        return dict(zip(fit_ids, np.concatenate(sides, axis=-1), strict=True))

    def _saving(self, model: str, paired: Floats) -> Floats:
        ours, theirs = np.split(paired, [self.scales[model].size], axis=-1)
        reference = self.scales[self._baseline].k(theirs)
        return 1 - self.scales[model].k(ours) / np.where(reference > 0, reference, np.nan)


def _outcomes(run: PdRun) -> tuple[float, float]:
    """Give the effective numbers of defaults and of good loans."""
    return effective_outcomes(run.spec.scheme.judged_loans(run))
