"""The task as the engine sees it. A unit is one structure, slope and seed on one split."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from creditsim.task import Design, Draw, Result, Settings, Task, View
from creditsim_tasks.elbe_forecast import network, views
from creditsim_tasks.elbe_forecast.baselines import accuracy
from creditsim_tasks.elbe_forecast.design import Splits, design
from creditsim_tasks.elbe_forecast.rows import FOLDS, Split
from creditsim_tasks.elbe_forecast.spec import ForecastSpec, Training
from creditsim_tasks.workouts.open_book import is_from_first_release

if TYPE_CHECKING:
    from creditsim.api import Run
    from creditsim.task.chapters import Chapter


class ElbeForecast(Task[ForecastSpec, Splits, tuple[Split, int]]):
    spec_type = ForecastSpec
    version = 1
    main_metric = "validation_rmse"
    headline_sql = """
        select segment, scenario, year, month, elbe, low, high, ridge, last_year, difference
        from forecast where month in (1, 12, 36)
    """
    outputs = pa.schema([("layers", pa.list_(pa.list_(pa.list_(pa.float64()))))])
    libraries = ("scikit-learn", "torch")

    def design(self, spec: ForecastSpec) -> Design[Splits]:
        return design(spec)

    def prepare(self, shared: Splits, draw: Draw) -> tuple[Split, int]:
        return shared[draw.settings["split"]], draw.seed("weights")

    def compute(self, prepared: tuple[Split, int], settings: Settings) -> Result:
        (split, seed), shape = prepared, (settings["structure"], settings["slope"])
        elbe = split.train.elbe
        # A network for each fold, which does not see that fold, and a last one that sees all.
        targets = np.array(
            [np.where(split.fold[:, None] == fold, np.nan, elbe) for fold in range(FOLDS + 1)]
        )
        *folds, final = network.train(
            split.inputs, targets, *shape, Training(**settings["training"]), seed
        )
        unseen = np.array([network.predict(layers, split.inputs, *shape) for layers in folds])
        unseen = unseen[split.fold, np.arange(len(elbe))]
        tested = np.where(
            np.isnan(elbe).all(axis=0), np.nan, network.predict(final, split.new_inputs, *shape)
        )
        metrics = {
            "validation_rmse": accuracy(elbe, unseen)["rmse"],
            **accuracy(split.new.elbe, tested),
        }
        return Result(metrics, {"layers": [layer.tolist() for layer in final]})

    def views(self, spec: ForecastSpec) -> Mapping[str, View]:
        return {
            "forecast": views.forecast_view,
            "forecast_accuracy": views.accuracy_view,
            "scenario_totals": views.totals_view,
        }

    def closing_tables(self, spec: ForecastSpec) -> Mapping[str, str]:
        totals = """
            select segment, scenario, round(columns(['exposure', 'provision', 'difference',
                'difference_low', 'difference_high', 'ridge_difference']))::bigint
            from scenario_totals
        """
        return {"The provision on today's open cases under each scenario's curve.": totals}

    def cautions(self, run: Run) -> Sequence[str]:
        outside = [note for note in run.manifest.notes if note.startswith("Warning")]
        if is_from_first_release(run):
            outside.append(
                "This run learnt from closed cases alone, so its forecast is too low if slow "
                "workouts lose more. `creditsim run` on its spec.yaml would correct that."
            )
        return [*(sentence for wins, sentence in views.verdicts(run) if not wins), *outside]

    def report(self, run: Run) -> Sequence[Chapter]:
        from creditsim_tasks.elbe_forecast.report import chapters

        return chapters(run)

    def lower_is_better(self, metric: str) -> bool:
        return metric.endswith("rmse")
