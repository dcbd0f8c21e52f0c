"""What every chapter needs: the samples, the colours, and which cell is the main one."""

from collections.abc import Iterable
from functools import cache
from typing import Any

from creditsim.report.drawing import Palette
from creditsim.results import Run
from creditsim.statistics.inference import Estimate, mean_of
from creditsim.statistics.samples import Sample, read_samples
from creditsim.tables import rows_where
from creditsim_tasks.pd_models.predictions import CellKey
from creditsim_tasks.pd_models.spec import PdSpec


class Context:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.spec: PdSpec = run.spec
        self.models = list(self.spec.models)
        self.palette = Palette(self.models)
        self.table = cache(run.table)
        self._samples = {(CellKey.of(one.cell), one.metric): one for one in read_samples(run)}
        self.auc = [sample for sample in self._samples.values() if sample.metric == "auc"]
        self.cells = [CellKey.of(sample.cell) for sample in self.auc]
        self.scored = [cell for cell in self.cells if self.replicates(cell)]

    @property
    def is_empty(self) -> bool:
        return not self.scored

    @property
    def main(self) -> CellKey:
        """The first study's, among the unbalanced cells with the most data."""
        return fullest(self.scored)

    def sample(self, cell: CellKey, metric: str) -> Sample:
        return self._samples[cell, metric]

    def mean(self, cell: CellKey, metric: str, model: str) -> Estimate:
        sample = self.sample(cell, metric)
        return mean_of(sample.values[model], sample.resampling.overlap)

    def replicates(self, cell: CellKey) -> int:
        return max(map(self.sample(cell, "auc").count, self.models))

    def rows_of(
        self, view: str, cell: CellKey | None = None, **equal: object
    ) -> list[dict[str, Any]]:
        levels = cell._asdict() if cell else {}
        return list(rows_where(self.table(view), **levels, **equal).to_pylist())


def fullest(cells: Iterable[CellKey]) -> CellKey:
    return max(cells, key=lambda cell: (cell.balance == "none", cell.rows, cell.features))


def describe(cell: CellKey) -> str:
    balance = "" if cell.balance == "none" else f", balanced by {cell.balance}"
    return f"{cell.study}: {cell.rows:,} loans, {cell.features:,} features{balance}"
