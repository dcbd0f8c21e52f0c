"""The task `elbe_forecast`, as the engine sees it.

It forecasts a future cohort's ELBE curve under scenarios of unemployment. A unit trains one shape
of neural network, from one random seed, on one split of the past cohorts.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pyarrow as pa

import creditsim
from creditsim.report import Block, Chapter
from creditsim.task import Design, Draw, Metric, Result, Settings, Task, View
from creditsim_tasks.elbe_forecast import answer, keys, unit, views
from creditsim_tasks.elbe_forecast.design import Splits, design
from creditsim_tasks.elbe_forecast.rows import Split
from creditsim_tasks.elbe_forecast.spec import ForecastRun, ForecastSpec
from creditsim_tasks.workouts.open_book import is_from_first_release


class ElbeForecast(Task[ForecastSpec, Splits, tuple[Split, int]]):
    spec_type = ForecastSpec
    version = keys.VERSION
    main_metric = "validation_rmse"
    headline_sql = """
        select segment, scenario, year, month, elbe, low, high, ridge, last_year, difference,
            headline_method, headline_elbe, headline_difference, against_scenario
        from forecast where month in (1, 12, 36)
    """
    outputs = pa.schema([("layers", pa.list_(pa.list_(pa.list_(pa.float64()))))])
    libraries = ("scikit-learn", "torch")

    def design(self, spec: ForecastSpec) -> Design[Splits]:
        creditsim.check_library("torch")
        return design(spec)

    def prepare(self, shared: Splits, draw: Draw) -> tuple[Split, int]:
        return shared[draw.settings["split"]], draw.seed("weights")

    def compute(self, prepared: tuple[Split, int], settings: Settings) -> Result:
        return unit.compute_unit(*prepared, settings)

    def views(self, spec: ForecastSpec) -> Mapping[str, View]:
        return {
            "forecast": views.forecast_view,
            "forecast_accuracy": views.accuracy_view,
            "scenario_totals": views.totals_view,
        }

    def answer(self, run: ForecastRun) -> Sequence[Block]:
        return answer.answer(run)

    def cautions(self, run: ForecastRun) -> Sequence[str]:
        cautions = list(answer.warnings(run))
        cautions += [sentence for wins, sentence in views.verdicts(run) if not wins]
        if is_from_first_release(run):
            cautions.append(
                "This run learnt from closed cases alone, so its forecast is too low if slow "
                "workouts lose more. `creditsim run` on its spec.yaml would correct that."
            )
        return cautions + run.spec.cautions()

    def report(self, run: ForecastRun) -> Sequence[Chapter]:
        from creditsim_tasks.elbe_forecast.report import chapters

        return chapters(run)

    def declared_metrics(self, spec: ForecastSpec) -> Mapping[str, Metric]:
        return unit.METRICS
