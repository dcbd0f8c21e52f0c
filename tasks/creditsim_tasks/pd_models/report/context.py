"""What every chapter of `pd_models` reads: the run's estimates, views, colours and main cell.

One `Context` is made for a run and handed to each chapter. A *sample* is the engine's `Sample`: one
metric's values in one cell, by model and replicate, which gives estimates with their corrected
intervals.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.statistics import Estimate
from creditsim.tables import rows_where
from creditsim.task import Sample
from creditsim_tasks.arrays import Floats
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import CellKey, fullest
from creditsim_tasks.reporting import Column
from creditsim_tasks.shown import RankedPalette, Shown


@dataclass(frozen=True)
class _CachedSample(Sample):
    """This sample computes each estimate once, however many tables and findings ask for it."""

    _estimates: dict[object, Estimate] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of(cls, sample: Sample) -> Sample:
        return cls(**{part.name: getattr(sample, part.name) for part in fields(Sample)})

    def contrast(self, weights: Mapping[str, float]) -> Estimate:
        key = tuple(weights.items())
        if key not in self._estimates:
            self._estimates[key] = super().contrast(weights)
        return self._estimates[key]


class Context:
    """This holds a run's samples and views, so that the chapters read each of them once."""

    def __init__(self, run: PdRun) -> None:
        self.run = run
        self.spec: PdSpec = run.spec
        self.models = list(self.spec.models)
        self.pd_models = [model for model in self.models if self.spec.gives_pds(model)]
        """These are the models that give PDs, which leaves out the columns of scores."""
        self.table = cache(run.table)
        self._in_cell = cache(self._cut_to_cell)
        self._samples = {
            (CellKey.of(sample.cell), sample.metric): _CachedSample.of(sample)
            for sample in run.samples()
        }
        self.auc = [sample for sample in self._samples.values() if sample.metric == "auc"]
        self.cells = [CellKey.of(sample.cell) for sample in self.auc]
        self.scored = [cell for cell in self.cells if self.replicates(cell)]
        if self.spec.is_back_test and len(run.table("back_test")):
            self.scored = self.cells  # It has results even where no loan defaulted.

    @property
    def is_empty(self) -> bool:
        return not self.scored

    @property
    def main(self) -> CellKey:
        """The first page's cell is the `fullest` with results, or the first study's in a tie."""
        return fullest(self.scored)

    @cached_property
    def palette(self) -> RankedPalette:
        ranking = self.sample(self.main, "auc").ranking()
        return RankedPalette(self.models, self.spec.baseline_model, ranking, "AUC")

    @cached_property
    def shown(self) -> Shown:
        """These are the models in a figure that any model could be in."""
        return self.palette.shown(self.models)

    @cached_property
    def shown_pds(self) -> Shown:
        """These are the models in a figure that needs PDs."""
        return self.palette.shown(self.pd_models)

    def scored_in(self, studies: Collection[str] | None) -> list[CellKey]:
        """Give the scored cells of these studies, or of all the studies if none is named."""
        return [cell for cell in self.scored if not studies or cell.study in studies]

    def sample(self, cell: CellKey, metric: str) -> Sample:
        """Give a metric's values in a cell. They are all NaN if no model has that metric."""
        if (cell, metric) not in self._samples:
            auc = self._samples[cell, "auc"]
            absent = {model: np.full_like(values, np.nan) for model, values in auc.values.items()}
            return replace(auc, metric=metric, values=absent, plain=None)
        return self._samples[cell, metric]

    def mean(self, cell: CellKey, metric: str, model: str) -> Estimate:
        return self.sample(cell, metric).estimate(model)

    def column(self, title: str, cell: CellKey, metric: str, form: str = "") -> Column:
        """Make the column of a `model_table` that has each model's estimate of a metric."""
        return Column(title, lambda model: self.mean(cell, metric, model).value, form)

    def has_plain_fit(self, cell: CellKey) -> bool:
        return self.sample(cell, "auc").plain is not None

    def source(self, cell: CellKey) -> str:
        """Say where a cell's estimates come from, for a caption."""
        if self.spec.scheme.period_column:
            return "over the periods"
        return "in the plain fit" if self.has_plain_fit(cell) else "averaged over the replicates"

    def replicates(self, cell: CellKey) -> int:
        return max(map(self.sample(cell, "auc").count, self.models))

    def rows_of(
        self, view: str, cell: CellKey | None = None, **equal: object
    ) -> list[dict[str, Any]]:
        return list(rows_where(self._in_cell(view, cell), **equal).to_pylist())

    def values_of(self, view: str, column: str, cell: CellKey, model: str) -> Floats:
        """Read one model's values in a column, without the nulls. It suits a large view."""
        rows = rows_where(self._in_cell(view, cell).select(["model", column]), model=model)
        return np.asarray(rows[column].drop_null(), dtype=np.float64)

    def _cut_to_cell(self, view: str, cell: CellKey | None) -> pa.Table:
        return rows_where(self.table(view), **cell._asdict()) if cell else self.table(view)
