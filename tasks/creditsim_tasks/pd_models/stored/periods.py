"""Each loan's one test PD, period by period."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from creditsim_tasks.arrays import Flags
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.fitting.schemes.walk_forward import PANEL
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, gives_estimates
from creditsim_tasks.pd_models.stored.predictions import stored_predictions

Label = int | str | None
ByPeriod = dict[tuple[CellKey, str], dict[Label, Predictions]]
"""By cell and model, and then by period, in order. A run without periods has the one label None."""


def tested_once(run: PdRun) -> ByPeriod:
    """A loan that several replicates tested has the first one's PD. Get it with `views.once`."""
    found: dict[tuple[CellKey, str], dict[Label, _First]] = defaultdict(dict)
    units = stored_predictions(run, lambda at: gives_estimates(run, at), with_scores=True)
    for place, unit in units:
        found[place.cell, place.model].setdefault(place.period, _First()).add(unit, place.replicate)
    return {
        key: {label: own[label].unit for label in sorted(own, key=lambda one: one or 0)}
        for key, own in found.items()
    }


class _First:
    unit: Predictions

    def __init__(self) -> None:
        self._replicates = np.empty(0, dtype=int)

    def add(self, unit: Predictions, replicate: int) -> None:
        replicates = np.append(self._replicates, np.full(len(unit.loans), replicate))
        if len(self._replicates):
            own = self.unit
            weights = [one.weights for one in (own, unit) if one.weights is not None]
            unit = replace(
                unit,
                loans=np.append(own.loans, unit.loans),
                defaults=np.append(own.defaults, unit.defaults),
                pd=np.append(own.pd, unit.pd),
                weights=np.concatenate(weights) if weights else None,
            )
        order = np.lexsort((replicates, unit.loans))
        kept = order[np.unique(unit.loans[order], return_index=True)[1]]
        self.unit, self._replicates = unit.take(kept), replicates[kept]


def portfolio_of(run: PdRun, unit: Predictions) -> Predictions:
    """Of a period with several snapshots of an obligor, only the first is in its portfolio."""
    if not run.spec.scheme.period_column:
        return unit
    return unit.take(run.views.once(first_snapshots)[unit.loans])


def obligors_of(run: PdRun, unit: Predictions) -> Predictions:
    """A period's portfolio with a row for each obligor: its riskiest loan, and any default."""
    portfolio = portfolio_of(run, unit)
    if not (run.spec.scheme.period_column and run.spec.scheme.group):
        return portfolio
    by_risk = portfolio.take(np.argsort(-portfolio.pd, kind="stable"))
    groups = run.table("loans")[GROUP].to_numpy()[by_risk.loans]
    _, riskiest, obligor_of = np.unique(groups, return_index=True, return_inverse=True)
    return replace(by_risk.take(riskiest), defaults=np.bincount(obligor_of, by_risk.defaults) > 0)


def first_snapshots(run: PdRun) -> Flags:
    return np.asarray(run.sql(f"from {PANEL}")["is_first"])
