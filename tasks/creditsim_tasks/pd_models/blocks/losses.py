"""The `losses` block: the portfolio's VaR and ES in money, from each model's test PDs.

The package `losses` does the work, for this task and for `joint_defaults`. This hands it what only
this task knows: the loans that are held in each period, their obligors, and the segments.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.report import Chapter
from creditsim.tables import rows_where
from creditsim.task import Measure, View
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.given_pds import is_given
from creditsim_tasks.fitting.influence import Influences, TestedLoans, with_pds
from creditsim_tasks.fitting.metrics import LoanMetric
from creditsim_tasks.fitting.predictions import ScoredUnit
from creditsim_tasks.fitting.schemes.out_of_time import later_flags
from creditsim_tasks.losses.cautions import cautions_of_an_old_folder, cautions_of_gaps
from creditsim_tasks.losses.influence import loss_influences
from creditsim_tasks.losses.one_unit import LOSS_EFFECTS, LOSSES, PortfolioLosses
from creditsim_tasks.losses.spec import AMOUNTS, BY_LEVEL, Losses, loss_metric
from creditsim_tasks.losses.views import LossViews, closing_table, views_of
from creditsim_tasks.pd_models.blocks import segments
from creditsim_tasks.pd_models.blocks.base import Block, Planning
from creditsim_tasks.pd_models.blocks.segments.levels import Segment, stored_segments
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import CellKey, MeasuredPlaces, fit_columns, fullest
from creditsim_tasks.pd_models.stored.predictions import borrowers_of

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
        losses = run.views.once(_portfolio_losses)
        measures = losses.measures(places.table, places.give_pds, _segments(run))
        if run.spec.is_back_test:
            del measures[LOSS_EFFECTS]  # They serve only intervals, and given PDs need none.
        return measures

    def of_the_fit(self, run: PdRun, places: MeasuredPlaces) -> Measure:
        figures = self.measures(run, places)[LOSSES]
        names = list(self.declared_metrics(run.spec))
        return replace(figures, function=partial(_by_metric, figures.function), columns=names)

    def metric_tables(self, run: PdRun) -> Iterable[pa.Table]:
        return run.views.once(_views).metrics()

    def influences(
        self, run: PdRun, cell: CellKey, tested: Mapping[str, TestedLoans]
    ) -> Influences:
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
        return views_of(_views, has_segments=segments.BLOCK.is_used(spec))

    def cautions(self, run: PdRun) -> Iterable[str]:
        yield from cautions_of_an_old_folder(run, partial(_is_given, run.spec))
        if (in_book := _in_book(run)) is not None:
            yield from cautions_of_gaps(run, in_book)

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
            yield chapter(
                context.run,
                settings,
                cell,
                context.spec.baseline_model,
                context.palette,
                has_segments=segments.BLOCK.is_used(context.spec),
                has_samples=not context.spec.is_back_test,
                remark=_remark_on_borrowers(context.run),
            )


def _remark_on_borrowers(run: PdRun) -> str:
    if not (group := run.spec.scheme.group):
        return ""
    if run.spec.scheme.groups_are_obligors:
        return f" The loans of one {group} default together."
    return f" Each loan defaults by itself, so the size of a {group} adds no concentration."


def _by_metric(figures: Callable[[ScoredUnit], Any], unit: ScoredUnit) -> dict[str, float]:
    """Turn a unit's loss figures, which are listed by alpha, into one value for each metric."""
    columns = figures(unit)
    return {"expected_loss": columns["expected_loss"][0]} | {
        loss_metric(kind, alpha): value
        for kind in BY_LEVEL
        for alpha, value in zip(columns["alpha"], columns[kind], strict=True)
    }


def _portfolio_losses(run: PdRun) -> PortfolioLosses:
    return PortfolioLosses.of(
        run,
        run.spec.section(Losses),
        in_portfolio=run.spec.scheme.held_loans(run),
        has_outcomes=run.spec.data.has_target,
        obligors=borrowers_of(run) if run.spec.scheme.groups_are_obligors else None,
    )


def _in_book(run: PdRun) -> Flags | None:
    """Say which loans the losses would cover if no column had gaps. An old folder may not know."""
    if (held := run.spec.scheme.held_loans(run)) is not None:
        return held
    if run.spec.scheme.tests_later_loans:
        return later_flags(run)
    return np.ones(len(run.table("loans")), dtype=bool)


def _views(run: PdRun) -> LossViews:
    return LossViews(
        run,
        run.views.once(_portfolio_losses),
        fit_columns(run),
        run.spec.scheme.judged_loans(run),
        partial(_is_given, run.spec),
        _segments(run),
    )


def _is_given(spec: PdSpec, place: Mapping[str, Any]) -> bool:
    return is_given(spec.models[place["model"]])


def _segments(run: PdRun) -> list[Segment]:
    return run.views.once(stored_segments) if segments.BLOCK.is_used(run.spec) else []


BLOCK = LossesBlock()
