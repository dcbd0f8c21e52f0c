"""From a task's design to units and their keys."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.errors import InputError
from creditsim.keys import digest, unit_key
from creditsim.spec.schema import Spec
from creditsim.spec.source import SpecSource
from creditsim.task import AnyTask, Cell, Design, Model, Settings

MOST_UNITS = 10_000_000


@dataclass(frozen=True)
class Job:
    """One model on one kind of draw. Its replicates are units, which studies may share."""

    draw_key: str
    draw: Settings
    model: Model
    needs: str | None = None
    """The key of the unit whose handover it needs."""


class Unit(NamedTuple):
    key: str
    job: str
    replicate: int


class Plan:
    """Every unit that a spec asks for."""

    def __init__(self, task: AnyTask, spec: Spec, design: Design[Any]) -> None:
        self.task, self.spec, self.design = task, spec, design
        planned = sum(cell.replicates * len(cell.models) for cell in design.cells)
        if planned > MOST_UNITS:
            raise InputError(f"the spec plans {planned:,} units; the limit is {MOST_UNITS:,}")
        self.jobs: dict[str, Job] = {}
        self._unit_keys: dict[str, list[str]] = {}
        self.units = pa.concat_tables(
            (self._plan(cell, label) for cell in design.cells for label in cell.models),
            promote_options="permissive",
        )

    @classmethod
    def of(cls, source: SpecSource) -> "Plan":
        task, spec = source.load()
        with source.locating_errors():
            return cls(task, spec, task.design(spec))

    @property
    def size(self) -> int:
        """The number of distinct units."""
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
                }
                for cell in self.design.cells
            ]
        )

    def missing(self, stored: Collection[str]) -> list[Unit]:
        """What is planned minus what is stored."""
        return [
            Unit(key, job, replicate)
            for job, keys in self._unit_keys.items()
            for replicate, key in enumerate(keys)
            if key not in stored
        ]

    def _plan(self, cell: Cell, label: str) -> pa.Table:
        model = cell.models[label]
        needed = self._keys(cell, model.needs, 1, None) if model.needs else []
        keys = [*needed, *self._keys(cell, model, cell.replicates, next(iter(needed), None))]
        # A unit that others need belongs to no replicate.
        replicates = np.arange(-len(needed), cell.replicates, dtype=np.int64)
        return pa.table(
            {
                "study": pa.repeat(cell.study, len(keys)),
                "model": pa.repeat(label, len(keys)),
                "replicate": pa.array(replicates, mask=replicates < 0),
                **{factor: pa.repeat(level, len(keys)) for factor, level in cell.levels.items()},
                "unit": pa.array(keys, pa.string()),
            }
        )

    def _keys(self, cell: Cell, model: Model, count: int, needs: str | None) -> list[str]:
        draw_key = digest(
            self.spec.task, self.task.version, self.design.data_hash, self.spec.seed, cell.draw
        )
        job_key = digest(draw_key, model.settings, needs)
        self.jobs.setdefault(job_key, Job(draw_key, cell.draw, model, needs))
        keys = self._unit_keys.setdefault(job_key, [])
        keys.extend(unit_key(job_key, replicate) for replicate in range(len(keys), count))
        return keys[:count]
