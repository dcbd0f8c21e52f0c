"""The task as the engine sees it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from creditsim.task import Design, Draw, Result, Settings, Task, View
from creditsim_tasks import metrics
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.learners.base import FitWarning
from creditsim_tasks.learners.model import PdModel
from creditsim_tasks.pd_models import predictions
from creditsim_tasks.pd_models.design import design
from creditsim_tasks.pd_models.partition import Partition, draw_partition
from creditsim_tasks.pd_models.spec import PdSpec

if TYPE_CHECKING:
    from creditsim.results import Run


class PdModels(Task[PdSpec, Loans, Partition]):
    spec_type = PdSpec
    version = 1
    main_metric = "auc"
    outputs = predictions.OUTPUTS
    libraries = ("lightgbm", "numba", "scikit-learn", "scipy", "torch", "xgboost")

    def design(self, spec: PdSpec) -> Design[Loans]:
        return design(spec)

    def prepare(self, shared: Loans, draw: Draw) -> Partition:
        return draw_partition(shared, draw)

    def compute(self, prepared: Partition, settings: Settings) -> Result:
        model = PdModel.parse("model", settings["model"])
        predict = model.learner.fit(prepared.train, prepared.draw.seed("fit", model.learner.name))
        # Scored as stored, so that anyone can reproduce the metrics from the predictions.
        pd = predict(prepared.test_values).astype(np.float32)
        if pd.shape != prepared.test_defaults.shape or not ((pd >= 0) & (pd <= 1)).all():
            raise ValueError("the model did not give one PD between 0 and 1 for each loan")
        if pd.min() == pd.max():
            warnings.warn("gives every test loan the same PD", FitWarning, stacklevel=1)
        loans = prepared.test_loans.astype(np.int32)
        outputs = {"loan": loans, "defaulted": prepared.test_defaults, "pd": pd}
        return Result(metrics.score(prepared.test_defaults, pd), outputs)

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return {"predictions": predictions.VIEW}

    def derived_metrics(self, run: Run) -> pa.Table:
        rows = [
            {**place, "metric": metric, "value": value}
            for unit in predictions.stored_predictions(run)
            for metric, value in metrics.rates_at(
                unit.defaults, unit.pd, run.spec.thresholds
            ).items()
            for place in unit.places
        ]
        schema = [*predictions.place_schema(run), ("metric", pa.string()), ("value", pa.float64())]
        return pa.Table.from_pylist(rows, pa.schema(schema))

    def lower_is_better(self, metric: str) -> bool:
        return metrics.lower_is_better(metric)
