"""The task as the engine sees it. The driver computes the point estimates; a unit is a resample."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from creditsim.errors import SettingError
from creditsim.task import Cell, Design, Draw, Model, Resampling, Result, Settings, Task, View
from creditsim_tasks.arrays import Indices
from creditsim_tasks.recovery.elbe.curves import Segment
from creditsim_tasks.recovery.elbe.estimates import FEW, FEW_LOANS, TOO_FEW, estimate_tables
from creditsim_tasks.recovery.elbe.spec import ElbeSpec, Method

if TYPE_CHECKING:
    from creditsim.report.content import Chapter
    from creditsim.results import Run

Segments = Mapping[str, Segment]

LEAST_REPLICATES = 20
_CURVES = ("elbe", "add_on", "lgd_in_default", "k")
_ENDS = ", ".join(f"{name}.low as {name}_low, {name}.high as {name}_high" for name in _CURVES)
_JOINS = " ".join(
    f"""
    left join _intervals as {name} on {name}.segment = point.segment
        and {name}.metric = '{name}_' || month and point.{name} is not null
    """
    for name in _CURVES
)
_VIEW = f"select point.*, {_ENDS} from _estimates as point {_JOINS} order by point.segment, month"
_INTERVALS = f"""
    select segment, metric, quantile_cont(value, 0.025) as low, quantile_cont(value, 0.975) as high
    from metrics group by all having count(*) >= {LEAST_REPLICATES}
"""


class Elbe(Task[ElbeSpec, Segments, tuple[Segment, Indices]]):
    spec_type = ElbeSpec
    version = 1
    main_metric = "elbe"
    headline_sql = (
        "select segment, month, loans, elbe, elbe_low, elbe_high, add_on, lgd_in_default, "
        "percentile, status from elbe"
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
        tables = estimate_tables(
            workouts, {name: one.curves() for name, one in segments.items()}, method
        )
        return Design(cells, segments, workouts.content_hash(), tables, workouts.notes)

    def prepare(self, shared: Segments, draw: Draw) -> tuple[Segment, Indices]:
        name = draw.settings["segment"]
        return shared[name], shared[name].resample(np.random.default_rng(draw.seed("loans", name)))

    def compute(self, prepared: tuple[Segment, Indices], settings: Settings) -> Result:
        segment, loans = prepared
        curves = segment.curves(loans)
        values = {
            f"{name}_{month}": value
            for name, curve in curves.by_name().items()
            for month, value in zip(segment.method.months, curve, strict=True)
        }
        values |= {"elbe": curves.estimation.mean[0], "percentile": curves.percentile or np.nan}
        return Result({name: value for name, value in values.items() if not np.isnan(value)})

    def views(self, spec: ElbeSpec) -> Mapping[str, View]:
        return {"elbe": lambda run: run.sql(_VIEW), "_intervals": _INTERVALS}

    def cautions(self, run: Run) -> Sequence[str]:
        return list(_cautions(run))

    def report(self, run: Run) -> Sequence[Chapter]:
        from creditsim_tasks.recovery.elbe.report import chapters

        return chapters(run)


def _cautions(run: Run) -> Iterator[str]:
    by_month = {
        f"status = '{TOO_FEW}'": "too few loans for an estimate",
        f"status = '{FEW}'": f"fewer than {FEW_LOANS} loans",
        "add_on = 0": "the add-on is zero, so LGD in-default holds no unexpected loss,",
        "elbe not between 0 and 1": "ELBE lies outside 0 to 1",
    }
    for condition, problem in by_month.items():
        query = (
            "select segment, list(month order by month) as months from _estimates where "
            f"{condition} group by 1 order by 1"
        )
        for row in run.sql(query).to_pylist():
            months = ", ".join(map(str, row["months"]))
            yield f"Segment {row['segment']}: {problem} at months {months}."
    totals = """
        select segment, max(open_left_out) as left_out, max(outside_0_1) as outside,
            max(percentile) as percentile
        from _estimates group by 1 order by 1
    """
    for row in run.sql(totals).to_pylist():
        segment = f"Segment {row['segment']}"
        if row["percentile"] is None:
            cause = (
                "no month has enough loans in both sets"
                if run.spec.downturn
                else "the spec names no downturn"
            )
            yield f"{segment}: there is no add-on or LGD in-default, since {cause}."
        if row["left_out"]:
            yield (
                f"{segment}: {row['left_out']:,} open cases of the estimation set are left "
                "out. Slow workouts tend to lose more, so ELBE may be too low."
            )
        if row["outside"]:
            yield (
                f"{segment}: up to {row['outside']:,} loans a month have an ELBE below 0 "
                "or above 1, from over-recoveries or costs. They count as they are; the key clip "
                "limits them."
            )
