"""From stored PDs to rating grades and capital. Nothing here fits a model.

A model's *saving* is 1 less its K over the baseline's K, and there are three. The *claimed* one
takes K at each grade's mean PD, and the *observed* one at its default rate. Both follow "the
paper", Alonso and Carbó (2021), which finds a scale for each model and replicate. A finer scale
saves capital by itself, so that can decide even a saving's sign. The *pooled* one is the one to
quote: by default all models share one scale, with the default rates of all replicates together.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from creditsim import SettingError
from creditsim.report import Chapter
from creditsim.task import Better, Interval, Measure, View
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.influence import Influences, TestedLoans
from creditsim_tasks.fitting.metrics import LoanMetric, of_the_fit
from creditsim_tasks.fitting.predictions import ScoredUnit
from creditsim_tasks.irb.capital import AssetClass, class_in_words
from creditsim_tasks.pd_models.blocks.base import Block
from creditsim_tasks.pd_models.blocks.capital.cautions import capital_cautions, savings_from_chance
from creditsim_tasks.pd_models.blocks.capital.influence import capital_influences
from creditsim_tasks.pd_models.blocks.capital.metrics import (
    CLAIMED,
    CLAIMED_SAVINGS,
    OF_THE_SCALE,
    POOLED,
    capital_metric,
)
from creditsim_tasks.pd_models.blocks.capital.one_unit import CAPITAL_EFFECTS, capital_measures
from creditsim_tasks.pd_models.blocks.capital.savings import Savings
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.blocks.capital.verdicts import capital_column
from creditsim_tasks.pd_models.blocks.capital.views import VIEWS, capital_metrics
from creditsim_tasks.pd_models.report.answer import AnswerColumn
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import CellKey, MeasuredPlaces

_PERCENT = "z.1%"
_WHICH_SAVING = (
    "Quote the pooled saving. The observed and the claimed one are the paper's method, which "
    "finds a scale for each model and replicate."
)


class CapitalBlock(Block):
    key = "capital"
    field = (Capital | None, None)
    effects = CAPITAL_EFFECTS
    needs_fits = True

    def check(self, spec: PdSpec) -> None:
        spec.section(Capital).check_labels(spec.models, spec.studies)
        if not spec.gives_pds(capital_baseline(spec)):
            raise SettingError(
                ("capital",),
                f"the baseline {capital_baseline(spec)} is a score, which has no capital. Give "
                "it calibrate: sigmoid, or name another model in capital.baseline",
            )

    def side_columns(self, spec: PdSpec) -> Mapping[str, SideColumn]:
        return spec.section(Capital).side_columns()

    def declared_metrics(self, spec: PdSpec) -> Mapping[str, LoanMetric]:
        # These describe a model's rating scale: its number of grades, and whether it passes tests.
        declared = {
            f"scale_{name}": LoanMetric(interval=Interval.NONE, title=title, form=form)
            for name, (title, form) in OF_THE_SCALE.items()
        }
        for name in spec.section(Capital).asset_class:
            for_class = f"for {class_in_words(name)}"
            saved = f"Capital saved against {capital_baseline(spec)} {for_class}"
            declared[capital_metric("k", name)] = of_the_fit(
                Better.LOWER, f"Capital per unit of exposure {for_class}", ".2%"
            )
            for saving, kind in CLAIMED_SAVINGS.items():
                declared[capital_metric(saving, name)] = of_the_fit(
                    Better.HIGHER, f"{saved}, {kind}", _PERCENT
                )
            declared[capital_metric("saving_observed", name)] = LoanMetric(
                beside={"claimed": capital_metric("saving", name)},
                title=f"{saved}, observed",
                form=_PERCENT,
                shifts=_from_chance,
            )
            declared[capital_metric(POOLED, name)] = LoanMetric(
                title=f"{saved}, pooled",
                form=_PERCENT,
                beside={
                    "observed": capital_metric("saving_observed", name),
                    "claimed": capital_metric("saving", name),
                },
                remark=_WHICH_SAVING,
                shifts=partial(_doubts_of_pooled, name),
            )
        return declared

    def measures(self, run: PdRun, places: MeasuredPlaces) -> Mapping[str, Measure]:
        return capital_measures(run, places)

    def of_the_fit(self, run: PdRun, places: MeasuredPlaces) -> Measure:
        classes = run.spec.section(Capital).asset_class
        measure = capital_measures(run, places)["capital"]
        # `CLAIMED` names what is taken at mean PDs: K, the claimed saving and its two parts.
        names = [capital_metric(kind, name) for kind in CLAIMED for name in classes]
        function = partial(_by_metric, measure.function, classes)
        return replace(measure, function=function, columns=names)

    def paired_model(self, spec: PdSpec) -> str:
        return capital_baseline(spec)

    def metric_tables(self, run: PdRun) -> Iterable[pa.Table]:
        return capital_metrics(run)

    def influences(
        self, run: PdRun, cell: CellKey, tested: Mapping[str, TestedLoans]
    ) -> Influences:
        if cell.study in (run.spec.section(Capital).studies or run.spec.studies):
            yield from capital_influences(run, tested)

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return VIEWS

    def headline_metrics(self, spec: PdSpec) -> Sequence[str]:
        name = spec.section(Capital).asset_class[0]
        return [capital_metric(kind, name) for kind in (POOLED, "saving_observed", "saving")]

    def cautions(self, run: PdRun) -> Iterable[str]:
        return capital_cautions(run)

    def answer_column(self, context: Context) -> AnswerColumn | None:
        return capital_column(context)

    def chapters(self, context: Context) -> Iterable[Chapter]:
        from creditsim_tasks.pd_models.blocks.capital.chapter import chapter

        return [chapter(context)]


def _by_metric(
    capital: Callable[..., Mapping[str, Any] | None],
    classes: Sequence[str],
    *units: ScoredUnit | None,
) -> dict[str, float]:
    """Turn K and the claimed savings, which are listed by class, into one value for each metric."""
    columns = capital(*units) or {}
    return {
        capital_metric(kind, name): value
        for kind in CLAIMED
        if kind in columns
        for name, value in zip(classes, columns[kind], strict=True)
    }


def _from_chance(run: PdRun, cell: Mapping[str, Any], metric: str) -> Mapping[str, float]:
    """Give the part of each model's observed saving that is due to noisy default rates.

    As the metric's `shifts`, it widens the interval like a further standard error.
    """
    return run.views.once(savings_from_chance).get((CellKey.of(cell), metric), {})


def _doubts_of_pooled(
    asset_class: AssetClass, run: PdRun, cell: Mapping[str, Any], _metric: str
) -> Mapping[str, float]:
    """Give each model a further standard error, since its correction for noise may be wrong."""
    savings = run.views.once(Savings)
    return {model: savings.doubt(CellKey.of(cell), model, asset_class) for model in cell["models"]}


BLOCK = CapitalBlock()
