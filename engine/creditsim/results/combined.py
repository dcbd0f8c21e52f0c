"""SQL over several runs. Each view has the rows of them all, with the run's label in `run`."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import pyarrow as pa

from creditsim.errors import InputError
from creditsim.results.catalog import Catalog, literal, quoted
from creditsim.results.snapshot import Snapshot

RunT = TypeVar("RunT", bound=Snapshot)


def by_label(runs: Sequence[RunT]) -> dict[str, RunT]:
    """A run's label is its folder's name, or its path if two runs share a name."""
    names = [run.path.resolve().name for run in runs]
    labels = names if len(set(names)) == len(runs) else [str(run.path) for run in runs]
    if len({run.path.resolve() for run in runs}) < len(runs):
        raise InputError("a run is named twice")
    return dict(zip(labels, runs, strict=True))


class Combined(Catalog):
    def __init__(self, runs: Sequence[Snapshot]) -> None:
        super().__init__()
        self._runs = by_label(runs)

    def stacked(self, tables: Mapping[str, pa.Table]) -> pa.Table:
        """Put the tables below each other, with their labels in the column `run`."""
        parts = []
        for number, (label, table) in enumerate(tables.items()):
            self._connection.register(f"_stacked_{number}", table)
            parts.append(f"select {literal(label)} as run, * from _stacked_{number}")
        return self.sql(" union all by name ".join(parts)) if parts else pa.table({})

    @property
    def _all_names(self) -> list[str]:
        return list(dict.fromkeys(name for run in self._runs.values() for name in run.views.names))

    def _create(self, name: str) -> None:
        parts = []
        for number, (label, run) in enumerate(self._runs.items()):
            if name in run.views.names:
                source = self._source(run, name, f"_{name}_{number}")
                parts.append(f"select {literal(label)} as run, * from {source}")
        self._connection.execute(
            f"create view {quoted(name)} as {' union all by name '.join(parts)}"
        )

    def _source(self, run: Snapshot, view: str, alias: str) -> str:
        if run.views.is_in_memory(view) or self._scratch is None:
            self._connection.register(alias, run.table(view))
            return quoted(alias)
        path = self._scratch / f"{alias}.parquet"
        run.views.write_parquet(view, path)
        return f"read_parquet({literal(str(path))}, hive_partitioning = false)"
