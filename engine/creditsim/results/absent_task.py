"""Reading a run whose task is not installed, by what the folder has kept of that task.

While the task is there, the folder keeps its SQL views and each metric's direction and kind of
interval. `AbsentTask` answers from those, so that the summaries still open.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NoReturn

import pyarrow as pa
import pyarrow.compute as pc

from creditsim.spec.schema import Spec
from creditsim.store.folder import RunFolder, read_table
from creditsim.store.manifest import Manifest, TaskFacts
from creditsim.store.records import RECORD
from creditsim.store.result_files import open_files
from creditsim.tables import typed_table
from creditsim.task.base import AnyTask, Task, View, metric_of
from creditsim.task.design import Draw, Settings
from creditsim.task.metrics import Better, Interval, Metric, Uncertainty
from creditsim.task.reading import RunReader
from creditsim.task.software import is_built_in

METRIC_KINDS = "_metric_kinds"
"""This kept view holds what a user's task said of each metric in each cell."""

_COMPUTED_BY_TASK = "own"
_COLUMNS = ("cell", "metric", "better", "interval", "remark", "uncertainty")


def facts_of(task: AnyTask, spec: Spec) -> TaskFacts | None:
    """Give what the manifest keeps of a user's task. A built-in task is never absent."""
    if is_built_in(task):
        return None
    return TaskFacts(
        main_metric=task.main_metric,
        headline_sql=task.headline_sql,
        sql_views={name: view for name, view in task.views(spec).items() if isinstance(view, str)},
    )


def metric_kinds(task: AnyTask, run: RunReader[Spec]) -> pa.Table:
    declared = task.declared_metrics(run.spec)
    cells = run.table("cells").to_pylist()
    rows = []
    for name in run.sql("select distinct metric from metrics")["metric"].to_pylist():
        metric = declared.get(name) or metric_of(task, name)
        kind = (name, metric.better.name, metric.interval.name, metric.remark)
        for cell in cells:
            uncertainty = _as_text(task.metric_uncertainty(run, cell, name))
            values = (_cell_label(run, cell), *kind, uncertainty)
            rows.append(dict(zip(_COLUMNS, values, strict=True)))
    return typed_table(rows, dict.fromkeys(_COLUMNS, str))


def _as_text(uncertainty: Uncertainty | None) -> str | None:
    if uncertainty is None:
        return None
    is_plain = type(uncertainty) is Uncertainty
    return json.dumps(asdict(uncertainty), default=float) if is_plain else _COMPUTED_BY_TASK


def _cell_label(run: RunReader[Spec], cell: Mapping[str, Any]) -> str:
    return repr([cell[name] for name in ("study", *run.factors)])


def absent_task(folder: RunFolder, manifest: Manifest) -> "AbsentTask":
    files = open_files(folder.results)
    schema = pa.unify_schemas(
        [RECORD, *(file.schema() for file in files)], promote_options="permissive"
    )
    facts = manifest.task_facts
    if facts is None:  # An earlier release wrote the folder.
        stored = (pc.list_flatten(file.read(["metrics"])["metrics"]) for file in files)
        first = next((metrics[0]["metric"].as_py() for metrics in stored if len(metrics)), "value")
        facts = TaskFacts(main_metric=first)
    class_attributes = {
        "main_metric": facts.main_metric,
        "headline_sql": facts.headline_sql,
        "outputs": pa.schema(field for field in schema if field.name not in RECORD.names),
    }
    kept = folder.kept_view(METRIC_KINDS)
    kinds = read_table(kept).to_pylist() if kept.exists() else []
    task_type: type[AbsentTask] = type("AbsentTask", (AbsentTask,), class_attributes)
    return task_type(manifest.task, facts, kinds)


class AbsentTask(Task[Spec, None, None]):
    """This stands in for a task that is not installed. It can read a run, but compute no unit."""

    spec_type = Spec

    def __init__(self, name: str, facts: TaskFacts, kinds: Sequence[Mapping[str, Any]]) -> None:
        self._name = name
        self._facts = facts
        self._kinds = {(row["cell"], row["metric"]): row for row in kinds}

    def design(self, spec: Spec) -> NoReturn:
        raise NotImplementedError

    def prepare(self, shared: None, draw: Draw) -> NoReturn:
        raise NotImplementedError

    def compute(self, prepared: None, settings: Settings) -> NoReturn:
        raise NotImplementedError

    def views(self, spec: Spec) -> Mapping[str, View]:
        return self._facts.sql_views

    def declared_metrics(self, spec: Spec) -> Mapping[str, Metric]:
        return {
            name: Metric(Better[row["better"]], Interval[row["interval"]], remark=row["remark"])
            for (_, name), row in self._kinds.items()
        }

    def metric_uncertainty(
        self, run: RunReader[Spec], cell: Mapping[str, Any], metric: str
    ) -> Uncertainty | None:
        row = self._kinds.get((_cell_label(run, cell), metric))
        if row is None or row["uncertainty"] is None:
            return None
        if row["uncertainty"] == _COMPUTED_BY_TASK:
            return Uncertainty(math.nan)
        return Uncertainty(**json.loads(row["uncertainty"]))

    def cautions(self, run: RunReader[Spec]) -> Sequence[str]:
        caution = (
            f"The task {self._name} is not installed, so its own warnings and chapters are missing."
        )
        if not self._kinds:
            caution += (
                " So are any metrics that it derives, and the intervals allow only for the overlap "
                "that it stated."
            )
        elif any(row["uncertainty"] == _COMPUTED_BY_TASK for row in self._kinds.values()):
            caution += " So are the corrected intervals that it computes itself."
        return [caution]
