"""One model on one partition: its rating scale, and the capital that follows from it."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from creditsim.task import named_seed
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.sampling import grouped_split
from creditsim_tasks.fitting.metrics import ranked_running_sums, with_odds_times
from creditsim_tasks.fitting.scoring import book_weights
from creditsim_tasks.irb.buckets import bucket_of, loans_per_effective_loan
from creditsim_tasks.irb.capital import LGD_FLOORS, AssetClass, capital_requirement
from creditsim_tasks.irb.delong import Placements, placements, weighted_placements
from creditsim_tasks.irb.scale import Grades, ScaleRules, grade_loans, merge_grades
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.predictions import Predictions

GROUPS = 50


def grades_of(unit: Predictions, cut_offs: Sequence[float]) -> Grades:
    return grade_loans(unit.defaults, unit.pd, cut_offs, weights=unit.weights)


def effective_grades(unit: Predictions, cut_offs: Sequence[float]) -> Grades:
    """With the whole numbers of unweighted loans and defaults that would be as precise, if the
    PDs were true. Tests and errors take these."""
    grades = grades_of(unit, cut_offs)
    if unit.weights is None:
        return grades
    grade_of = np.searchsorted(grades.number - 1, bucket_of(unit.pd, cut_offs))
    size = loans_per_effective_loan(unit.defaults, unit.weights, grade_of, grades.mean_pd)
    defaults = np.round(grades.defaults / size)
    # The loans follow the rounded defaults, so that the rate stays as it is.
    loans = np.divide(defaults, grades.default_rate, grades.loans / size, where=defaults > 0)
    return grades._replace(loans=np.round(loans).clip(min=1), defaults=defaults)


class Book:
    """The settings, with each loan's exposure and the amount lost if it defaults."""

    def __init__(self, settings: Capital, exposure: Floats, lgd: Floats) -> None:
        self.settings = settings
        self.exposure = exposure
        self.at_stake = {
            name: exposure * np.maximum(lgd, LGD_FLOORS[name] if settings.floors else 0.0)
            for name in settings.asset_class
        }

    def k_per_lgd(self, pd: Floats, asset_class: AssetClass) -> Floats:
        """K is proportional to LGD, so a grade needs one evaluation whatever its loans' LGDs."""
        settings = self.settings
        return capital_requirement(
            pd,
            1.0,
            asset_class,
            maturity=settings.maturity,
            turnover=settings.turnover,
            floors=settings.floors,
        )


def capital_book(run: PdRun) -> Book:
    settings = run.spec.section(Capital)
    loans = run.table("loans")
    weights = run.views.once(book_weights)
    lgd = (
        loans["lgd"].to_numpy()
        if isinstance(settings.lgd, str)
        else np.full(len(loans), settings.lgd)
    )
    exposure = loans["exposure"].to_numpy() if settings.exposure else np.ones(len(loans))
    return Book(settings, exposure if weights is None else exposure * weights, lgd)


class Graded:
    """A model's test loans on one scale."""

    def __init__(self, book: Book, unit: Predictions, cut_offs: Sequence[float]) -> None:
        self._book = book
        self._unit = unit
        self.cut_offs = list(cut_offs)
        self.grades: Grades = grades_of(unit, cut_offs)
        self._grade_of = np.searchsorted(self.grades.number - 1, bucket_of(unit.pd, cut_offs))
        self.exposure = np.bincount(self._grade_of, book.exposure[unit.loans])
        self._at_stake = {
            name: np.bincount(self._grade_of, amounts[unit.loans])
            for name, amounts in book.at_stake.items()
        }
        self._k_per_lgd: dict[tuple[AssetClass, bool, float], Floats] = {}

    def k(self, asset_class: AssetClass, *, observed: bool = False, odds: float = 1.0) -> float:
        """Capital per unit of exposure, at each grade's mean PD or at its observed default rate.

        With `odds`, it is what capital would be if the odds of every grade were that many times
        as high.
        """
        total = float(self.exposure.sum())
        capital = self._per_lgd(asset_class, observed, odds) @ self._at_stake[asset_class]
        return float(capital) / total if total else np.nan

    def k_lost_to_chance(self, asset_class: AssetClass) -> float:
        """How far the observed K is expected to fall short of K at the grades' true rates.

        K is concave, so noise in a default rate lowers it on average. This takes each rate one
        standard error up and one down.
        """
        grades = effective_grades(self._unit, self.cut_offs)
        rate = (grades.defaults + 0.5) / (grades.loans + 1)
        error = np.sqrt(rate * (1 - rate) / grades.loans)
        rates = np.array([rate, rate + error, rate - error]).clip(0, 1)
        middle, higher, lower = self._book.k_per_lgd(rates, asset_class)
        lost = (middle - (higher + lower) / 2) @ self._at_stake[asset_class]
        return float(lost) / (float(self.exposure.sum()) or math.nan)

    def k_by_grade(self, asset_class: AssetClass) -> Floats:
        capital = self._per_lgd(asset_class, observed=False) * self._at_stake[asset_class]
        return np.asarray(capital / np.where(self.exposure > 0, self.exposure, np.nan))

    @cached_property
    def running_k(self) -> Floats:
        """`k` built up over equal groups of loans by rising PD.

        Its axes are: at mean PDs or at observed rates; the asset class; the group.
        """
        capital = [
            self._per_lgd(name, observed)[self._grade_of] * at_stake[self._unit.loans]
            for observed in (False, True)
            for name, at_stake in self._book.at_stake.items()
        ]
        running = ranked_running_sums(self._unit.pd, np.array(capital), GROUPS, self._unit.weights)
        return np.asarray(running / (self.exposure.sum() or np.nan)).reshape(2, -1, GROUPS + 1)

    def _per_lgd(self, asset_class: AssetClass, observed: bool, odds: float = 1.0) -> Floats:
        key = (asset_class, observed, odds)
        if key not in self._k_per_lgd:
            pd = self.grades.default_rate if observed else self.grades.mean_pd
            shifted = pd if odds == 1 else with_odds_times(pd, odds)
            self._k_per_lgd[key] = self._book.k_per_lgd(shifted, asset_class)
        return self._k_per_lgd[key]


class Rating:
    def __init__(self, book: Book, unit: Predictions, model: str) -> None:
        self._ranked = unit
        self._settings = book.settings
        self.unit = unit = unit._replace(pd=book.settings.on_scale(unit.pd))
        given = self._settings.scale_of(model)
        self.is_merged = given is None
        cut_offs = given or self._merge(unit, self._settings.rules)
        self.graded = None if cut_offs is None else Graded(book, unit, cut_offs)
        self.passes = self.graded is not None and self._settings.rules.passes(self.graded.grades)

    @cached_property
    def placements(self) -> Placements:
        distinct = self._ranked.each_loan_once()
        if distinct.weights is not None:
            return weighted_placements(distinct.defaults, distinct.pd, distinct.weights)
        return placements(distinct.defaults, distinct.pd)

    def holds_out(self, seed: int, replicate: int) -> bool | None:
        """Whether a scale merged on half of the test loans passes on the other half."""
        if not self.is_merged:
            return None
        unit = self.unit
        settings = self._settings
        rng = np.random.default_rng(named_seed(seed, replicate, "halves"))
        # By loan, since a bootstrap holds some loans twice.
        chosen_on, judged_on = grouped_split(unit.defaults, unit.loans.astype(np.intp), 0.5, rng)
        rules = ScaleRules(settings.tolerance, math.ceil(settings.min_grade_size / 2))
        cut_offs = self._merge(unit.take(chosen_on), rules)
        if cut_offs is None:
            return False
        return rules.passes(grades_of(unit.take(judged_on), cut_offs))

    def _merge(self, unit: Predictions, rules: ScaleRules) -> list[float] | None:
        cut_offs = self._settings.cut_offs
        return merge_grades(unit.defaults, unit.pd, cut_offs, rules, weights=unit.weights)
