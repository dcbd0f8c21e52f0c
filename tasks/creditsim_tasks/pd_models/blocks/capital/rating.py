"""One model on one partition: its rating scale, and the capital that follows from it.

A `Book` has the loans' exposures and LGDs. A `Rating` takes the scale that the spec gives, or
merges grades until they pass its rules. `Graded` then gives K on that scale.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.fitting.design_effect import design_effect
from creditsim_tasks.fitting.metrics import with_odds_times
from creditsim_tasks.fitting.predictions import Predictions, ScoredUnit
from creditsim_tasks.fitting.ranked import stretch_sums
from creditsim_tasks.fitting.scoring import book_weights
from creditsim_tasks.irb.buckets import bucket_of, loans_per_effective_loan
from creditsim_tasks.irb.capital import LGD_FLOORS, AssetClass, capital_requirement
from creditsim_tasks.irb.delong import Placements
from creditsim_tasks.irb.scale import Grades, ScaleRules, grade_loans, grades_from, merged_cut_offs
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.spec import PdRun

GROUPS = 50
"""The curves of capital and of default rates have so many equal groups of loans, by rising PD."""


def grades_of(unit: Predictions, cut_offs: Sequence[float]) -> Grades:
    return grades_from(unit.ranked.totals(cut_offs))


def effective_grades(
    unit: Predictions, cut_offs: Sequence[float], design_effects: Floats | None = None
) -> Grades:
    """Give the grades with effective counts, which tests and standard errors take.

    Those are the whole numbers of unweighted, independent loans and defaults that would be as
    precise, if the PDs were true.

    `design_effects` allow for borrowers with several loans.
    """
    size: Floats | float = 1.0 if design_effects is None else design_effects
    if unit.weights is None:
        grades = grades_of(unit, cut_offs)
        if design_effects is None:
            return grades
    else:
        # Added up in the loans' own order, since the last bit decides how an exact half is rounded.
        grades = grade_loans(unit.defaults, unit.pd, cut_offs, weights=unit.weights)
        grade_of = np.searchsorted(grades.number - 1, bucket_of(unit.pd, cut_offs))
        size = size * loans_per_effective_loan(
            unit.defaults, unit.weights, grade_of, grades.mean_pd
        )
    defaults = np.round(grades.defaults / size)
    # The loans follow the rounded defaults, so that the rate stays as it is.
    loans = np.divide(defaults, grades.default_rate, grades.loans / size, where=defaults > 0)
    return grades._replace(loans=np.round(loans).clip(min=1), defaults=defaults)


def design_effects_of_grades(
    unit: Predictions, cut_offs: Sequence[float], borrowers: Indices | None
) -> Floats | None:
    """Give the factor by which shared borrowers raise the variance of each used grade's defaults.

    `borrowers` has the group of each of the book's loans, where the split keeps groups.
    """
    if borrowers is None:
        return None
    grade = np.unique(bucket_of(unit.pd, cut_offs), return_inverse=True)[1]
    weights = np.ones(len(grade)) if unit.weights is None else unit.weights
    loans, defaults = (np.bincount(grade, weights * term)[grade] for term in (1, unit.defaults))
    rate = defaults / loans
    pairs = borrowers[unit.loans].astype(np.int64) * (len(cut_offs) + 1) + grade
    together = np.unique(pairs, return_inverse=True)[1]
    terms = (weights * (unit.defaults - rate), weights * rate * (1 - rate), together)
    effects = [
        design_effect(*(term[grade == number] for term in terms))
        for number in range(grade.max() + 1)
    ]
    # A grade's own factor is noisy, so it is at least the whole book's. That floor is capped at
    # `most`, the factor if each borrower's loans in the grade always defaulted together.
    most = np.bincount(grade, np.bincount(together)[together]) / np.bincount(grade)
    least = np.minimum(design_effect(*terms), most)
    return np.asarray(np.maximum(effects, least))


class Book:
    """This holds the settings, with each loan's exposure and the amount lost if it defaults."""

    def __init__(self, settings: Capital, exposure: Floats, lgd: Floats | float) -> None:
        self.settings = settings
        self.exposure = exposure
        floors = {name: LGD_FLOORS[name] * settings.floors for name in settings.asset_class}
        self.at_stake = {name: exposure * np.maximum(lgd, floors[name]) for name in floors}
        # Where all loans have one LGD, only their exposures need adding up.
        shares = [] if isinstance(lgd, np.ndarray) else [max(lgd, low) for low in floors.values()]
        self._shares_lost = np.array([1.0, *shares])[:, None]

    def k_per_lgd(self, pd: Floats, asset_class: AssetClass) -> Floats:
        """Give K at an LGD of 1. K is proportional to LGD, so this serves all a grade's loans."""
        settings = self.settings
        return capital_requirement(
            pd,
            1.0,
            asset_class,
            maturity=settings.maturity,
            turnover=settings.turnover,
            floors=settings.floors,
        )

    def k_by_class(self, pd: Floats) -> Floats:
        """Give `k_per_lgd` for each asset class, along a new axis before that of the grades.

        `pd` has one row of grades, or a stack of them.
        """
        return np.array([self.k_per_lgd(pd, name) for name in self.at_stake]).swapaxes(0, -2)

    def by_class(self, sums: Floats) -> Floats:
        """Turn sums of `ranked_amounts` into the exposure and then each class's amount at stake."""
        return np.asarray(sums * self._shares_lost)

    def ranked_amounts(self, unit: ScoredUnit) -> Floats:
        """Give the rows of amounts that need adding up, by rising PD."""
        ranked = unit.predictions.ranked
        has_lgds = isinstance(self.settings.lgd, str)
        if not (has_lgds or self.settings.exposure):
            return ranked.terms[:1]
        loans = unit.predictions.loans[ranked.order].astype(np.intp)
        rows = [self.exposure, *(self.at_stake.values() if has_lgds else ())]
        return np.array([amounts[loans] for amounts in rows])


def capital_book(run: PdRun) -> Book:
    settings = run.spec.section(Capital)
    loans = run.table("loans")
    weights = run.views.once(book_weights)
    lgd = loans["lgd"].to_numpy() if isinstance(settings.lgd, str) else settings.lgd
    exposure = loans["exposure"].to_numpy() if settings.exposure else np.ones(len(loans))
    return Book(settings, exposure if weights is None else exposure * weights, lgd)


class Graded:
    """This puts a model's test loans on one scale. Each K is per unit of exposure, by class."""

    def __init__(self, rating: "Rating", cut_offs: Sequence[float]) -> None:
        self._book = rating.book
        self._unit = rating.unit
        self._amounts = rating.amounts
        self._pd_odds = rating.pd_odds
        self.cut_offs = list(cut_offs)
        bounds = self._unit.ranked.bounds(cut_offs)
        self.grades = grades_of(self._unit, cut_offs)
        sums = self._book.by_class(stretch_sums(self._amounts, bounds))
        self.exposure = sums[0, self.grades.number - 1]
        self._at_stake = sums[1:, self.grades.number - 1]
        self._total = float(self.exposure.sum()) or math.nan

    @cached_property
    def claimed_k(self) -> Floats:
        """Give two rows: K at the grades' mean PDs, and with their odds multiplied by `pd_odds`."""
        return self._k(self._claimed_per_lgd)

    @cached_property
    def observed_k(self) -> Floats:
        """Give two rows: K at the grades' default rates, and how far chance lowers it on average.

        K is concave, so noise in a default rate lowers it on average. This takes each rate one
        standard error up and one down.
        """
        observed, middle, higher, lower = self._observed_per_lgd
        return self._k(np.array([observed, middle - (higher + lower) / 2]))

    def k_by_grade(self) -> Floats:
        capital = self._claimed_per_lgd[0] * self._at_stake
        return np.asarray(capital / np.where(self.exposure > 0, self.exposure, np.nan))

    @cached_property
    def running_k(self) -> Floats:
        """This is K as it builds up over equal groups of loans by rising PD.

        Its axes are: at mean PDs or at observed rates; the asset class; the group.
        """
        running = self._book.by_class(self._unit.ranked.running_sums(self._amounts, GROUPS))[1:]
        before = self._at_stake.cumsum(axis=1) - self._at_stake
        # For each class and group, this much of each grade's amount has been reached.
        reached = np.minimum(running[..., None] - before[:, None], self._at_stake[:, None])
        per_lgd = np.array([self._claimed_per_lgd[0], self._observed_per_lgd[0]])
        return np.asarray((per_lgd[:, :, None] * np.maximum(reached, 0)).sum(-1) / self._total)

    @cached_property
    def _claimed_per_lgd(self) -> Floats:
        pd = self.grades.mean_pd
        odds = self._pd_odds
        raised = pd if odds == 1 else with_odds_times(pd, odds)
        return self._book.k_by_class(np.array([pd, raised]))

    @cached_property
    def _observed_per_lgd(self) -> Floats:
        grades = effective_grades(self._unit, self.cut_offs)
        # Half a default is added, so that a grade with none still has an error.
        rate = (grades.defaults + 0.5) / (grades.loans + 1)
        error = np.sqrt(rate * (1 - rate) / grades.loans)
        rates = np.array([self.grades.default_rate, rate, rate + error, rate - error])
        return self._book.k_by_class(rates.clip(0, 1))

    def _k(self, per_lgd: Floats) -> Floats:
        return np.asarray((per_lgd * self._at_stake).sum(axis=-1) / self._total)


class Rating:
    """This finds one unit's scale. `graded` is `None` if no merged scale passes."""

    def __init__(self, book: Book, scored: ScoredUnit) -> None:
        settings = book.settings
        self.book = book
        self.pd_odds = scored.pd_odds
        self.amounts = scored.once(book.ranked_amounts)
        self._as_predicted = scored.predictions
        self.unit = scored.predictions.with_pds(settings.on_scale(scored.predictions.pd))
        given = settings.scale_of(scored.model)
        self.is_merged = given is None
        cut_offs = given or merged_cut_offs(
            grades_of(self.unit, settings.cut_offs), settings.cut_offs, settings.rules
        )
        self.graded = None if cut_offs is None else Graded(self, cut_offs)
        self.passes = self.graded is not None and settings.rules.passes(self.graded.grades)

    def graded_by(self, cut_offs: list[float]) -> Graded:
        if self.graded and self.graded.cut_offs == cut_offs:
            return self.graded
        return Graded(self, cut_offs)

    @cached_property
    def placements(self) -> Placements:
        """These are DeLong's placements, in the order of the loans.

        With weights they are stretched about the weighted AUC, so that their plain mean is that
        AUC and their plain variance gives its sandwich error.
        """
        unit = self._as_predicted.each_loan_once()
        ranked = unit.ranked
        # Between two corners of the ROC curve the good loans share a placement, as do the defaults.
        stretches = ranked.corner_bounds[1:] - ranked.corner_bounds[:-1]
        caught, false_alarms = (counts[::-1] / counts[-1] for counts in ranked.corners)
        stretch_of = np.empty(len(unit.loans), dtype=np.intp)
        stretch_of[ranked.order] = np.arange(len(stretches)).repeat(stretches)
        sides = []
        for side, outranked in ((unit.defaults, 1 - false_alarms), (~unit.defaults, caught)):
            placed = ((outranked[1:] + outranked[:-1]) / 2)[stretch_of[side]]
            if unit.weights is not None:
                weights = unit.weights[side]
                auc = np.average(placed, weights=weights)
                placed = auc + (placed - auc) * weights / weights.mean()
            sides.append(placed)
        return Placements(*sides)

    def holds_out(self, is_held_out: Flags) -> bool:
        """Say whether a scale merged on the other test loans passes on those held out."""
        settings = self.book.settings
        ranked = self.unit.ranked
        is_judged = is_held_out[ranked.order]
        chosen_on = stretch_sums(ranked.terms * ~is_judged, ranked.bounds(settings.cut_offs))
        rules = ScaleRules(settings.tolerance, math.ceil(settings.min_grade_size / 2))
        cut_offs = merged_cut_offs(grades_from(chosen_on), settings.cut_offs, rules)
        if cut_offs is None:
            return False
        judged_on = stretch_sums(ranked.terms * is_judged, ranked.bounds(cut_offs))
        return rules.passes(grades_from(judged_on))
