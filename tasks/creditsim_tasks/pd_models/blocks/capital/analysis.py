"""The capital views, in one pass over the stored predictions after one over the baseline's."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.metrics import ranked_running_sums
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.fitting.schemes import Turn
from creditsim_tasks.irb.capital import AssetClass
from creditsim_tasks.pd_models.blocks.capital.metrics import capital_metric
from creditsim_tasks.pd_models.blocks.capital.rating import (
    GROUPS,
    Graded,
    Rating,
    capital_book,
)
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.blocks.capital.validation import Validation, described, rows_of
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, Place, gives_estimates
from creditsim_tasks.pd_models.stored.predictions import (
    Predictions,
    stored_predictions,
)
from creditsim_tasks.pd_models.stored.rate_effects import pd_odds

Row = dict[str, Any]
Curves = dict[tuple[CellKey, str], dict[Turn, Floats]]


class Analysis:
    def __init__(self, run: PdRun) -> None:
        self._run = run
        self._settings = run.spec.section(Capital)
        self._baseline = capital_baseline(run.spec)
        loans = run.table("loans")
        self._book = run.views.once(capital_book)
        self._borrowers = loans[GROUP].to_numpy() if GROUP in loans.column_names else None
        self.capital: list[Row] = []
        self.grades: list[Row] = []
        self.validation: list[Row] = []
        self.calibration: list[Row] = []
        self.effects: list[tuple[Place, Row]] = []
        self._groups: Curves = defaultdict(dict)
        self._differences: Curves = defaultdict(dict)
        studies = self._settings.studies or run.spec.studies
        baselines: dict[Place, Predictions] = {}
        for unit in stored_predictions(
            run, lambda at: at.cell.study in studies and at.model == self._baseline
        ):
            baselines |= dict.fromkeys(unit.places, unit.take(np.arange(len(unit.loans))))
        rate_baseline = lru_cache(16)(
            lambda place: Rating(self._book, baselines[place], self._baseline)
        )
        for unit in stored_predictions(run, lambda at: at.cell.study in studies):
            if not unit.has_both_outcomes:
                continue
            rate = cache(partial(Rating, self._book, unit))
            for place in unit.places:
                against = place._replace(model=self._baseline)
                baseline = rate_baseline(against) if against in baselines else None
                rating = baseline if baseline and place == against else rate(place.model)
                self._add(place, rating, baseline)

    def pd_groups(self) -> Iterator[Row]:
        for key, (mean_pd, default_rate), count in _averaged(self._groups):
            for group in range(GROUPS):
                values = {"mean_pd": mean_pd[group], "default_rate": default_rate[group]}
                yield {**key, "pd_group": group + 1, "replicates": count, **values}

    def capital_curve(self) -> Iterator[Row]:
        for key, curves, count in _averaged(self._differences):
            for asset_class, *both in zip(self._settings.asset_class, *curves, strict=True):
                for group, (claimed, observed) in enumerate(zip(*both, strict=True)):
                    place = {"asset_class": asset_class, "pd_group": group, "replicates": count}
                    yield {**key, **place, "saving": claimed, "saving_observed": observed}

    def _add(self, place: Place, rating: Rating, baseline: Rating | None) -> None:
        graded = rating.graded
        reference = baseline.graded if baseline else None
        scale = {
            **place.columns(),
            "grades": graded and len(graded.grades.loans),
            "passes": rating.passes,
            "holds_out": rating.holds_out(self._run.spec.seed, place.replicate),
        }
        regraded = Graded(self._book, rating.unit, reference.cut_offs) if reference else None
        for name in self._settings.asset_class:
            row: Row = {"asset_class": name}
            if graded:
                row |= _claimed(name, graded, reference, regraded)
                row |= _observed(name, graded, reference)
                self._add_effects(place, name, graded, reference, regraded)
            self.capital.append(scale | row)
        if gives_estimates(self._run, place):
            self._add_tests(place, rating, baseline)
            self._add_curves(place, rating, reference)

    def _add_effects(
        self,
        place: Place,
        name: AssetClass,
        graded: Graded,
        reference: Graded | None,
        regraded: Graded | None,
    ) -> None:
        ours = pd_odds(self._run, place)
        theirs = pd_odds(self._run, place._replace(model=self._baseline))
        now = _claimed(name, graded, reference, regraded)
        raised = _claimed(name, graded, reference, regraded, ours, theirs)
        effects = {capital_metric(kind, name): raised[kind] - now[kind] for kind in now}
        self.effects.append((place, effects))

    def _add_tests(self, place: Place, rating: Rating, baseline: Rating | None) -> None:
        key = place.columns()
        tests = Validation(
            rating, self._run.spec.scheme.stratified_share(self._run), self._borrowers
        )
        self.validation.append(key | tests.of_the_whole(baseline))
        self.calibration += [key | row for row in tests.by_group()]
        if graded := rating.graded:
            columns = {
                "grade": graded.grades.number,
                "exposure": graded.exposure,
                **described(rating.unit, graded.cut_offs),
                **tests.p_values_by_grade(graded.cut_offs),
                **{f"k_{name}": graded.k_by_grade(name) for name in self._settings.asset_class},
            }
            is_sampled = rating.unit.weights is not None and np.ptp(rating.unit.weights) > 0
            if is_sampled and self._settings.scale_of(place.model) is None:
                # Merging picks rising rates, which on a sampled book pass this test by chance.
                columns["heterogeneity_p"] = np.full(len(graded.exposure), np.nan)
            self.grades += [key | row for row in rows_of(columns)]

    def _add_curves(self, place: Place, rating: Rating, reference: Graded | None) -> None:
        unit = rating.unit
        key = (place.cell, place.model)
        weights = np.ones(len(unit.pd)) if unit.weights is None else unit.weights
        terms = np.array([unit.pd, unit.defaults]) * weights
        sums = ranked_running_sums(unit.pd, terms, GROUPS, weights)
        self._groups[key][place.turn] = np.diff(sums) * GROUPS / weights.sum()
        if rating.graded and reference and (theirs := reference.running_k)[0, :, -1].all():
            whole = np.where(theirs[..., -1:] > 0, theirs[..., -1:], np.nan)
            self._differences[key][place.turn] = (theirs - rating.graded.running_k) / whole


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


def _averaged(curves: Curves) -> Iterator[tuple[Row, Floats, int]]:
    for (cell, model), by_turn in curves.items():
        mean = np.mean([by_turn[turn] for turn in sorted(by_turn)], axis=0)
        yield {**cell._asdict(), "model": model}, mean, len(by_turn)
