"""The SQL views of a run, each built when a query first names it.

A view is SQL, or a function that computes a table. The folder's writer keeps computed tables in
`views/`, each marked with a hash of the plan, the result files' names and the code. A reader takes
a kept table only while that mark is current.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from creditsim.errors import InputError
from creditsim.hashing import digest
from creditsim.results.absent_task import METRIC_KINDS, AbsentTask, metric_kinds
from creditsim.results.catalog import Catalog, quoted
from creditsim.results.comparing import summarise
from creditsim.results.measure_files import MeasureFiles
from creditsim.results.measuring import Measuring
from creditsim.results.parts import Mapper, each_part
from creditsim.spec.schema import Spec
from creditsim.store.files import UNFINISHED, publish_table
from creditsim.store.folder import RunFolder, read_table
from creditsim.store.manifest import Manifest
from creditsim.store.records import record_schema
from creditsim.store.result_files import ResultFile, done_units, open_files, without_repeats
from creditsim.system.files import replace_file
from creditsim.task.base import AnyTask, View
from creditsim.task.design import PERIOD
from creditsim.task.measures import Measured, UnitMeasures
from creditsim.task.reading import RunReader
from creditsim.task.software import code_of_views, is_built_in

T = TypeVar("T")

_FINGERPRINT = b"creditsim.fingerprint"
_CONTENTS = b"creditsim.contents"
"""This mark leaves out the code, and serves a reader that lacks the task."""


# A unit has several records only if it failed and was tried again.
_LATEST_RECORDS = """
    with planned as not materialized (
        select unit, status, seconds, host, finished_at, error, traceback, warnings
        from _records semi join plan using (unit)
    )
    from planned where status = 'done'
    union all (
        from planned anti join (select unit from _records where status = 'done') using (unit)
        where status = 'failed'
        qualify 1 = row_number() over (partition by unit order by finished_at desc)
    )
"""
_UNITS = """
    select unit, model, _latest.* exclude (unit)
    from (select distinct unit, model from plan) join _latest using (unit)
    order by model, unit
"""
_WARNINGS = """
    select * from (
        select plan.* exclude (unit), unnest(_latest.warnings) as warning
        from plan join _latest using (unit)
    ) order by all
"""
_ON_DEMAND: dict[str, View] = {"summary": lambda run: summarise(run.samples())}
"""These views are never kept, so that a run does not wait for them. A task's view of the same name
comes first."""


class Views(Catalog):
    """These are the views of the run's files as they stood when it was opened.

    `_records` has every stored row, with the task's output columns.
    """

    def __init__(self, path: Path, manifest: Manifest, task: AnyTask, run: RunReader[Spec]) -> None:
        super().__init__()
        self._manifest = manifest
        self._task = task
        self._run = run
        self._folder = RunFolder(path.absolute())
        self._opened = open_files(self._folder.results)
        self.mapper: Mapper | None = None
        """The folder's writer sets it. Without it, all is computed here and nothing is stored."""
        self._derived: dict[object, Any] = {}
        self._views: dict[str, View] = {
            "metrics": partial(_metrics, task),
            "units": _UNITS,
            "warnings": _WARNINGS,
            "_latest": _LATEST_RECORDS,
            **task.views(run.spec),
        }
        taken = {name.lower() for name in (*self._views, *manifest.tables)}
        self._views |= {name: view for name, view in _ON_DEMAND.items() if name not in taken}
        self._mark = _CONTENTS if isinstance(task, AbsentTask) else _FINGERPRINT
        if isinstance(task, AbsentTask):
            for name in filter(self._is_kept, (path.stem for path in _kept_paths(self._folder))):
                self._views[name] = partial(_read_kept, self._folder.kept_view(name))
        elif not is_built_in(task):
            self._views[METRIC_KINDS] = partial(metric_kinds, task)

    def outputs(self, units: Container[str], columns: Sequence[str]) -> Iterator[pa.Table]:
        """Give `unit` and these output columns for the units that are done, file by file."""
        stored = record_schema(self._task.outputs)
        schema = pa.schema([stored.field(name) for name in ("unit", *columns)])
        for file, done in zip(self._files, self._done_units, strict=True):
            wanted = [unit is not None and unit in units for unit in done]
            if any(wanted):
                yield file.read_as(schema).filter(pa.array(wanted))

    def stored(self, name: str) -> pa.Table | None:
        """Give a table of the design as it was stored, even if a view has taken its name."""
        if name not in self._manifest.tables:
            return None
        return read_table(self._folder.plan_table(self._manifest.plan, name))

    def once(self, derive: Callable[[Any], T]) -> T:
        """Give `derive(run)`, which is computed only once however many views need it."""
        if derive not in self._derived:
            self._derived[derive] = derive(self._run)
        result: T = self._derived[derive]
        return result

    def measured(self, name: str) -> Measured:
        """See `ViewReader.measured`."""
        return self._measuring.measured(name, self.mapper)

    @cached_property
    def unit_measures(self) -> tuple[UnitMeasures, MeasureFiles] | None:
        """Give the task's measures, if it has any, and the files that keep them."""
        wanted = self._task.unit_measures(self._run)
        return (wanted, MeasureFiles(self._folder, wanted, self._code)) if wanted else None

    def each(
        self, name: str, measure: Callable[[Any], Any], inputs: Iterable[tuple[T, Any]]
    ) -> Iterator[tuple[T, Any]]:
        """See `ViewReader.each`."""
        return each_part(self._folder.parts(name), self._code, self.mapper, measure, inputs)

    def keep(self) -> None:
        """Store the computed views for readers. Only the folder's writer may call this."""
        computed = {
            name
            for name, view in self._views.items()
            if callable(view) and view is not _ON_DEMAND.get(name)
        }
        # First, so that a stop cannot leave old views among the new.
        remove_kept_views(self._folder, but=[name for name in computed if self._is_kept(name)])
        if self.unit_measures:
            self.unit_measures[1].remove_outdated()
        for name in computed:
            if self._kept(name) is None:
                table = self.sql(f"select * from {quoted(name)}")
                marked = table.replace_schema_metadata(self._marks)
                publish_table(self._folder.kept_view(name), marked)

    def is_in_memory(self, name: str) -> bool:
        """Say whether a view is held as a table. One in SQL may be far larger than the memory."""
        return not isinstance(self._views.get(name), str)

    @property
    def _all_names(self) -> list[str]:
        return list(dict.fromkeys([*self._views, *self._manifest.tables, "_records"]))

    def _diagnose(self) -> None:
        for file in self._opened:
            file.read()

    def _create(self, name: str) -> None:
        view = self._views.get(name)
        if name == "_records":
            self._define_records()
        elif view is None:
            self._connection.register(name, self.stored(name))
        elif isinstance(view, str):
            self._bind(f"create view {quoted(name)} as {_sealed(view)}")
        else:
            kept = self._kept(name)
            table = view(self._run) if kept is None else kept
            try:
                self._connection.register(name, table)
            except duckdb.InvalidInputException:
                raise InputError(
                    f"the task's view {name} must give a table, and gave {type(table).__name__}"
                ) from None

    def _define_records(self) -> None:
        import pyarrow.dataset as ds
        from pyarrow.fs import LocalFileSystem

        checked = ds.ParquetFragmentScanOptions(page_checksum_verification=True)
        parquet = ds.ParquetFileFormat(default_fragment_scan_options=checked)
        fragments = [
            parquet.make_fragment(str(file.path), LocalFileSystem())
            if file.content is None
            else parquet.make_fragment(file.content)
            for file in self._files
        ]
        schema = record_schema(self._task.outputs)
        self._connection.register("_records", ds.FileSystemDataset(fragments, schema, parquet))

    def _is_kept(self, name: str) -> bool:
        return self._is_current(_marks_of(self._folder.kept_view(name)))

    def _is_current(self, marks: Mapping[bytes, bytes]) -> bool:
        return self._mark in marks and marks[self._mark] == self._marks[self._mark]

    def _kept(self, name: str) -> pa.Table | None:
        with suppress(InputError):
            table = read_table(self._folder.kept_view(name))
            if self._is_current(table.schema.metadata or {}):
                return table
        return None

    @cached_property
    def _measuring(self) -> Measuring:
        if self.unit_measures is None:
            raise InputError("a view asks for a measure, and its task has no unit_measures")
        return Measuring(*self.unit_measures, self._files, self._done_units, self._task.outputs)

    @cached_property
    def _done_units(self) -> list[list[str | None]]:
        """Give the unit of each row of each file, or `None` where it failed."""
        return [done_units(file).to_pylist() for file in self._files]

    @cached_property
    def _files(self) -> list[ResultFile]:
        return without_repeats(self._opened)

    @cached_property
    def _marks(self) -> dict[bytes, bytes]:
        """Hash all that a computed view depends on: the plan, the stored files and the code."""
        contents = digest(self._manifest.plan, [file.path.name for file in self._opened])
        return {_CONTENTS: contents.encode(), _FINGERPRINT: digest(contents, self._code).encode()}

    @cached_property
    def _code(self) -> str:
        return "" if isinstance(self._task, AbsentTask) else code_of_views(self._task)


def remove_kept_views(folder: RunFolder, but: Container[str] = ()) -> None:
    """Remove the files of `views/` that are about to be outdated, and leave a user's own.

    A program that reads one can then never take old numbers for current ones.
    """
    for path in _kept_paths(folder):
        # Without its task, a folder needs the kinds of its metrics, and outdated ones will do.
        if path.stem not in but and path.stem != METRIC_KINDS and _FINGERPRINT in _marks_of(path):
            # On Windows this waits for a reader, where removing it at once would fail.
            removed = path.with_name(f".{path.name}{UNFINISHED}")
            replace_file(path, removed)
            removed.unlink()


def _kept_paths(folder: RunFolder) -> list[Path]:
    return sorted(folder.kept_view("*").parent.glob("*.parquet"))


def _sealed(view: str) -> str:
    """Wrap a view's SQL so that DuckDB finishes the view's joins before it starts on a query's.

    DuckDB takes the stored lists for one row, and would otherwise pair every loan with every other.
    It moves no join past an `unnest`, yet still passes filters through.
    """
    if "unnest(" not in view.lower():
        return view
    inner = view.strip().rstrip(";")
    return f"select * exclude (_seal) from (select *, unnest([0]) as _seal from ({inner}\n))"


def _marks_of(path: Path) -> Mapping[bytes, bytes]:
    try:
        return dict(pq.read_schema(path).metadata or {})
    except (OSError, pa.ArrowException):
        return {}


def _read_kept(path: Path, _: RunReader[Spec]) -> pa.Table:
    return read_table(path)


def has_periods(run: RunReader[Spec]) -> bool:
    return PERIOD not in run.factors and PERIOD in run.sql("from plan limit 0").column_names


def _metrics(task: AnyTask, run: RunReader[Spec]) -> pa.Table:
    stored = run.sql(
        """
        select plan.* exclude (unit), entry.metric as metric, entry.value as value
        from plan join (select unit, unnest(metrics) as entry from _records) using (unit)
        """
    )
    derived = task.derived_metrics(run)
    periods = [PERIOD] if has_periods(run) else []
    order = ["study", *run.factors, "model", "replicate", *periods, "metric"]
    parts = [stored]
    if derived is not None:
        derived = derived.cast(stored.schema)
        if set(derived["metric"].unique()) & set(stored["metric"].unique()):
            stored = stored.join(derived.select(order), order, join_type="left anti")
        parts = [stored, derived]
    return pa.concat_tables(parts).sort_by([(column, "ascending") for column in order])
