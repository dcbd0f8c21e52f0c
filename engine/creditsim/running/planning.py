"""From a spec to its plan, which is every unit that the spec asks for, with its key.

The task reads the data and gives a design, which lists cells. Each model on each kind of draw
becomes a job, which cells with equal settings share. `Plan.units` is the view `plan`, with a row
for each cell, model and replicate. What it holds and the store lacks is the work to do.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from creditsim.errors import InputError, SettingError, unknown
from creditsim.execution.pieces import with_pieces
from creditsim.execution.units import Job, Unit
from creditsim.execution.worker import Workload
from creditsim.results.absent_task import facts_of
from creditsim.running.keys import draw_key, family_key, job_key, unit_key, unit_keys
from creditsim.spec.schema import Spec, Study
from creditsim.spec.source import SpecSource
from creditsim.startup import not_collecting_garbage
from creditsim.store.records import RECORD
from creditsim.store.writer import StoredPlan
from creditsim.tables import rows_where
from creditsim.task.base import AnyTask, batch_size_of
from creditsim.task.checks import check_names, check_view_names
from creditsim.task.design import PERIOD, PLAIN_FIT, Cell, Design, Device, Model, Settings
from creditsim.task.finding import load_spec
from creditsim.task.gpus import emulated_gpus
from creditsim.wording import listing

MAX_UNITS = 10_000_000
_COLUMNS_BESIDE_FACTORS = (
    *("study", "model", "replicate", "unit", "metric", "value"),
    *("replicates", "models", "resampling", "overlap", "fit_overlap", "plain_fit"),
)

ChooseDevice = Callable[[AnyTask, Spec, list[Settings]], Device]


class Plan:
    def __init__(
        self,
        task: AnyTask,
        spec: Spec,
        design: Design[Any],
        auto_device: Device | None = None,
        stored_keys: Mapping[str, str] | None = None,
    ) -> None:
        """`stored_keys` has, for some units' keys, the key under which the same unit is stored."""
        self._stored_keys = stored_keys
        self.task = task
        self.spec = spec
        self.design = design
        self.auto_device = auto_device
        _check_count(
            sum(
                cell.replicates * len(cell.models) * (len(cell.periods) or 1)
                for cell in design.cells
            )
        )
        self.jobs: dict[str, Job] = {}
        self._unit_keys: dict[str, pa.Array] = {}
        self._devices: dict[str, set[Device]] = defaultdict(set)
        self.units = pa.concat_tables(
            (part for cell in design.cells for part in self._rows_of_cell(cell)),
            promote_options="permissive",
        )

    @classmethod
    def of(
        cls,
        source: SpecSource,
        choose_device: ChooseDevice = lambda *_: "cpu",
        before_reading: Callable[[AnyTask, Spec], None] = lambda *_: None,
    ) -> "Plan":
        """Read a spec and its data, and plan its units.

        `choose_device` is called once the data are read, if a model leaves the choice open.
        """
        task, spec = load_spec(source)
        with source.locating_errors():
            _check_count(units_asked_for(spec))
            _check_until(task, spec)
            before_reading(task, spec)
            design = task.design(spec)
        _check_design(task, spec, design)
        undecided = {
            family_key(model.settings, "cuda"): model.settings
            for cell in design.cells
            for model in cell.models.values()
            if model.device == "auto"
        }
        device = choose_device(task, spec, list(undecided.values())) if undecided else None
        plan = cls(task, spec, design, device)
        if note := plan._note_on_gpus():
            plan.design = replace(design, notes=[*design.notes, note])
        return plan

    def _note_on_gpus(self) -> str | None:
        """Say which models run on a GPU, since that bears on their results."""
        wholly = [label for label, used in self._devices.items() if used == {"cuda"}]
        partly = [label for label, used in self._devices.items() if len(used) > 1]
        parts = [listing(wholly, len(wholly))] if wholly else []
        parts += [f"some units of each of {listing(partly, len(partly))}"] if partly else []
        where = "an emulated GPU, which is the processor" if parts and emulated_gpus() else "a GPU"
        return f"On {where}: {'; '.join(parts)}." if parts else None

    def gpu_models(self, jobs: Iterable[str]) -> list[Settings]:
        """Give the distinct settings of those of the jobs that run on a GPU."""
        on_gpu = (job for job in map(self.jobs.__getitem__, jobs) if job.device == "cuda")
        return list({job.family: job.model.settings for job in on_gpu}.values())

    @property
    def size(self) -> int:
        """Count the distinct units."""
        return sum(map(len, self._unit_keys.values()))

    @property
    def factors(self) -> list[str]:
        return list(self.design.cells[0].levels)

    def cells(self) -> pa.Table:
        return pa.Table.from_pylist(
            [
                {
                    "study": cell.study,
                    **cell.levels,
                    "replicates": cell.replicates,
                    "models": list(cell.models),
                    "resampling": cell.resampling.name,
                    "overlap": float(cell.resampling.overlap),
                    "fit_overlap": float(cell.resampling.fit_overlap or cell.resampling.overlap),
                    "plain_fit": cell.plain_draw is not None,
                }
                for cell in self.design.cells
            ]
        )

    def stored(self) -> StoredPlan:
        design = self.design
        tables = {"plan": self.units, "cells": self.cells(), **design.tables}
        facts = facts_of(self.task, self.spec)
        return StoredPlan(
            self.spec, tables, design.data_hash, design.notes, self.factors, self.auto_device, facts
        )

    def workload(self) -> Workload:
        fills_a_gpu = any(job.device == "cuda" and job.batch_size > 1 for job in self.jobs.values())
        return Workload(
            task=self.task,
            seed=self.spec.seed,
            jobs=with_pieces(self.jobs),
            shared=self.design.shared,
            timeout=self.spec.timeout,
            worker_bytes=self.design.worker_bytes,
            shared_bytes=self.design.shared_bytes,
            gpu_share=1.0 if fills_a_gpu else self.spec.gpu_share,
            gpu_models=self.gpu_models(self.jobs),
        )

    def with_replicates(self, counts: Mapping[int, int]) -> "Plan":
        """Give the plan with other numbers of replicates for the cells at these positions."""
        cells = [
            replace(cell, replicates=counts.get(position, cell.replicates))
            for position, cell in enumerate(self.design.cells)
        ]
        if cells == list(self.design.cells):
            return self
        design = replace(self.design, cells=cells)
        return Plan(self.task, self.spec, design, self.auto_device, self._stored_keys)

    def count_units(self, job: str) -> int:
        return len(self._unit_keys[job])

    def label_of(self, job: str) -> str:
        """Give the label of a model that has this job."""
        return str(rows_where(self.units, unit=self._unit_keys[job][0].as_py())["model"][0])

    def unit_at(self, place: Mapping[str, Any]) -> Unit | None:
        """Find the unit for a row of the view `plan`, even if an edit has changed its key since."""
        rows = rows_where(self.units, unit=place["unit"])
        if not len(rows) and place.keys() == set(self.units.column_names):
            rows = rows_where(self.units, **{k: v for k, v in place.items() if k != "unit"})
        if len(rows["unit"].unique()) != 1:
            return None
        for job, keys in self._unit_keys.items():
            if (replicate := pc.index(keys, rows["unit"][0]).as_py()) >= 0:
                return Unit(keys[replicate].as_py(), job, replicate)
        return None

    def count_missing(self, stored: pa.ChunkedArray) -> Counter[str]:
        """Count the units that are not stored, for each job that has any."""
        return Counter({job: len(replicates) for job, replicates in self._missing(stored)})

    @not_collecting_garbage()
    def missing(self, stored: pa.ChunkedArray) -> list[Unit]:
        """List the units that are planned and not stored."""
        units: list[Unit] = []
        for job, replicates in self._missing(stored):
            keys = self._unit_keys[job].take(replicates).to_numpy(zero_copy_only=False)
            units += map(Unit, keys.tolist(), repeat(job), replicates.tolist())
        return units

    def _missing(self, stored: pa.ChunkedArray) -> Iterator[tuple[str, NDArray[np.intp]]]:
        planned = pa.chunked_array(list(self._unit_keys.values()))
        ends = np.cumsum([len(keys) for keys in self._unit_keys.values()])
        parts = np.split(~np.asarray(pc.is_in(planned, stored)), ends[:-1])
        for job, part in zip(self._unit_keys, parts, strict=True):
            if part.any():
                yield job, np.flatnonzero(part)

    def _add_job(self, draw: Settings, model: Model, count: int) -> str:
        """Plan `count` replicates of the model on this draw, and give the job's key."""
        needs = unit_key(self._add_job(draw, model.needs, 1), 0) if model.needs else None
        device = (self.auto_device or "cpu") if model.device == "auto" else model.device
        spec = self.spec
        data_hash = None if self.design.draws_identify_data else self.design.data_hash
        key_of_draw = draw_key(spec.task, self.task.version, data_hash, spec.seed, draw)
        family = family_key(model.settings, device)
        job = job_key(key_of_draw, family, needs)
        if job not in self.jobs:
            planned = Job(key_of_draw, draw, model, needs, device, family)
            self.jobs[job] = replace(planned, batch_size=batch_size_of(self.task, planned.settings))
        if len(self._unit_keys.get(job, ())) < count:
            keys = unit_keys(job, count)
            if self._stored_keys:
                keys = [self._stored_keys.get(key, key) for key in keys]
            self._unit_keys[job] = pa.array(keys, pa.string())
        return job

    def _rows_of_cell(self, cell: Cell) -> Iterator[pa.Table]:
        """Plan a cell's jobs, and give its rows of the view `plan` in several tables."""
        for step in _in_each_period(cell):
            for label, model in step.models.items():
                for draw, numbers in _draws(step):
                    job = self._add_job(draw, model, len(numbers))
                    yield self._rows_of_job(step, label, job, numbers)
        for extra in cell.extras:
            job = self._add_job(extra.draw or cell.draw, extra.model, extra.replicates)
            part = self._rows_of_job(cell, extra.label, job, range(extra.replicates))
            no_replicate = pa.nulls(len(part), pa.int64())
            yield part.set_column(part.column_names.index("replicate"), "replicate", no_replicate)

    def _rows_of_job(self, cell: Cell, label: str, job: str, numbers: range) -> pa.Table:
        """Give the rows of the view `plan` for a job's replicates and the unit that they need."""
        self._devices[label].add(self.jobs[job].device)
        needed = pa.array(filter(None, [self.jobs[job].needs]), pa.string())
        keys = pa.chunked_array([needed, self._unit_keys[job][: len(numbers)]])
        # A unit that others need belongs to no replicate.
        replicates = np.arange(numbers.start - len(needed), numbers.stop, dtype=np.int64)
        return pa.table(
            {
                "study": pa.repeat(cell.study, len(keys)),
                "model": pa.repeat(label, len(keys)),
                "replicate": pa.array(replicates, mask=replicates < numbers.start),
                **{factor: pa.repeat(level, len(keys)) for factor, level in cell.levels.items()},
                "unit": keys,
            }
        )


def _check_design(task: AnyTask, spec: Spec, design: Design[Any]) -> None:
    if not design.cells:
        raise InputError("the task's design has no cell")
    factors = list(design.cells[0].levels)
    period_columns = [PERIOD] if any(cell.periods for cell in design.cells) else []
    check_names("factor", factors, [*_COLUMNS_BESIDE_FACTORS, *period_columns])
    check_names("output", task.outputs.names, RECORD.names)
    views = {**design.tables, **task.views(spec)}
    # A view may take the place of one of these, but only under its very name.
    replaceable = [name for name in ("metrics", "units", "warnings") if name not in views]
    check_names("view", views, ["plan", "cells", "_records", "_latest", *replaceable])
    check_view_names(views)


def _check_until(task: AnyTask, spec: Spec) -> None:
    for study in getattr(spec, "studies", ()) if task.gives_only_declared_metrics(spec) else ():
        known = task.declared_metrics(spec)
        if (rule := spec.until(study)) and rule.metric not in known:
            at = ("studies", study, "until", "metric")
            raise SettingError(at, unknown("metric", rule.metric, known))


def units_asked_for(spec: Spec) -> int:
    """Count the units from the spec alone, since designing too many cells would take hours."""
    if count := getattr(spec, "count_planned_units", None):
        return int(count())
    studies, models = (getattr(spec, key, None) for key in ("studies", "models"))
    if not isinstance(studies, Mapping):
        return 0
    draws = sum(study.count_replicates() for study in studies.values() if isinstance(study, Study))
    return draws * (len(models) if isinstance(models, Mapping) else 1)


def _check_count(units: int) -> None:
    if units > MAX_UNITS:
        raise InputError(f"the spec plans {units:,} units; the limit is {MAX_UNITS:,}")


def _in_each_period(cell: Cell) -> list[Cell]:
    return [
        replace(
            cell,
            levels={**cell.levels, PERIOD: period.label},
            draw={**cell.draw, **period.draw},
            plain_draw=cell.plain_draw and {**cell.plain_draw, **period.draw},
            models={**cell.models, **period.models},
        )
        for period in cell.periods
    ] or [cell]


def _draws(cell: Cell) -> Iterator[tuple[Settings, range]]:
    """Give the cell's kinds of draw, each with the replicate numbers that views show for it."""
    if cell.plain_draw is not None:
        yield cell.plain_draw, range(PLAIN_FIT, PLAIN_FIT + 1)
    if cell.replicates:
        yield cell.draw, range(cell.replicates)
