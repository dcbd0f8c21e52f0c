"""What the capital views need of one unit. Each public method of `_Measures` is a measure.

A *claimed* figure takes K at each grade's mean PD, and an *observed* one at its default rate. A
saving is 1 less the model's K over the baseline's.
"""

import math
from dataclasses import dataclass

import numpy as np

from creditsim.task import Measure, named_seed
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.sampling import grouped_split
from creditsim_tasks.fitting.measured import Row, in_studies
from creditsim_tasks.fitting.predictions import ScoredUnit
from creditsim_tasks.pd_models.blocks.capital.metrics import CLAIMED, capital_metric
from creditsim_tasks.pd_models.blocks.capital.rating import (
    GROUPS,
    Book,
    Graded,
    Rating,
    capital_book,
)
from creditsim_tasks.pd_models.blocks.capital.savings import SAVING_TOTALS, Scale
from creditsim_tasks.pd_models.blocks.capital.validation import Validation, described
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import MeasuredPlaces
from creditsim_tasks.pd_models.stored.predictions import borrowers_of


def _floats(*names: str) -> dict[str, type]:
    return dict.fromkeys(names, float)


CAPITAL_EFFECTS = "capital_effects"
_COUNTS = {**_floats("above", "up_to"), "loans": int, "defaults": int}
_P_VALUES = _floats("jeffreys_p", "binomial_p", "heterogeneity_p")


def columns_of_views(book: Book) -> dict[str, dict[str, type]]:
    """Give the columns of the views that have rows for each fit, after those of its place."""
    return {
        "capital": {
            "asset_class": str,
            "grades": int,
            **_floats(*CLAIMED, "saving_observed", "k_observed"),
            "passes": bool,
            "holds_out": bool,
            **_floats("saving_from_chance", "k_from_chance"),
        },
        "grades": {
            "grade": int,
            **_COUNTS,
            **_floats("exposure", "mean_pd", "default_rate"),
            **_floats(*(f"k_{name}" for name in book.settings.asset_class)),
            **_P_VALUES,
        },
        "calibration": {
            "pd_group": int,
            **_COUNTS,
            **_floats("mean_pd", "default_rate"),
            **_P_VALUES,
        },
        "validation": {
            **_floats("auc", "auc_low", "auc_high", "auc_gain", "delong_p"),
            **_floats("spiegelhalter_p", "hosmer_lemeshow_p", "portfolio_z_p"),
            **_floats("herfindahl", "ecb_herfindahl"),
        },
    }


def capital_measures(run: PdRun, places: MeasuredPlaces) -> dict[str, Measure]:
    book = run.views.once(capital_book)
    methods = _Measures(
        book, run.spec.seed, run.spec.inference.stratified_share(run), borrowers_of(run)
    )
    wanted = places.give_pds & in_studies(places.table, book.settings.studies or run.spec.studies)
    tested = wanted & places.give_estimates
    columns = {view: list(kinds) for view, kinds in columns_of_views(book).items()}
    effects = [capital_metric(kind, name) for kind in CLAIMED for name in book.at_stake]
    return {
        "capital": Measure(methods.capital, columns["capital"], wanted, is_paired=True),
        CAPITAL_EFFECTS: Measure(methods.effects, effects, wanted, is_paired=True),
        SAVING_TOTALS: Measure(methods.saving_totals, where=wanted),
        "grades": Measure(methods.grades, columns["grades"], tested),
        "calibration": Measure(methods.calibration, columns["calibration"], tested),
        "validation": Measure(methods.validation, columns["validation"], tested, is_paired=True),
        "pd_groups": Measure(methods.pd_groups, where=tested),
        "capital_curve": Measure(methods.capital_curve, where=tested, is_paired=True),
    }


@dataclass(frozen=True, eq=False)
class _Measures:
    """These are the measures. A period with one outcome adds only to the pooled saving.

    It has no rating, so the other measures give `None` for it.
    """

    book: Book
    seed: int
    stratified_share: float | None
    borrowers: Indices | None

    def capital(self, unit: ScoredUnit, baseline: ScoredUnit | None) -> Row | None:
        """Give a row for each asset class, which it names by its position."""
        if not (rating := self._rated(unit)):
            return None
        row: Row = {"asset_class": np.arange(len(self.book.at_stake)), "passes": rating.passes}
        if rating.is_merged:
            # All the models of a draw are judged on the same loans.
            row["holds_out"] = rating.holds_out((baseline or unit).once(self._halves))
        if graded := rating.graded:
            row["grades"] = len(graded.grades.loans)
            claimed = unit.once(self._claimed, self._rated(baseline))
            row |= {kind: now for kind, (now, _) in claimed.items()}
            row |= _observed(graded, self._graded(baseline))
        return row

    def effects(self, unit: ScoredUnit, baseline: ScoredUnit | None) -> Row | None:
        if not self._graded(unit):
            return None
        claimed = unit.once(self._claimed, self._rated(baseline))
        return {
            capital_metric(kind, name): effect
            for kind, (now, raised) in claimed.items()
            for name, effect in zip(self.book.at_stake, (raised - now).tolist(), strict=True)
        }

    def saving_totals(self, unit: ScoredUnit) -> Floats:
        return Scale(self.book, unit.model).totals(unit)

    def grades(self, unit: ScoredUnit) -> Row | None:
        rating = self._rated(unit)
        if not (rating and (graded := rating.graded)):
            return None
        by_class = zip(self.book.at_stake, graded.k_by_grade(), strict=True)
        columns = {
            "grade": graded.grades.number,
            "exposure": graded.exposure,
            **described(rating.unit, graded.cut_offs),
            **unit.once(self._tests, rating).p_values_by_grade(graded.cut_offs),
            **{f"k_{name}": k for name, k in by_class},
        }
        weights = rating.unit.weights
        if rating.is_merged and weights is not None and np.ptp(weights) > 0:
            # Merging picks rising rates, which on a sampled book pass this test by chance.
            del columns["heterogeneity_p"]
        return columns

    def calibration(self, unit: ScoredUnit) -> Row | None:
        rating = self._rated(unit)
        return unit.once(self._tests, rating).by_group() if rating else None

    def validation(self, unit: ScoredUnit, baseline: ScoredUnit | None) -> Row | None:
        rating = self._rated(unit)
        baseline_rating = self._rated(baseline)
        return unit.once(self._tests, rating).of_the_whole(baseline_rating) if rating else None

    def pd_groups(self, unit: ScoredUnit) -> Floats | None:
        """Give the default rate and then the mean PD of each of the equal groups by rising PD."""
        if not (rating := self._rated(unit)):
            return None
        ranked = rating.unit.ranked
        sums = ranked.running_sums(ranked.terms, GROUPS)
        return np.asarray(np.diff(sums[1:]) * GROUPS / sums[0, -1])

    def capital_curve(self, unit: ScoredUnit, baseline: ScoredUnit | None) -> Floats | None:
        """Give the saving as it builds up, with the axes of `Graded.running_k`."""
        graded, reference = self._graded(unit), self._graded(baseline)
        if not (graded and reference and (baseline_k := reference.running_k)[0, :, -1].all()):
            return None
        return (baseline_k - graded.running_k) / _unless_zero(baseline_k[..., -1:])

    def _rating(self, unit: ScoredUnit) -> Rating | None:
        return Rating(self.book, unit) if unit.predictions.has_both_outcomes else None

    def _rated(self, unit: ScoredUnit | None) -> Rating | None:
        return unit.once(self._rating) if unit else None

    def _graded(self, unit: ScoredUnit | None) -> Graded | None:
        rating = self._rated(unit)
        return rating.graded if rating else None

    def _tests(self, _: ScoredUnit, rating: Rating) -> Validation:
        return Validation(rating, self.stratified_share, self.borrowers)

    def _halves(self, unit: ScoredUnit) -> Flags:
        """Mark a random half of the test loans. The copies in a bootstrap sample stay together."""
        tested = unit.predictions
        rng = np.random.default_rng(named_seed(self.seed, unit.replicate, "halves"))
        copies = None if tested.each_loan_once() is tested else tested.loans.astype(np.intp)
        is_held_out = np.zeros(len(tested.loans), dtype=bool)
        is_held_out[grouped_split(tested.defaults, copies, 0.5, rng)[1]] = True
        return is_held_out

    def _claimed(self, unit: ScoredUnit, baseline: Rating | None) -> dict[str, Floats]:
        """Give K at mean PDs and, against a baseline, the saving with its two parts.

        Each has the axes of `Graded.claimed_k`.
        """
        rating = self._rated(unit)
        assert rating
        assert rating.graded
        k = rating.graded.claimed_k
        if not (baseline and baseline.graded):
            return {"k": k}
        baseline_k = _unless_zero(baseline.graded.claimed_k)
        on_baseline_scale = rating.graded_by(baseline.graded.cut_offs).claimed_k
        return {
            "k": k,
            "saving": 1 - k / baseline_k,
            "saving_from_distribution": 1 - on_baseline_scale / baseline_k,
            "saving_from_grades": (on_baseline_scale - k) / baseline_k,
        }


def _observed(graded: Graded, reference: Graded | None) -> Row:
    """Give K at observed default rates and, against a reference, the saving."""
    k, lost = graded.observed_k
    if not reference:
        return {"k_observed": k, "k_from_chance": lost}
    baseline_k, lost_by_baseline = reference.observed_k
    baseline_k = _unless_zero(baseline_k)
    return {
        "k_observed": k,
        "k_from_chance": lost,
        "saving_observed": 1 - k / baseline_k,
        "saving_from_chance": (k + lost) / (baseline_k + lost_by_baseline) - k / baseline_k,
    }


def _unless_zero(k: Floats) -> Floats:
    return np.where(k > 0, k, math.nan)
