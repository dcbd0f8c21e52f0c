"""Whether grades hold when a model is fitted again, and whether later loans are like earlier.

The view `stability` says how often a loan's grade changes between replicates. It is SQL, so it is
computed only if it is read. Where the test loans come later, `drift.py` adds the view `psi`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated

import pyarrow as pa
from pydantic import Field

from creditsim.report import Chapter
from creditsim.spec import Section
from creditsim.task import Extra, Settings, View
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Recipe
from creditsim_tasks.irb.scale import TEN_GRADES
from creditsim_tasks.pd_models.blocks.base import Block, Planning
from creditsim_tasks.pd_models.blocks.capital.spec import Edges
from creditsim_tasks.pd_models.blocks.stability.chapter import chapter
from creditsim_tasks.pd_models.blocks.stability.drift import (
    BINNING,
    MEASURES_DRIFT,
    feature_psi,
    pd_drift,
    psi_view,
)
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.details import Details, stored_details
from creditsim_tasks.pd_models.stored.places import CellKey, fullest


class Stability(Section):
    cut_offs: Annotated[Edges, Field(max_length=100)] = Field(default=list(TEN_GRADES))


class StabilityBlock(Block):
    key = "stability"
    field = (Stability | None, None)
    role = MEASURES_DRIFT
    needs_fits = True

    def is_used(self, spec: PdSpec) -> bool:
        return True  # Every run has the view `stability`, which costs nothing until it is read.

    def tables(self, planning: Planning) -> Mapping[str, pa.Table]:
        if not self._measures_drift(planning.spec):
            return {}
        return {"_feature_psi": feature_psi(planning.loans, planning.spec.scheme)}

    def units(self, planning: Planning) -> Iterable[tuple[CellKey, Extra]]:
        if self._measures_drift(planning.spec):
            draw = planning.spec.scheme.draw_of_everything(planning.loans)
            for label, model in planning.models.items():
                job = planning.job_on_all_loans(MEASURES_DRIFT, model)
                job = replace(job, settings={**job.settings, **BINNING})
                yield fullest(planning.cells), Extra(label, job, draw=draw)

    def compute(self, partition: Partition, recipe: Recipe, settings: Settings) -> Details:
        partition.check_outcomes()
        return pd_drift(partition, recipe)

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        drift_views = {"psi": psi_view} if self._measures_drift(spec) else {}
        return {"stability": _stability_sql(spec.section(Stability).cut_offs), **drift_views}

    def cautions(self, run: PdRun) -> Iterable[str]:
        if not self._measures_drift(run.spec):
            return
        stored = stored_details(run, MEASURES_DRIFT)
        if any(not BINNING.items() <= details.items() for _, details in stored):
            yield (
                "This run's PSI has the bins of an earlier version, which miss a change in a "
                "column that is mostly one value. `creditsim run` on its spec.yaml would correct "
                "it, with one fit for each model."
            )

    def chapters(self, context: Context) -> Iterable[Chapter]:
        spec = context.spec
        if self.setting(spec):
            grades = len(spec.section(Stability).cut_offs) + 1
            yield chapter(context, grades, with_drift=self._measures_drift(spec))

    def _measures_drift(self, spec: PdSpec) -> bool:
        return bool(self.setting(spec)) and spec.scheme.tests_later_loans


def _stability_sql(cut_offs: Sequence[float]) -> str:
    """Give the SQL. A loan counts once, by the share of its pairs of PDs that differ in grade."""
    grade = " + ".join(["0", *(f"(pd > {cut_off!r}::double::float)::int" for cut_off in cut_offs)])
    place = "study, model, rows, features, balance"
    return f"""
        -- Each place gets a number, by which the loans are grouped far faster than by its names.
        with numbered as materialized (
            select unit, replicate, {place}, (dense_rank() over (order by {place}))::int as place
            from plan where replicate >= 0
        ), graded as (
            select distinct place, replicate, loan, {grade} as grade
            from (select unit, unnest(loan) as loan, unnest(pd) as pd from _records)
            join numbered using (unit) where pd is not null
        ), by_grade as (
            select place, loan, grade, count(*) as times from graded group by all
        ), by_loan as (
            select place, loan,
                1 - sum(times * (times - 1)) / (sum(times) * (sum(times) - 1)) as changed
            from by_grade group by all having sum(times) > 1
        ), book as (
            -- The empty table adds these columns, as nulls, to a book that lacks them.
            select loan, weight, compared
            from (
                from loans union all by name
                select 1::double as weight, true as compared where false
            )
        ), by_place as (
            select place, count(*) as loans,
                fsum(changed * coalesce(weight, 1) order by loan)
                    / fsum(coalesce(weight, 1) order by loan) as changed_grade
            from by_loan join book using (loan) where coalesce(compared, true) group by all
        )
        select {place}, loans, changed_grade
        from by_place join (select distinct place, {place} from numbered) using (place)
        order by all
    """


BLOCK = StabilityBlock()
