"""One unit's rows of the capital views."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from creditsim_tasks.arrays import Indices
from creditsim_tasks.fitting.metrics import ranked_running_sums
from creditsim_tasks.irb.capital import AssetClass
from creditsim_tasks.pd_models.blocks.capital.metrics import capital_metric
from creditsim_tasks.pd_models.blocks.capital.rating import GROUPS, Book, Graded, Rating
from creditsim_tasks.pd_models.blocks.capital.validation import Validation, described, rows_of
from creditsim_tasks.pd_models.stored.predictions import Predictions

Row = dict[str, Any]

_BASELINES_KEPT = 8


class Fit(NamedTuple):
    unit: Predictions
    model: str
    pd_odds: float
    """See `rate_effects.pd_odds`."""


class Pair(NamedTuple):
    ours: Fit
    baseline: Fit | None
    """On the same draw."""
    replicate: int
    gives_estimates: bool


@dataclass(frozen=True)
class Measure:
    book: Book
    seed: int
    stratified_share: float | None
    borrowers: Indices | None
    _recent: deque[tuple[Predictions, Rating]] = field(
        default_factory=lambda: deque(maxlen=_BASELINES_KEPT)
    )

    def __call__(self, pair: Pair) -> Row:
        baseline = pair.baseline and self._rated(pair.baseline)
        if baseline and pair.baseline and pair.baseline.model == pair.ours.model:
            rating = baseline
        else:
            rating = Rating(self.book, pair.ours.unit, pair.ours.model)
        reference = baseline.graded if baseline else None
        part = self._capital(pair, rating, reference)
        if pair.gives_estimates:
            part |= self._tests(pair.ours.model, rating, baseline) | _curves(rating, reference)
        return part

    def _rated(self, baseline: Fit) -> Rating:
        """The models of a draw mostly come one after another, and share its rating."""
        for unit, rating in self._recent:
            if all(
                map(np.array_equal, (unit.pd, unit.loans), (baseline.unit.pd, baseline.unit.loans))
            ):
                return rating
        rating = Rating(self.book, baseline.unit, baseline.model)
        self._recent.appendleft((baseline.unit, rating))
        return rating

    def _capital(self, pair: Pair, rating: Rating, reference: Graded | None) -> Row:
        graded = rating.graded
        scale = {
            "grades": graded and len(graded.grades.loans),
            "passes": rating.passes,
            "holds_out": rating.holds_out(self.seed, pair.replicate),
        }
        regraded = Graded(self.book, rating.unit, reference.cut_offs) if reference else None
        odds = (pair.ours.pd_odds, pair.baseline.pd_odds if pair.baseline else 1.0)
        rows = []
        effects: Row = {}
        for name in self.book.settings.asset_class:
            row: Row = {**scale, "asset_class": name}
            if graded:
                now = _claimed(name, graded, reference, regraded)
                raised = _claimed(name, graded, reference, regraded, *odds)
                effects |= {capital_metric(kind, name): raised[kind] - now[kind] for kind in now}
                row |= now | _observed(name, graded, reference)
            rows.append(row)
        return {"capital": rows, "effects": effects}

    def _tests(self, model: str, rating: Rating, baseline: Rating | None) -> Row:
        settings = self.book.settings
        tests = Validation(rating, self.stratified_share, self.borrowers)
        part = {"validation": [tests.of_the_whole(baseline)], "calibration": list(tests.by_group())}
        if graded := rating.graded:
            columns = {
                "grade": graded.grades.number,
                "exposure": graded.exposure,
                **described(rating.unit, graded.cut_offs),
                **tests.p_values_by_grade(graded.cut_offs),
                **{f"k_{name}": graded.k_by_grade(name) for name in settings.asset_class},
            }
            is_sampled = rating.unit.weights is not None and np.ptp(rating.unit.weights) > 0
            if is_sampled and settings.scale_of(model) is None:
                # Merging picks rising rates, which on a sampled book pass this test by chance.
                columns["heterogeneity_p"] = np.full(len(graded.exposure), np.nan)
            part["grades"] = list(rows_of(columns))
        return part


def _curves(rating: Rating, reference: Graded | None) -> Row:
    unit = rating.unit
    weights = np.ones(len(unit.pd)) if unit.weights is None else unit.weights
    terms = np.array([unit.pd, unit.defaults]) * weights
    sums = ranked_running_sums(unit.pd, terms, GROUPS, weights)
    curves = {"groups": np.diff(sums) * GROUPS / weights.sum()}
    if rating.graded and reference and (theirs := reference.running_k)[0, :, -1].all():
        whole = np.where(theirs[..., -1:] > 0, theirs[..., -1:], np.nan)
        curves["differences"] = (theirs - rating.graded.running_k) / whole
    return curves


def _claimed(
    name: AssetClass,
    graded: Graded,
    reference: Graded | None,
    regraded: Graded | None,
    odds: float = 1.0,
    reference_odds: float = 1.0,
) -> Row:
    """K at mean PDs and, against a reference, the saving with its two parts."""
    k = graded.k(name, odds=odds)
    if not (reference and regraded):
        return {"k": k}
    theirs = reference.k(name, odds=reference_odds) or math.nan
    on_their_scale = regraded.k(name, odds=odds)
    return {
        "k": k,
        "saving": 1 - k / theirs,
        "saving_from_distribution": 1 - on_their_scale / theirs,
        "saving_from_grades": (on_their_scale - k) / theirs,
    }


def _observed(name: AssetClass, graded: Graded, reference: Graded | None) -> Row:
    """K at observed default rates and, against a reference, the saving."""
    k = graded.k(name, observed=True)
    if not (reference and (theirs := reference.k(name, observed=True))):
        return {"k_observed": k}
    at_true_rates = (k + graded.k_lost_to_chance(name)) / (
        theirs + reference.k_lost_to_chance(name)
    )
    return {
        "k_observed": k,
        "saving_observed": 1 - k / theirs,
        "saving_from_chance": at_true_rates - k / theirs,
    }
