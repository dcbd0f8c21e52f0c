"""The task as the engine sees it. The driver computes the point estimates; a unit is a resample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from creditsim.errors import SettingError
from creditsim.task import Cell, Design, Draw, Model, Resampling, Result, Settings, Task, View
from creditsim_tasks.arrays import Indices
from creditsim_tasks.elbe import views
from creditsim_tasks.elbe.cautions import cautions
from creditsim_tasks.elbe.curves import Segment
from creditsim_tasks.elbe.estimates import estimate_tables
from creditsim_tasks.elbe.spec import ElbeSpec, Method

if TYPE_CHECKING:
    from creditsim.api import Run
    from creditsim.task.chapters import Chapter

Segments = Mapping[str, Segment]

Resample = tuple[Segment, Indices, int]
"""A segment, the loans drawn from it, and a seed for what its completion has to guess."""

_COMPLETION_VERSION = 2
"""Like `Task.version`, but only in the keys of the units that complete open cases."""


class Elbe(Task[ElbeSpec, Segments, Resample]):
    spec_type = ElbeSpec
    version = 1
    main_metric = "elbe"
    headline_sql = (
        "select segment, month, loans, elbe, elbe_low, elbe_high, add_on, lgd_in_default, "
        "percentile, status, closed_loans from elbe"
    )

    def design(self, spec: ElbeSpec) -> Design[Segments]:
        workouts = spec.data.load(spec.discount_rate)
        for key, window in (("estimation", spec.estimation), ("downturn", spec.downturn)):
            if window is not None and not window.holds(workouts.default_date).any():
                span = f"{workouts.default_date.min()} to {workouts.default_date.max()}"
                raise SettingError(
                    (key,), f"no loan defaulted in this window; the defaults run from {span}"
                )
        settings = spec.model_dump(mode="json", by_alias=True, include=set(Method.model_fields))
        method = Method.parse(settings)
        del settings["discount_rate"]  # The rates are part of the data's hash.
        if method.open_cases == "complete":
            settings["completion_version"] = _COMPLETION_VERSION
        segments = {
            name: Segment(workouts, number, method) for number, name in enumerate(workouts.segments)
        }
        cells = [
            Cell(
                label,
                {"segment": name},
                replicates,
                {"segment": name, **settings},
                {"elbe": Model({})},
                Resampling("bootstrap", 1.0),
            )
            for label, study in spec.studies.items()
            for _, replicates in study.combinations()
            for name in segments
        ]
        tables = estimate_tables(workouts, segments, method)
        return Design(cells, segments, workouts.content_hash(), tables, workouts.notes)

    def prepare(self, shared: Segments, draw: Draw) -> Resample:
        name = draw.settings["segment"]
        loans = shared[name].resample(np.random.default_rng(draw.seed("loans", name)))
        return shared[name], loans, draw.seed("guesses", name)

    def compute(self, prepared: Resample, settings: Settings) -> Result:
        segment, loans, seed = prepared
        curves = segment.curves(loans, np.random.default_rng(seed))
        values = {
            f"{name}_{month}": value
            for name, curve in curves.by_name().items()
            for month, value in zip(segment.method.months, curve, strict=True)
        }
        values |= {"elbe": curves.estimation.mean[0], "percentile": curves.percentile or np.nan}
        return Result({name: value for name, value in values.items() if not np.isnan(value)})

    def views(self, spec: ElbeSpec) -> Mapping[str, View]:
        return views.VIEWS

    def closing_tables(self, spec: ElbeSpec) -> Mapping[str, str]:
        totals = """
            select segment, loans, round(columns(* exclude (segment, loans)))::bigint
            from provision_totals
        """
        return {"Open cases, with 95% intervals. The view `provisions` has each loan.": totals}

    def cautions(self, run: Run) -> Sequence[str]:
        return list(cautions(run))

    def report(self, run: Run) -> Sequence[Chapter]:
        from creditsim_tasks.elbe.report import chapters

        return chapters(run)
