"""The `decisions` block: what refusing the loans above each threshold would catch and earn.

The precision is the share of the refused loans that default, and F1 its harmonic mean with the
share of the defaults that are refused. The profit is the margins on the accepted good loans less
the losses on the accepted defaults, for each applicant.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Self

import pyarrow as pa
from pydantic import model_validator

from creditsim.report import Chapter, Table
from creditsim.spec import Positive, Section
from creditsim.task import Better, Measure
from creditsim.wording import interval, percent
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.influence import Influences, TestedLoans, on_ratio, with_pds
from creditsim_tasks.fitting.measured import measured_metrics
from creditsim_tasks.fitting.metrics import (
    LoanMetric,
    Outcome,
    at_a_threshold,
    of_the_fit,
    rate_name,
)
from creditsim_tasks.fitting.predictions import ScoredUnit
from creditsim_tasks.pd_models.blocks.base import Block
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import CellKey, MeasuredPlaces, fit_columns


class Decisions(Section):
    loss: Positive | None = None
    margin: Positive | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.loss is None) != (self.margin is None):
            raise ValueError("give both the loss on a bad loan and the margin on a good one")
        return self


class DecisionsBlock(Block):
    key = "decisions"
    field = (Decisions | None, None)
    effects = "decision_effects"

    def declared_metrics(self, spec: PdSpec) -> Mapping[str, LoanMetric]:
        declared = {}
        for threshold in spec.all_thresholds:
            refusing = f"of refusing loans above {100 * threshold:g}%"
            for name, title in (("precision", "Precision"), ("f1", "F1")):
                declared[rate_name(name, threshold)] = at_a_threshold(
                    Better.HIGHER, Outcome.DEFAULT, f"{title} {refusing}"
                )
            declared[rate_name("profit", threshold)] = of_the_fit(
                Better.HIGHER, f"Profit {refusing}, for each applicant"
            )
        return declared

    def measures(self, run: PdRun, places: MeasuredPlaces) -> Mapping[str, Measure]:
        decisions = run.spec.section(Decisions)
        thresholds = run.spec.all_thresholds
        kinds = ["precision", "f1", *(["profit"] if decisions.margin else [])]
        names = [rate_name(kind, threshold) for kind in kinds for threshold in thresholds]
        return {
            name: Measure(partial(function, decisions, thresholds), names, places.give_pds)
            for name, function in (("decisions", _metrics), (self.effects, _effects))
        }

    def of_the_fit(self, run: PdRun, places: MeasuredPlaces) -> Measure:
        return self.measures(run, places)["decisions"]

    def metric_tables(self, run: PdRun) -> Iterable[pa.Table]:
        return [measured_metrics(run.views.measured("decisions"), fit_columns(run))]

    def influences(
        self, run: PdRun, cell: CellKey, tested: Mapping[str, TestedLoans]
    ) -> Influences:
        decisions = run.spec.section(Decisions)
        for threshold in run.spec.all_thresholds:
            loan_influences = {
                model: _influences(loans, threshold, decisions)
                for model, loans in with_pds(tested).items()
            }
            for name in next(iter(loan_influences.values()), ()):
                by_model = {model: by_metric[name] for model, by_metric in loan_influences.items()}
                yield rate_name(name, threshold), by_model

    def chapters(self, context: Context) -> Iterable[Chapter]:
        return [_chapter(context)]


BLOCK = DecisionsBlock()


def _metrics(
    decisions: Decisions, thresholds: Sequence[float], unit: ScoredUnit, errors: int = 0
) -> dict[str, float]:
    """Give the metrics of refusing the loans above each threshold, with the profit by applicant.

    The book's default rate is first moved by `errors` standard errors.
    """
    counts = unit.predictions.ranked.above(thresholds, unit.pd_odds**errors)
    counts[0] *= unit.odds**errors
    (bad, good), *refused = (counts / counts[:, 0].sum()).T.tolist()
    values: dict[str, float] = {}
    for threshold, (caught, turned_away) in zip(thresholds, refused, strict=True):
        by_kind = {
            "precision": caught / ((caught + turned_away) or math.nan),
            "f1": 2 * caught / ((caught + bad + turned_away) or math.nan),
        }
        if decisions.loss and decisions.margin:
            earned = decisions.margin * (good - turned_away)
            by_kind["profit"] = earned - decisions.loss * (bad - caught)
        values |= {rate_name(name, threshold): value for name, value in by_kind.items()}
    return values


def _effects(
    decisions: Decisions, thresholds: Sequence[float], unit: ScoredUnit
) -> dict[str, float]:
    higher, lower = (_metrics(decisions, thresholds, unit, errors) for errors in (1, -1))
    return {name: (higher[name] - lower[name]) / 2 for name in higher}


def _influences(tested: TestedLoans, threshold: float, decisions: Decisions) -> dict[str, Floats]:
    bad, good = (tested.weights * side for side in (tested.defaults, ~tested.defaults))
    refused = partial(metrics.is_above, threshold=threshold)
    caught, turned_away = (tested.parts(refused, side) for side in (bad, good))
    # The precision gets none, since it may rest on a handful of refused loans.
    influences = {"f1": on_ratio(2 * caught, caught + turned_away + bad)}
    if decisions.loss and decisions.margin:
        profit = decisions.margin * (good - turned_away) - decisions.loss * (bad - caught)
        influences["profit"] = on_ratio(profit, tested.weights)
    return influences


def _chapter(context: Context) -> Chapter:
    decisions = context.spec.section(Decisions)
    choices = [
        (model, cut_off) for model in context.pd_models for cut_off in context.spec.thresholds
    ]
    means = {
        (kind, model, cut_off): context.mean(context.main, rate_name(kind, cut_off), model)
        for model, cut_off in choices
        for kind in ("precision", "f1", "profit")
    }
    kind = "profit" if decisions.margin else "f1"
    scored = [choice for choice in choices if not math.isnan(means[kind, *choice].value)]
    if not scored:
        return Chapter("Cut-offs", [])
    model, threshold = max(scored, key=lambda choice: means[kind, choice[0], choice[1]].value)
    best = means[kind, model, threshold]
    form = ",.0f" if (decisions.margin or 0) >= 100 else ".3f"
    spread = interval(*best.interval, form)
    what = f"earns most: {best.value:{form}} for each applicant"
    if not decisions.margin:
        what = f"has the best F1: {best.value:{form}}"
    finding = (
        f"Refusing the loans that {model} puts above {100 * threshold:g}% {what}"
        f"{f' (95% interval {spread})' if spread else ''}. Picking the best of {len(scored)} "
        "flatters it a little."
    )
    header = ["Model", "Refused above", "Precision", "F1"]
    rows: list[list[object]] = [
        [
            model,
            f"{100 * cut_off:g}%",
            percent(means["precision", model, cut_off].value),
            means["f1", model, cut_off].value,
        ]
        for model, cut_off in choices
    ]
    caption = "Precision is the share of the refused loans that default."
    if decisions.margin:
        header += ["Profit", "95% interval"]
        caption += (
            f" The profit is for each applicant, with a loss of {decisions.loss:,g} on a bad loan "
            f"and a margin of {decisions.margin:,g} on a good one. The book holds only loans that "
            "were granted, so it says nothing of applicants who were refused."
        )
        for row, choice in zip(rows, choices, strict=True):
            profit = means["profit", *choice]
            row += [f"{profit.value:{form}}", interval(*profit.interval, form)]
    return Chapter("Cut-offs", [Table(caption, header, rows, labels=2)], [finding])
