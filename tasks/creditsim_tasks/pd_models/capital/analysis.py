"""The capital views, in one pass over the stored predictions after one over the baseline's."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.irb import backtests
from creditsim_tasks.metrics import ranked_running_sums
from creditsim_tasks.pd_models.capital.rating import GROUPS, Book, Graded, Rating
from creditsim_tasks.pd_models.predictions import CellKey, Place, Predictions, stored_predictions

if TYPE_CHECKING:
    from creditsim.results import Run

Row = dict[str, Any]
Curves = dict[tuple[CellKey, str], dict[int, Floats]]


class Analysis:
    def __init__(self, run: Run) -> None:
        self._seed = run.spec.seed
        self._settings = run.spec.capital
        self._baseline = run.spec.capital_baseline
        self._book = _book(run)
        self.capital: list[Row] = []
        self.grades: list[Row] = []
        self.validation: list[Row] = []
        self._groups: Curves = defaultdict(dict)
        self._differences: Curves = defaultdict(dict)
        studies = self._settings.studies or run.spec.studies
        baselines: dict[Place, Predictions] = {}
        for unit in stored_predictions(
            run, lambda at: at.cell.study in studies and at.model == self._baseline
        ):
            # Copied, so as not to keep the whole of its file in memory.
            kept = Predictions([], unit.loans.copy(), unit.defaults.copy(), unit.pd.copy())
            baselines |= dict.fromkeys(unit.places, kept)
        rate_baseline = lru_cache(16)(
            lambda place: Rating(self._book, baselines[place], self._baseline)
        )
        for unit in stored_predictions(run, lambda at: at.cell.study in studies):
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
            for asset_class, curve in zip(self._settings.asset_class, curves, strict=True):
                for group, saving in enumerate(curve):
                    place = {"asset_class": asset_class, "pd_group": group}
                    yield {**key, **place, "replicates": count, "saving": saving}

    def _add(self, place: Place, rating: Rating, baseline: Rating | None) -> None:
        key, unit, graded = place.columns(), rating.unit, rating.graded
        sums = ranked_running_sums(unit.pd, np.array([unit.pd, unit.defaults]), GROUPS)
        self._groups[place.cell, place.model][place.replicate] = (
            np.diff(sums) * GROUPS / len(unit.pd)
        )
        self.validation.append(key | _validation(rating, baseline))
        scale = {
            "grades": graded and len(graded.grades.loans),
            "passes": rating.passes,
            "holds_out": rating.holds_out(self._seed, place.replicate),
        }
        reference = baseline.graded if baseline else None
        self.capital += [key | scale | row for row in self._capital(unit, graded, reference)]
        if graded:
            self.grades += [key | row for row in self._grades(graded)]
        if graded and reference and (theirs := reference.running_k)[:, -1].all():
            saved = (theirs - graded.running_k) / theirs[:, -1:]
            self._differences[place.cell, place.model][place.replicate] = saved

    def _capital(
        self, unit: Predictions, graded: Graded | None, reference: Graded | None
    ) -> Iterator[Row]:
        on_their_scale = Graded(self._book, unit, reference.cut_offs) if reference else None
        for name in self._settings.asset_class:
            row: Row = {"asset_class": name}
            if graded:
                row |= {"k": graded.k(name), "k_observed": graded.k(name, observed=True)}
            if graded and reference and on_their_scale:
                theirs = reference.k(name) or math.nan
                theirs_observed = reference.k(name, observed=True) or math.nan
                regraded = on_their_scale.k(name)
                row |= {
                    "saving": 1 - row["k"] / theirs,
                    "saving_from_distribution": 1 - regraded / theirs,
                    "saving_from_grades": (regraded - row["k"]) / theirs,
                    "saving_observed": 1 - row["k_observed"] / theirs_observed,
                }
            yield row

    def _grades(self, graded: Graded) -> Iterator[Row]:
        grades, edges = graded.grades, np.array([0.0, *graded.cut_offs, 1.0])
        counts = (grades.loans, grades.defaults)
        columns = {
            "grade": grades.number,
            "above": edges[grades.number - 1],
            "up_to": edges[grades.number],
            "loans": grades.loans.astype(int),
            "defaults": grades.defaults.astype(int),
            "exposure": graded.exposure,
            "mean_pd": grades.mean_pd,
            "default_rate": grades.default_rate,
            "jeffreys_p": backtests.jeffreys_test(*counts, grades.mean_pd),
            "binomial_p": backtests.binomial_test(*counts, grades.mean_pd),
            "heterogeneity_p": np.append(np.nan, backtests.adjacent_grade_test(*counts)),
            **{f"k_{name}": graded.k_by_grade(name) for name in self._settings.asset_class},
        }
        for values in zip(*(column.tolist() for column in columns.values()), strict=True):
            yield dict(zip(columns, values, strict=True))


def _validation(rating: Rating, baseline: Rating | None) -> Row:
    unit, auc = rating.unit, rating.placements.interval()
    row: Row = {"auc": auc.auc, "auc_low": auc.low, "auc_high": auc.high}
    row["spiegelhalter_p"] = backtests.spiegelhalter_test(unit.defaults, unit.pd).p_value
    if baseline:
        test = rating.placements.against(baseline.placements)
        row |= {"auc_gain": test.difference, "delong_p": test.p_value}
    if rating.graded:
        grades = rating.graded.grades
        by_grade = (grades.loans, grades.defaults, grades.mean_pd)
        row["hosmer_lemeshow_p"] = backtests.hosmer_lemeshow_test(*by_grade).p_value
        row["portfolio_z_p"] = backtests.portfolio_z_test(*by_grade).p_value
        row["herfindahl"] = backtests.herfindahl_index(grades.loans)
    return row


def _book(run: Run) -> Book:
    loans, settings = run.table("loans"), run.spec.capital
    lgd = (
        loans["lgd"].to_numpy()
        if isinstance(settings.lgd, str)
        else np.full(len(loans), settings.lgd)
    )
    exposure = loans["exposure"].to_numpy() if settings.exposure else np.ones(len(loans))
    return Book(settings, exposure, lgd)


def _averaged(curves: Curves) -> Iterator[tuple[Row, Floats, int]]:
    for (cell, model), by_replicate in curves.items():
        mean = np.mean([by_replicate[replicate] for replicate in sorted(by_replicate)], axis=0)
        yield {**cell._asdict(), "model": model}, mean, len(by_replicate)
