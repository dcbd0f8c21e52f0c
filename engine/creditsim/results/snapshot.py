"""A run folder as it stood when it was opened: its manifest, task, spec and views.

`Snapshot` is the `RunReader` that a task's views and report are given, and the base of the public
`Run`. If the task is not installed, a stand-in answers from what the folder has kept.
"""

import os
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from creditsim.errors import SettingError
from creditsim.results import ranking
from creditsim.results.absent_task import AbsentTask, absent_task
from creditsim.results.samples import read_samples
from creditsim.results.views import Views
from creditsim.spec.evolution import restored
from creditsim.spec.schema import Spec
from creditsim.spec.source import SpecSource
from creditsim.store.folder import RunFolder
from creditsim.store.manifest import read_manifest
from creditsim.task.base import AnyTask, Task
from creditsim.task.chapters import Chapter
from creditsim.task.finding import find_task
from creditsim.task.notes import Note, Severity
from creditsim.task.sample import Sample

PathLike = str | os.PathLike[str]


class Snapshot:
    source: SpecSource | None = None
    """This is the spec as given, if this process has just run it. It may hold functions, which the
    folder does not."""

    def __init__(self, path: PathLike, task: AnyTask | None = None) -> None:
        self.path = Path(path)
        self.manifest = read_manifest(self.path)
        try:
            self.task = task or find_task(self.manifest.task)
        except (SettingError, ImportError):
            self.task = absent_task(RunFolder(self.path), self.manifest)
        self.spec: Spec = restored(self.task.spec_type, self.manifest.spec)
        self.views = Views(self.path, self.manifest, self.task, self)

    @property
    def factors(self) -> Sequence[str]:
        return self.manifest.factors

    @property
    def notes(self) -> Sequence[Note]:
        notes = [Note(text) for text in self.manifest.notes]
        for note in filter(self.manifest.is_warning, notes):
            note.severity = Severity.WARNING
        return notes

    def table(self, view: str) -> pa.Table:
        return self.views.table(view)

    def sql(self, query: str) -> pa.Table:
        return self.views.sql(query)

    def samples(
        self, metrics: Sequence[str] | None = None, study: str | None = None
    ) -> list[Sample]:
        return read_samples(self.task, self, metrics, study)

    def plain_ranking(self) -> Chapter:
        metric = self.task.main_metric
        has_direction = self.has_direction(metric)
        return ranking.plain_ranking(self.samples([metric]), has_direction=has_direction)

    def has_direction(self, metric: str) -> bool:
        """Say whether the task states which end of a metric is better."""
        task = self.task
        # A folder does not keep whether an absent task meant the direction that it had.
        return not isinstance(task, AbsentTask) and (
            metric in task.declared_metrics(self.spec)
            or type(task).lower_is_better is not Task.lower_is_better
        )
