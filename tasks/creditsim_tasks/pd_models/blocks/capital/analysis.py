"""The capital views, in one pass over the stored predictions after one over the baseline's."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.fitting.schemes import Turn
from creditsim_tasks.pd_models.blocks.capital.one_unit import Fit, Measure, Pair
from creditsim_tasks.pd_models.blocks.capital.rating import GROUPS, capital_book
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, Place, gives_estimates
from creditsim_tasks.pd_models.stored.predictions import Predictions, stored_predictions
from creditsim_tasks.pd_models.stored.rate_effects import pd_odds

Row = dict[str, Any]
Curves = dict[tuple[CellKey, str], dict[Turn, Floats]]


class Analysis:
    def __init__(self, run: PdRun) -> None:
        self._settings = run.spec.section(Capital)
        self.capital: list[Row] = []
        self.grades: list[Row] = []
        self.validation: list[Row] = []
        self.calibration: list[Row] = []
        self.effects: list[tuple[Place, Row]] = []
        self._groups: Curves = defaultdict(dict)
        self._differences: Curves = defaultdict(dict)
        loans = run.table("loans")
        measure = Measure(
            run.views.once(capital_book),
            run.spec.seed,
            run.spec.scheme.stratified_share(run),
            loans[GROUP].to_numpy() if GROUP in loans.column_names else None,
        )
        for place, part in run.views.each("capital", measure, _pairs(run)):
            self._add(place, part)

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

    def _add(self, place: Place, part: Row) -> None:
        key = place.columns()
        for view in ("capital", "grades", "validation", "calibration"):
            getattr(self, view).extend(key | row for row in part.get(view, ()))
        self.effects.append((place, part["effects"]))
        for name, curves in (("groups", self._groups), ("differences", self._differences)):
            if name in part:
                curves[place.cell, place.model][place.turn] = np.array(part[name])


def _pairs(run: PdRun) -> Iterator[tuple[Place, Pair]]:
    studies = run.spec.section(Capital).studies or run.spec.studies
    baseline = capital_baseline(run.spec)

    def fit(unit: Predictions, place: Place) -> Fit:
        return Fit(unit.alone(), place.model, pd_odds(run, place))

    baselines: dict[Place, Predictions] = {}
    for unit in stored_predictions(
        run, lambda at: at.cell.study in studies and at.model == baseline
    ):
        baselines |= dict.fromkeys(unit.places, unit.take(np.arange(len(unit.loans))))
    for unit in stored_predictions(run, lambda at: at.cell.study in studies):
        for place in unit.places if unit.has_both_outcomes else ():
            against = place._replace(model=baseline)
            theirs = fit(baselines[against], against) if against in baselines else None
            yield (
                place,
                Pair(fit(unit, place), theirs, place.replicate, gives_estimates(run, place)),
            )


def _averaged(curves: Curves) -> Iterator[tuple[Row, Floats, int]]:
    for (cell, model), by_turn in curves.items():
        mean = np.mean([by_turn[turn] for turn in sorted(by_turn)], axis=0)
        yield {**cell._asdict(), "model": model}, mean, len(by_turn)
