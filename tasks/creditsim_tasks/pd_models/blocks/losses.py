"""VaR and ES in money. The package `losses` does the work, for this task and another."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from creditsim.report import Chapter
from creditsim.tables import rows_where
from creditsim.task import Measure, View
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.influence import Influences, Tested, with_pds
from creditsim_tasks.fitting.metrics import LoanMetric
from creditsim_tasks.fitting.predictions import ScoredUnit
from creditsim_tasks.losses.influence import loss_influences
from creditsim_tasks.losses.one_unit import LOSS_EFFECTS, PortfolioLosses
from creditsim_tasks.losses.spec import AMOUNTS, BY_LEVEL, Losses, loss_metric
from creditsim_tasks.losses.views import LossViews, closing_table, views_of
from creditsim_tasks.losses.whole_book import PlacedPredictions
from creditsim_tasks.pd_models.blocks.base import Block, Planning
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.periods import first_snapshots
from creditsim_tasks.pd_models.stored.places import CellKey, MeasuredPlaces, fit_columns, fullest
from creditsim_tasks.pd_models.stored.predictions import stored_predictions

_FULLEST_FIRST = "balance <> 'none', rows desc, features desc, study, balance"


class LossesBlock(Block):
    key = "losses"
    field = (Losses | None, None)
    effects = LOSS_EFFECTS

    def check(self, spec: PdSpec) -> None:
        is_weighted = spec.data.weight is not None
        spec.section(Losses).check(spec.studies, has_file=True, is_weighted=is_weighted)

    def side_columns(self, spec: PdSpec) -> Mapping[str, SideColumn]:
        return spec.section(Losses).side_columns()

    def tables(self, planning: Planning) -> Mapping[str, pa.Table]:
        return {AMOUNTS: planning.spec.section(Losses).amounts(planning.loans)}

    def declared_metrics(self, spec: PdSpec) -> Mapping[str, LoanMetric]:
        return spec.section(Losses).declared_metrics()

    def measures(self, run: PdRun, places: MeasuredPlaces) -> Mapping[str, Measure]:
        return run.views.once(_portfolio_losses).measures(places.table, places.give_pds)

    def of_the_fit(self, run: PdRun, places: MeasuredPlaces) -> Measure:
        figures = self.measures(run, places)["losses"]
        names = list(self.declared_metrics(run.spec))
        return replace(figures, function=partial(_by_metric, figures.function), columns=names)

    def metric_tables(self, run: PdRun) -> Iterable[pa.Table]:
        return _views(run).metrics()

    def influences(self, run: PdRun, cell: CellKey, tested: Mapping[str, Tested]) -> Influences:
        by_unit = rows_where(run.table("losses"), **cell._asdict())
        means = by_unit.group_by(["model", "alpha"], use_threads=False).aggregate(
            [("concentration", "mean")]
        )
        if concentration := {
            (row["model"], row["alpha"]): row["concentration_mean"] for row in means.to_pylist()
        }:
            settings = run.spec.section(Losses)
            amounts = run.sql(f"from {AMOUNTS}")
            yield from loss_influences(settings, amounts, with_pds(tested), concentration)

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return views_of(_views)

    def closing_tables(self, spec: PdSpec) -> Mapping[str, str]:
        has_periods = bool(spec.scheme.period_column)
        return closing_table(
            spec.section(Losses), _FULLEST_FIRST, has_book=True, has_periods=has_periods
        )

    def chapters(self, context: Context) -> Iterable[Chapter]:
        from creditsim_tasks.losses.report import chapter

        settings = context.spec.section(Losses)
        if cells := context.scored_in(settings.studies):
            cell = fullest(cells)._asdict()
            yield chapter(context.run, settings, cell, context.spec.baseline_model, context.palette)


def _by_metric(figures: Callable[[ScoredUnit], Any], unit: ScoredUnit) -> dict[str, float]:
    found = figures(unit)
    return {"expected_loss": found["expected_loss"][0]} | {
        loss_metric(kind, alpha): value
        for kind in BY_LEVEL
        for alpha, value in zip(found["alpha"], found[kind], strict=True)
    }


def _portfolio_losses(run: PdRun) -> PortfolioLosses:
    in_portfolio = run.views.once(first_snapshots) if run.spec.scheme.period_column else None
    return PortfolioLosses.of(run, run.spec.section(Losses), in_portfolio=in_portfolio)


def _views(run: PdRun) -> LossViews:
    judged = run.spec.scheme.judged_loans(run)
    return LossViews(run, run.views.once(_portfolio_losses), fit_columns(run), judged, _predictions)


def _predictions(run: PdRun) -> Iterator[PlacedPredictions]:
    studies = run.spec.section(Losses).studies or run.spec.studies
    for place, unit in stored_predictions(run, lambda place: place.cell.study in studies):
        yield place.columns(), unit


BLOCK = LossesBlock()
