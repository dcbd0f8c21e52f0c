"""The standard errors of a back-test, from the loans' influences added up by borrower.

One matrix for each metric holds the covariances between all the models and periods, so it gives any
mean, difference or change. A hidden view keeps it. The errors allow for the luck of the borrowers
in the tested periods, and not for that of the economy.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from creditsim.statistics import Estimate
from creditsim.task import PERIOD
from creditsim_tasks.arrays import Floats, Indices, logistic
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.design_effect import effective_borrowers
from creditsim_tasks.fitting.influence import Learns, TestedLoans, on_ratio
from creditsim_tasks.fitting.predictions import Label, Predictions
from creditsim_tasks.fitting.schemes.base import Run

ERRORS = "_borrower_errors"
"""This view keeps the `BorrowerErrors` of each metric."""
MIN_DEFAULTS = 10
"""With fewer defaulted borrowers, a figure gets no interval and no test."""

Key = tuple[str, Label]
"""A key is a model and a period. A book without periods has the one period None."""

_METRICS = ("auc", "brier", "log_loss")
_USUAL_DF = 10
"""A few defaults often miss the rare one in a good grade, and then show too little spread. So an
AUC's variance is shrunk toward `_usual_variance`, which gets the weight of this many defaults."""


@dataclass(frozen=True)
class BorrowerErrors:
    """This holds one metric's value for each model and period, and how those vary together."""

    metric: str
    keys: Sequence[Key]
    values: Floats
    defaults: Floats
    """These are the effective numbers of borrowers with the rarer outcome."""
    covariances: Floats
    defaults_in_all: float
    """This counts the distinct borrowers that defaulted, in all the periods together."""

    @classmethod
    def of(
        cls, metric: str, units: Mapping[Key, Predictions], borrowers: Indices | None
    ) -> Self | None:
        """Measure the metric in each unit, or give `None` if no unit has it.

        `borrowers` has the group of each of the book's loans.
        """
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
            unit.loans.astype(np.intp) if borrowers is None else borrowers[unit.loans]
            for unit in units.values()
        ]
        values, influences = zip(*(_influences(metric, one) for one in units.values()), strict=True)
        starts = np.cumsum([0, *map(len, groups)])
        # This has a row for each unit, and a column for each borrower.
        by_borrower = csr_array((np.concatenate(influences), np.concatenate(groups), starts))
        by_borrower.sum_duplicates()
        defaults = np.array(list(map(_rarer_borrowers, units.values(), groups)))
        flagged = [ids[one.defaults] for ids, one in zip(groups, units.values(), strict=True)]
        in_all = len(np.unique(np.concatenate(flagged)))
        covariances = (by_borrower @ by_borrower.T).toarray()
        return cls(metric, list(units), np.array(values), defaults, covariances, in_all)

    def mean(self, models: Mapping[str, float]) -> Estimate:
        """Estimate a weighted sum of models, averaged over the periods that they all have."""
        return self._estimate(models, self._periods(models), self.defaults_in_all)

    def in_each_period(self, models: Mapping[str, float]) -> dict[Label, Estimate]:
        return {
            period: self._estimate(models, [period], math.inf) for period in self._periods(models)
        }

    def p_of_a_fall(self, model: str, earlier: Label, later: Label) -> float:
        """Test, on one side, whether a model's AUC has fallen between two periods.

        The periods' spreads are pooled, since one with a lucky AUC also shows too little spread.
        """
        from scipy.special import stdtr

        rows = [self.keys.index((model, period)) for period in (earlier, later)]
        defaults, covariances = self.defaults[rows], self.covariances[np.ix_(rows, rows)]
        if defaults.min() < MIN_DEFAULTS or not covariances.trace():
            return math.nan
        df = defaults.sum() - 2
        pooled = covariances.diagonal() @ defaults**2 / df * np.sum(1 / defaults)
        variance = pooled * (1 - 2 * covariances[0, 1] / covariances.trace())
        change = Estimate(float(np.diff(self.values[rows])[0]), math.sqrt(max(variance, 0)), df)
        return float(stdtr(df, change.statistic))

    def _periods(self, models: Iterable[str]) -> list[Label]:
        """List the periods in which all these models have a value."""
        known = set(self.keys)
        periods = dict.fromkeys(period for _, period in self.keys)
        return [label for label in periods if all((model, label) in known for model in models)]

    def _estimate(
        self, models: Mapping[str, float], periods: Sequence[Label], most_defaults: float
    ) -> Estimate:
        """Estimate a weighted sum of models, averaged over these periods.

        `most_defaults` keeps a default from counting again in each period that flags it.
        """
        if not periods:
            return Estimate(math.nan, math.nan, math.nan)
        rows = [self.keys.index((model, period)) for model in models for period in periods]
        weights = np.repeat(list(models.values()), len(periods)) / len(periods)
        defaults = self.defaults[rows[: len(periods)]]
        covariances = self.covariances[np.ix_(rows, rows)]
        value = float(weights @ self.values[rows])
        variance = max(weights @ covariances @ weights, 0)
        df = min(defaults.sum(), most_defaults) - 1
        if df + 1 < MIN_DEFAULTS or (len(models) == 1 and not variance):
            return Estimate(value, math.nan, math.nan)
        if self.metric != "auc":
            estimate = Estimate(value, math.sqrt(variance), df)
            return _on_the_log_scale(estimate) if len(models) == 1 else estimate
        # A period's n defaults are centred on their own AUC, so they show (n − 1) / n of its
        # variance, which goes as 1 / n. `corrected` puts the rest back.
        seen = (defaults - 1) / defaults**2
        if not seen.any():
            return Estimate(value, math.nan, math.nan)
        df = min(df, seen.sum() ** 2 / np.sum(seen / defaults**2))
        corrected = variance * np.sum(1 / defaults) / seen.sum()
        if len(models) > 1:
            return Estimate(value, math.sqrt(corrected), df)
        # Borrowers that recur in several periods raise the variance of the mean by this factor.
        overlap = covariances.sum() / covariances.trace()
        usual = _usual_variance(value) * np.mean(1 / defaults) / len(periods) * overlap
        shrunk = (df * corrected + _USUAL_DF * usual) / (df + _USUAL_DF)
        return _on_the_logit_scale(Estimate(value, math.sqrt(shrunk), df + _USUAL_DF))


def _usual_variance(auc: float) -> float:
    """Give the variance of one default's placement, by Newcombe's form of Hanley and McNeil's."""
    return auc * (1 - auc) * ((1 - auc) / (2 - auc) + auc / (1 + auc)) / 2


def _on_the_log_scale(estimate: Estimate) -> Estimate:
    factor = math.exp(estimate.interval[1] / estimate.value - 1)
    return replace(estimate, ends=(estimate.value / factor, estimate.value * factor))


def _on_the_logit_scale(estimate: Estimate) -> Estimate:
    share = estimate.value
    margin = (estimate.interval[1] - share) / (share * (1 - share))
    low, high = logistic(math.log(share / (1 - share)) + np.array([-margin, margin])).tolist()
    return replace(estimate, ends=(low, high))


def errors_table(units: Mapping[Key, Predictions], borrowers: Indices | None) -> pa.Table:
    """Give the view `ERRORS`, with a row for each metric, model and period."""
    by_metric = filter(None, (BorrowerErrors.of(metric, units, borrowers) for metric in _METRICS))
    rows = [
        (errors.metric, *key, value, defaults, covariances.tolist(), errors.defaults_in_all)
        for errors in by_metric
        for key, value, defaults, covariances in zip(
            errors.keys, errors.values, errors.defaults, errors.covariances, strict=True
        )
    ]
    names = ("metric", "model", PERIOD, "value", "defaults", "covariances", "defaults_in_all")
    return pa.table({name: [row[column] for row in rows] for column, name in enumerate(names)})


def stored_errors(run: Run) -> dict[str, BorrowerErrors]:
    by_metric = defaultdict(list)
    for row in run.sql(f"from {ERRORS}").to_pylist():
        by_metric[row["metric"]].append(row)
    return {
        metric: BorrowerErrors(
            metric,
            [(row["model"], row[PERIOD]) for row in rows],
            np.array([row["value"] for row in rows]),
            np.array([row["defaults"] for row in rows]),
            np.array([row["covariances"] for row in rows]),
            rows[0]["defaults_in_all"],
        )
        for metric, rows in by_metric.items()
    }


def _influences(metric: str, unit: Predictions) -> tuple[float, Floats]:
    """Give the metric, and each loan's influence on it."""
    ones = np.ones(len(unit.loans))
    weights = ones if unit.weights is None else unit.weights
    if metric != "auc":
        losses = weights * metrics.loan_losses(unit.defaults, unit.pd)[metric]
        return float(losses.sum() / weights.sum()), on_ratio(losses, weights)
    loans, bounds = unit.loans.astype(np.intp), [0, len(ones)]
    tested = TestedLoans(
        loans, unit.defaults, unit.pd, ones, weights, bounds, Learns.NOTHING, False
    )
    return metrics.auc(unit.defaults, unit.pd, unit.weights), tested.on_ranking()["auc"]


def _rarer_borrowers(unit: Predictions, groups: Indices) -> float:
    """Give the effective number of borrowers with the rarer outcome."""
    weights = np.ones(len(groups)) if unit.weights is None else unit.weights
    return min(
        effective_borrowers(weights[side], groups[side]) if side.any() else 0.0
        for side in (unit.defaults, ~unit.defaults)
    )
