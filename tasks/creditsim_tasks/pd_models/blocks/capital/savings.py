"""The saving to quote: every model on one scale, with default rates from all the replicates.

The paper merges a scale for each model and replicate. That leaves the models with different numbers
of grades, which can decide even the sign of the saving.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from creditsim.task import PLAIN_FIT
from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.fitting.default_rate import effective_outcomes
from creditsim_tasks.fitting.influence import STEP, Tested
from creditsim_tasks.fitting.metrics import with_odds_times
from creditsim_tasks.fitting.schemes import Turn
from creditsim_tasks.irb.buckets import bucket_of
from creditsim_tasks.irb.capital import AssetClass
from creditsim_tasks.pd_models.blocks.capital.metrics import POOLED, capital_metric
from creditsim_tasks.pd_models.blocks.capital.rating import Book, capital_book
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, Place, cells_of
from creditsim_tasks.pd_models.stored.predictions import Predictions, stored_predictions

Row = dict[str, Any]

_ODDS = 0.0005 / (1 - 0.0005) * 2.0 ** np.arange(14)
COMMON_SCALE: list[float] = (_ODDS / (1 + _ODDS)).tolist()
"""Fifteen grades. The odds double from Basel's lowest PD, so that it suits a book of any risk."""

_UNSEEN_SAVING = 0.25
"""Over the number of defaults, it is about what two grades save if their rates are just apart."""

_LOANS, _DEFAULTS, _EXPOSURE, _AT_STAKE = range(4)
"""The rows of a table of totals, which has a column for each grade. Each class has its own row of
amounts at stake."""


class Scale:
    """One model's grades, and its capital from their totals."""

    def __init__(self, book: Book, model: str) -> None:
        self._book = book
        given = book.settings.scale_of(model)
        self.is_given = given is not None
        self._cut_offs = given or COMMON_SCALE
        self.size = len(self._cut_offs) + 1

    def totals(self, unit: Predictions) -> Floats:
        grades = bucket_of(unit.pd, self._cut_offs)
        terms = self._terms(unit)
        return np.array([np.bincount(grades, term, self.size) for term in terms])

    def k(self, totals: Floats) -> Floats:
        """By class: capital per unit of exposure, at the grades' default rates."""
        totals = self._pooled(totals)
        return self._k_at(totals[_DEFAULTS] / totals[_LOANS], totals)

    def k_lost_to_chance(self, totals: Floats, loans: float, defaults: float) -> Floats:
        """How far `k` is expected to fall short of K at true rates, on a book with so many loans
        and defaults. K is concave, so noise in a rate lowers it on average."""
        totals = self._pooled(totals)
        bad = defaults * totals[_DEFAULTS] / totals[_DEFAULTS].sum()
        rate = (totals[_DEFAULTS] + totals[_DEFAULTS].sum() / defaults / 2) / (
            totals[_LOANS] + totals[_LOANS].sum() / loans
        )
        rate = rate.clip(max=1)
        error = rate * np.sqrt((1 - rate) / (bad + 0.5))
        higher, lower = (self._k_at((rate + step).clip(0, 1), totals) for step in (error, -error))
        return self._k_at(rate, totals) - (higher + lower) / 2

    def parts(self, tested: Tested, asset_class: AssetClass) -> Floats:
        """Each loan's part of the capital: its own, and how far its outcome moves its grade's."""
        grade = np.unique(bucket_of(tested.pd, self._cut_offs), return_inverse=True)[1]
        terms = (tested.weights, tested.weights * tested.defaults)
        if not self.is_given:
            starts = _rising_blocks(np.array([np.bincount(grade, term) for term in terms]))
            grade = np.searchsorted(starts, grade, side="right") - 1
        at_stake = tested.stands_for * self._book.at_stake[asset_class][tested.loans]
        loans, defaults, stakes = (np.bincount(grade, term) for term in (*terms, at_stake))
        rate = defaults / loans
        higher, lower = (with_odds_times(rate, math.exp(step)) for step in (STEP, -STEP))
        k, above, below = self._book.k_per_lgd(np.array([rate, higher, lower]), asset_class)
        slope = (above - below) / np.where(higher > lower, higher - lower, np.inf)
        surprise = tested.weights * (tested.defaults - rate[grade])
        return np.asarray(at_stake * k[grade] + surprise * (slope * stakes / loans)[grade])

    def _terms(self, unit: Predictions) -> list[Floats]:
        weights = np.ones(len(unit.pd)) if unit.weights is None else unit.weights
        amounts = (self._book.exposure, *self._book.at_stake.values())
        return [weights, weights * unit.defaults, *(one[unit.loans] for one in amounts)]

    def _pooled(self, totals: Floats) -> Floats:
        """The grades that hold a loan. On the common scale, neighbours join until rates rise."""
        used = totals[:, totals[_LOANS] > 0]
        return used if self.is_given else np.add.reduceat(used, _rising_blocks(used), axis=1)

    def _k_at(self, rates: Floats, totals: Floats) -> Floats:
        capital = [
            self._book.k_per_lgd(rates, name) @ at_stake
            for name, at_stake in zip(self._book.at_stake, totals[_AT_STAKE:], strict=True)
        ]
        return np.asarray(np.array(capital) / (float(totals[_EXPOSURE].sum()) or math.nan))


def _rising_blocks(totals: Floats) -> Indices:
    """Where each block of grades starts, by pooling adjacent violators."""
    blocks: list[tuple[int, float, float]] = []
    for start, (loans, defaults) in enumerate(totals[[_LOANS, _DEFAULTS]].T.tolist()):
        block = (start, loans, defaults)
        while blocks and blocks[-1][2] * block[1] >= block[2] * blocks[-1][1]:
            before = blocks.pop()
            block = (before[0], before[1] + block[1], before[2] + block[2])
        blocks.append(block)
    return np.array([block[0] for block in blocks])


class Savings:
    """Of a whole run, in one pass over the stored PDs. Get it with `run.views.once`."""

    def __init__(self, run: PdRun) -> None:
        self._run = run
        settings = run.spec.section(Capital)
        self._classes: Sequence[AssetClass] = settings.asset_class
        self._baseline = capital_baseline(run.spec)
        book = run.views.once(capital_book)
        self.scales = {model: Scale(book, model) for model in run.spec.models}
        self.details = cache(self._details)
        self._totals: dict[tuple[CellKey, str], dict[Turn, Floats]] = defaultdict(dict)
        studies = settings.studies or run.spec.studies
        for unit in stored_predictions(run, lambda place: place.cell.study in studies):
            for place in unit.places:
                totals = self.scales[place.model].totals(unit)
                self._totals[place.cell, place.model][place.turn] = totals

    def metric_rows(self) -> Iterator[Row]:
        for cell, model in self._totals:
            if not (paired := self._paired(cell, model)):
                continue
            row = self._run.views.once(cells_of)[cell]
            by_turn = self._run.spec.scheme.pooled(row, paired, partial(self._saving, model))
            _, from_chance = self._k_and_chance(model, paired)
            for turn, savings in by_turn.items():
                for name, saving in zip(self._classes, savings - from_chance, strict=True):
                    value = {"metric": capital_metric(POOLED, name), "value": saving}
                    yield Place(cell, model, *turn).columns() | value

    def _details(self, cell: CellKey, model: str, asset_class: AssetClass) -> Mapping[str, float]:
        """The model's K, and what was taken off its saving for noisy default rates."""
        if not (paired := self._paired(cell, model)):
            return {}
        k, from_chance = self._k_and_chance(model, paired)
        at = self._classes.index(asset_class)
        return {"k": k[at], "from_chance": from_chance[at]}

    def doubt(self, cell: CellKey, model: str, asset_class: AssetClass) -> float:
        """What is taken off for chance may be wrong by as much again. And where all the grades are
        joined into one, a saving too small to part them must not look certain to be zero."""
        if model == self._baseline:
            return 0.0
        from_chance = self.details(cell, model, asset_class).get("from_chance", 0.0)
        least = _UNSEEN_SAVING / self._run.views.once(_outcomes)[0]
        return math.copysign(max(abs(from_chance), least), from_chance)

    def _k_and_chance(self, model: str, paired: Mapping[Turn, Floats]) -> tuple[Floats, Floats]:
        """By class."""
        plain = [totals for turn, totals in paired.items() if turn.replicate == PLAIN_FIT]
        both = plain or list(paired.values())
        ours, theirs = np.split(np.mean(both, axis=0), [self.scales[model].size], axis=1)
        defaults, good_loans = self._run.views.once(_outcomes)
        sides = ((self.scales[model], ours), (self.scales[self._baseline], theirs))
        k, reference = (scale.k(totals) for scale, totals in sides)
        lost, lost_by_baseline = (
            scale.k_lost_to_chance(totals, defaults + good_loans, defaults)
            for scale, totals in sides
        )
        reference = np.where(reference > 0, reference, np.nan)
        return k, (k + lost) / (reference + lost_by_baseline) - k / reference

    def _paired(self, cell: CellKey, model: str) -> dict[Turn, Floats]:
        """The model's totals beside the baseline's, in the replicates that both have."""
        ours, theirs = (self._totals.get((cell, one), {}) for one in (model, self._baseline))
        return {at: np.hstack([ours[at], theirs[at]]) for at in sorted(ours.keys() & theirs)}

    def _saving(self, model: str, paired: Floats) -> Floats:
        ours, theirs = np.split(paired, [self.scales[model].size], axis=1)
        reference = self.scales[self._baseline].k(theirs)
        return 1 - self.scales[model].k(ours) / np.where(reference > 0, reference, np.nan)


def _outcomes(run: PdRun) -> tuple[float, float]:
    return effective_outcomes(run.spec.scheme.judged_loans(run))
