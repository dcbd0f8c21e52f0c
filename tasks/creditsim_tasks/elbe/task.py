"""The task `elbe`, as the engine sees it.

It estimates ELBE and LGD in-default by month in default. The driver computes the point estimates
when it plans the run, and a unit is one bootstrap resample of one segment, for the intervals.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from creditsim.report import Chapter
from creditsim.task import Design, Draw, Result, Settings, Task, Uncertainty, View
from creditsim_tasks.elbe import intervals, views
from creditsim_tasks.elbe.cautions import cautions
from creditsim_tasks.elbe.design import Segments, design
from creditsim_tasks.elbe.spec import ElbeRun, ElbeSpec
from creditsim_tasks.elbe.unit import Resample, compute_unit, draw_resample

_AMOUNTS = [f"{name}{end}" for name in ("provision", "rwa") for end in ("", "_low", "_high")]
_COLUMN_FORMS = {
    **dict.fromkeys(("elbe", "elbe_low", "elbe_high", "add_on", "lgd_in_default"), ".1%"),
    **dict.fromkeys(("loans", "closed_loans", "exposure", "doubtful_exposure", *_AMOUNTS), ",.0f"),
}


class Elbe(Task[ElbeSpec, Segments, Resample]):
    spec_type = ElbeSpec
    version = 1
    main_metric = "elbe"
    headline_sql = (
        "select segment, month, loans, elbe, elbe_low, elbe_high, add_on, lgd_in_default, "
        "percentile, status, closed_loans from elbe"
    )
    column_forms = _COLUMN_FORMS

    def design(self, spec: ElbeSpec) -> Design[Segments]:
        return design(spec)

    def prepare(self, shared: Segments, draw: Draw) -> Resample:
        return draw_resample(shared, draw)

    def compute(self, prepared: Resample, settings: Settings) -> Result:
        return compute_unit(prepared)

    def views(self, spec: ElbeSpec) -> Mapping[str, View]:
        return views.VIEWS

    def metric_uncertainty(self, run: ElbeRun, cell: Mapping[str, Any], metric: str) -> Uncertainty:
        return intervals.uncertainty(run, cell["segment"], metric)

    def closing_tables(self, spec: ElbeSpec) -> Mapping[str, str]:
        totals = """
            select segment, loans, round(columns(* exclude (segment, loans)))::bigint
            from provision_totals
        """
        return {"Open cases, with 95% intervals. The view `provisions` has each loan.": totals}

    def cautions(self, run: ElbeRun) -> Sequence[str]:
        return list(cautions(run))

    def report(self, run: ElbeRun) -> Sequence[Chapter]:
        from creditsim_tasks.elbe.report import chapters

        return chapters(run)
