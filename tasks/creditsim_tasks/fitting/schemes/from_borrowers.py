"""The intervals of a back-test. They come from the loans' influences, added up by borrower.

They allow for the luck of the borrowers in the tested periods, and not for that of the economy.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from creditsim.statistics import Estimate
from creditsim.task import PERIOD, Contrast, Uncertainty
from creditsim_tasks.arrays import Floats, Indices, logistic
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.design_effect import effective_borrowers
from creditsim_tasks.fitting.influence import Learns, Tested, on_ratio
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.fitting.schemes.base import Run

ERRORS = "_borrower_errors"
"""This view keeps the `BorrowerErrors` of each metric."""
MIN_DEFAULTS = 10
"""With fewer defaulted borrowers, a figure gets no interval and no test."""

Label = int | str | None
Key = tuple[str, Label]
"""A model and a period. A book without periods has the one period None."""

_METRICS = ("auc", "brier", "log_loss")


@dataclass(frozen=True)
class BorrowerErrors:
    """This holds one metric's value for each model and period, and how those vary together."""

    metric: str
    keys: Sequence[Key]
    values: Floats
    defaults: Floats
    """These are the effective numbers of borrowers with the rarer outcome."""
    covariances: Floats

    @classmethod
    def of(
        cls, metric: str, units: Mapping[Key, Predictions], borrowers: Indices | None
    ) -> BorrowerErrors | None:
        """Give `None` if no unit has the metric. `borrowers` has the group of each of the loans."""
        from scipy.sparse import csr_array

        is_auc = metric == "auc"
        units = {
            key: unit
            for key, unit in units.items()
            if (unit.has_both_outcomes if is_auc else not unit.is_score)
        }
        if not units:
            return None
        groups = [
            one.loans if borrowers is None else borrowers[one.loans] for one in units.values()
        ]
        values, influences = zip(*(_influences(metric, one) for one in units.values()), strict=True)
        starts = np.cumsum([0, *map(len, groups)])
        by_borrower = csr_array((np.concatenate(influences), np.concatenate(groups), starts))
        by_borrower.sum_duplicates()
        defaults = np.array(list(map(_rarer_borrowers, units.values(), groups)))
        covariances = (by_borrower @ by_borrower.T).toarray()
        return cls(metric, list(units), np.array(values), defaults, covariances)

    def mean(self, weights: Mapping[str, float]) -> Estimate:
        """Estimate a weighted sum of models, averaged over the periods that they all have."""
        periods = self._periods(weights)
        return self._estimate(weights, dict.fromkeys(periods, 1 / (len(periods) or 1)))

    def in_each_period(self, weights: Mapping[str, float]) -> dict[Label, Estimate]:
        return {period: self._estimate(weights, {period: 1}) for period in self._periods(weights)}

    def change(self, model: str, earlier: Label, later: Label) -> Estimate:
        """Estimate how far a model's value has risen between two periods."""
        return self._estimate({model: 1}, {earlier: -1, later: 1})

    def _periods(self, models: Iterable[str]) -> list[Label]:
        known = set(self.keys)
        periods = dict.fromkeys(period for _, period in self.keys)
        return [one for one in periods if all((model, one) in known for model in models)]

    def _estimate(self, models: Mapping[str, float], periods: Mapping[Label, float]) -> Estimate:
        weights = np.array(
            [models.get(one, 0) * periods.get(at, 0) for one, at in self.keys], float
        )
        if np.count_nonzero(weights) != len(models) * len(periods) or not periods:
            return Estimate(math.nan, math.nan, math.nan)
        value = float(weights @ self.values)
        first = next(iter(models))
        defaults = self.defaults[[one == first and at in periods for one, at in self.keys]]
        is_change = min(periods.values()) < 0
        if (defaults.min() if is_change else defaults.sum()) < MIN_DEFAULTS:
            return Estimate(value, math.nan, math.nan)
        variance, df = max(weights @ self.covariances @ weights, 0), defaults.sum() - 1
        if self.metric in ("auc", "gini"):
            # Each period's defaults are centred on their own AUC, which hides one in `defaults`.
            seen = (defaults - 1) / defaults**2
            if not seen.any():
                return Estimate(value, math.nan, math.nan)
            variance *= np.sum(1 / defaults) / seen.sum()
            df = seen.sum() ** 2 / np.sum(seen / defaults**2)
        estimate = Estimate(value, math.sqrt(variance), float(df))
        return self._within_bounds(estimate) if len(models) == 1 and not is_change else estimate

    def _within_bounds(self, estimate: Estimate) -> Estimate:
        """Take the interval on a scale on which the metric has no bounds, and so less skew."""
        value, margin = estimate.value, estimate.interval[1] - estimate.value
        if not margin:
            return replace(estimate, error=math.nan)
        steps = np.array([-margin, margin])
        if self.metric == "gini":
            ends = np.tanh(np.arctanh(value) + steps / (1 - value**2))
        elif self.metric == "auc":
            ends = logistic(math.log(value / (1 - value)) + steps / (value * (1 - value)))
        else:
            ends = value * np.exp(steps / value)
        return replace(estimate, ends=(float(ends[0]), float(ends[1])))


@dataclass(frozen=True, kw_only=True)
class FromBorrowers(Uncertainty):
    errors: BorrowerErrors

    def estimate(self, contrast: Contrast) -> Estimate:
        return self.errors.mean(contrast.weights)


def errors_table(units: Mapping[Key, Predictions], borrowers: Indices | None) -> pa.Table:
    """Give the view `ERRORS`, with a row for each metric, model and period."""
    found = filter(None, (BorrowerErrors.of(metric, units, borrowers) for metric in _METRICS))
    rows = [
        (one.metric, *key, value, defaults, covariances.tolist())
        for one in found
        for key, value, defaults, covariances in zip(
            one.keys, one.values, one.defaults, one.covariances, strict=True
        )
    ]
    names = ("metric", "model", PERIOD, "value", "defaults", "covariances")
    return pa.table({name: [row[at] for row in rows] for at, name in enumerate(names)})


def stored_errors(run: Run) -> dict[str, BorrowerErrors]:
    by_metric = defaultdict(list)
    for row in run.sql(f"from {ERRORS}").to_pylist():
        by_metric[row["metric"]].append(row)
    found = {
        metric: BorrowerErrors(
            metric,
            [(row["model"], row[PERIOD]) for row in rows],
            *(
                np.array([row[name] for row in rows])
                for name in ("value", "defaults", "covariances")
            ),
        )
        for metric, rows in by_metric.items()
    }
    if auc := found.get("auc"):
        doubled = {"values": 2 * auc.values - 1, "covariances": 4 * auc.covariances}
        found["gini"] = BorrowerErrors("gini", auc.keys, defaults=auc.defaults, **doubled)
    return found


def _influences(metric: str, unit: Predictions) -> tuple[float, Floats]:
    """Give the metric, and each loan's influence on it."""
    ones = np.ones(len(unit.loans))
    weights = ones if unit.weights is None else unit.weights
    if metric != "auc":
        losses = weights * metrics.loan_losses(unit.defaults, unit.pd)[metric]
        return float(losses.sum() / weights.sum()), on_ratio(losses, weights)
    loans, bounds = unit.loans.astype(np.intp), [0, len(ones)]
    tested = Tested(loans, unit.defaults, unit.pd, ones, weights, bounds, Learns.NOTHING, False)
    return metrics.auc(unit.defaults, unit.pd, unit.weights), tested.on_ranking()["auc"]


def _rarer_borrowers(unit: Predictions, groups: Indices) -> float:
    weights = np.ones(len(groups)) if unit.weights is None else unit.weights
    return min(
        effective_borrowers(weights[side], groups[side]) if side.any() else 0.0
        for side in (unit.defaults, ~unit.defaults)
    )
