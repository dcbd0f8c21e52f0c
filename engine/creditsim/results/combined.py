"""SQL over several runs at once."""

from collections.abc import Sequence

from creditsim.errors import InputError
from creditsim.results.catalog import Catalog, literal, quoted
from creditsim.results.snapshot import Snapshot


class Combined(Catalog):
    def __init__(self, runs: Sequence[Snapshot]) -> None:
        super().__init__()
        names = [run.path.resolve().name for run in runs]
        labels = names if len(set(names)) == len(runs) else [str(run.path) for run in runs]
        if len({run.path.resolve() for run in runs}) < len(runs):
            raise InputError("a run is named twice")
        self._runs = dict(zip(labels, runs, strict=True))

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
