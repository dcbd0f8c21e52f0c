"""DuckDB over views that are built only when a query names them.

A query is sent as it is. When DuckDB says that a table is missing, the subclass creates that view
and the query is sent again. `Views` does so for one run, and `Combined` for several. A view whose
name starts with an underscore serves other views, and is not listed.
"""

import os
import re
import shutil
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from creditsim.errors import InputError, unknown
from creditsim.system.resources import available_memory

_MIN_MEMORY = 2**28
_MISSING_TABLE = re.compile(r'Table with name "?(.+?)"? does not exist')
_ASKS_WHAT_EXISTS = re.compile(r"\bshow\b|information_schema|duckdb_|pragma", re.IGNORECASE)
_COLUMNS_OF_A_STATUS_REPLY = (["Count"], ["Success"])


def quoted(name: str) -> str:
    """Quote a name as an SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    """Quote a text as an SQL string."""
    return "'" + text.replace("'", "''") + "'"


class _Threads:
    """Only the database that was used last keeps DuckDB's threads, however many are open.

    Starting them anew for each query would take several milliseconds on a large machine.
    """

    def __init__(self) -> None:
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._holder: weakref.WeakSet[duckdb.DuckDBPyConnection] = weakref.WeakSet()

    def give_to(self, database: duckdb.DuckDBPyConnection) -> None:
        # A forked process lacks its parent's threads, and would wait for their end for ever.
        if os.getpid() != self._process:
            return
        with self._lock:
            if database not in self._holder:
                # A user's SQL may have locked the settings of either database.
                with suppress(KeyError, duckdb.Error):
                    self._holder.pop().execute("set threads = 1")
                with suppress(duckdb.Error):
                    database.execute("reset threads")
                self._holder.add(database)


_THREADS = _Threads()


class Catalog(ABC):
    def __init__(self) -> None:
        # It downloads nothing, and sees no Python variables.
        settings = {"autoinstall_known_extensions": False, "python_enable_replacements": False}
        # Arrow reads the run's files, so DuckDB's four threads a core for reading would be idle.
        self._connection = duckdb.connect(config={**settings, "async_threads": 0, **self._limits()})
        self._connection.execute("set TimeZone = 'UTC'")
        # In a notebook without ipywidgets DuckDB has no bar, and refuses even to turn it off.
        with suppress(duckdb.InvalidInputException):
            self._connection.execute("set enable_progress_bar = false")
        self._defined: set[str] = set()
        # A statement on the first connection would end an answer that is still being read.
        self._for_settings = self._connection.cursor()
        _THREADS.give_to(self._for_settings)

    def _limits(self) -> dict[str, Any]:
        """Limit the memory, and spill the rest to a folder that only this user can read."""
        limits = {"memory_limit": f"{max(available_memory() // 2, _MIN_MEMORY)}B"}
        try:
            self._scratch: Path | None = Path(tempfile.mkdtemp(prefix="creditsim-query-"))
        except OSError:  # As in a container with nothing to write to.
            self._scratch = None
            return limits | {"temp_directory": ""}
        weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)
        room = shutil.disk_usage(self._scratch).free // 2
        return limits | {
            "temp_directory": str(self._scratch),
            "max_temp_directory_size": f"{room}B",
        }

    @property
    @abstractmethod
    def _all_names(self) -> list[str]: ...

    @abstractmethod
    def _create(self, name: str) -> None: ...

    def _diagnose(self) -> None:  # noqa: B027
        """Raise a clearer error, if there is one, for a query that failed while reading."""

    @property
    def names(self) -> list[str]:
        return [name for name in self._all_names if not name.startswith("_")]

    def table(self, name: str) -> pa.Table:
        return self.sql(self._select_all(name))

    def batches(self, name: str) -> pa.RecordBatchReader:
        return self.stream(self._select_all(name), rows_at_once=100_000)

    def write_parquet(self, name: str, path: Path) -> None:
        self.sql(f"copy ({self._select_all(name)}) to {literal(str(path))} (format parquet)")

    def columns(self) -> pa.Table:
        """List every view's columns and their types."""
        described = {name: self.sql(f"describe {quoted(name)}").to_pylist() for name in self.names}
        return pa.Table.from_pylist(
            [
                {"view": name, "column": column["column_name"], "type": column["column_type"]}
                for name, columns in described.items()
                for column in columns
            ]
        )

    def sql(self, query: str, max_rows: int | None = None) -> pa.Table:
        """Give the answer to a query, or only its first rows."""
        with self._explaining_errors():
            answer = self._answer(query)
            if isinstance(answer, pa.Table):
                return answer[:max_rows]
            if max_rows is None:
                return answer.to_arrow_table()
            # The limit would rename columns that share a name.
            return answer.limit(max_rows).to_arrow_table().rename_columns(answer.columns)

    def stream(self, query: str, rows_at_once: int = 10_000) -> pa.RecordBatchReader:
        """Give an answer of any size in pieces. No other query may run until it has been read."""
        with self._explaining_errors():
            answer = self._answer(query)
            if isinstance(answer, pa.Table):
                return answer.to_reader(rows_at_once)
            reader = answer.to_arrow_reader(rows_at_once)

        def batches() -> Iterator[pa.RecordBatch]:
            try:
                yield from reader
            except OSError as error:  # This is how Arrow passes on DuckDB's errors.
                self._diagnose()
                raise InputError(str(error)) from None

        return pa.RecordBatchReader.from_batches(reader.schema, batches())

    def _answer(self, query: str) -> duckdb.DuckDBPyRelation | pa.Table:
        """Give the rows of the last statement that has any, as DuckDB does.

        The statements run one by one, since one that misses a view is sent again.
        """
        statements = self._connection.extract_statements(query)
        # A missed view would abort a transaction.
        has_transaction = any(one.type == duckdb.StatementType.TRANSACTION for one in statements)
        if has_transaction or _ASKS_WHAT_EXISTS.search(query):
            for name in self.names:
                self._define(name)
        answer = pa.table({})
        has_rows = False
        for number, statement in enumerate(statements, start=1):
            if (result := self._bind(statement)) is None:
                continue
            is_select = statement.type == duckdb.StatementType.SELECT
            gives_rows = is_select or result.columns not in _COLUMNS_OF_A_STATUS_REPLY
            if gives_rows or not has_rows:
                # A later statement may change or drop what this one reads.
                answer = result if number == len(statements) else result.to_arrow_table()
                has_rows = gives_rows
        return answer

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except duckdb.OutOfMemoryException as error:
            raise InputError(
                "the query needs more than half of the free memory and temporary disk. See that "
                f"each join has all its keys. DuckDB says: {str(error).splitlines()[0]}"
            ) from None
        except duckdb.Error as error:
            if isinstance(error, duckdb.InvalidInputException | duckdb.IOException):
                self._diagnose()
            raise InputError(str(error)) from None

    def _select_all(self, name: str) -> str:
        if name not in self.names:
            raise InputError(unknown("view", name, self.names))
        return f"select * from {quoted(name)}"

    def _bind(self, query: str | duckdb.Statement) -> duckdb.DuckDBPyRelation | None:
        """Let DuckDB say which views the query needs, by missing them one after another."""
        while True:
            _THREADS.give_to(self._for_settings)
            try:
                return self._connection.sql(query)
            except duckdb.CatalogException as error:
                missed = _MISSING_TABLE.search(str(error))
                if missed is None:
                    raise
                # SQL ignores letter case.
                spellings = {name.lower(): name for name in self._all_names}
                name = spellings.get(missed[1].lower(), missed[1])
                if name in self._defined:
                    raise
                if name not in self._all_names:
                    raise InputError(unknown("view", name, self.names)) from None
            self._define(name)

    def _define(self, name: str) -> None:
        if name not in self._defined:
            self._create(name)
            self._defined.add(name)
