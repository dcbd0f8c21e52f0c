"""DuckDB over views that are built only when a query names them."""

import re
import shutil
import tempfile
import weakref
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from creditsim.errors import InputError, unknown
from creditsim.system.resources import available_memory

_MIN_MEMORY = 2**28
_MISSING_TABLE = re.compile(r'Table with name "?(.+?)"? does not exist')
_ASKS_WHAT_EXISTS = re.compile(r"\bshow\b|information_schema|duckdb_|pragma", re.IGNORECASE)


def quoted(name: str) -> str:
    """An SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    """An SQL string."""
    return "'" + text.replace("'", "''") + "'"


class Catalog(ABC):
    """Names that start with an underscore are building blocks for other views, and not listed."""

    def __init__(self) -> None:
        # It downloads nothing, and sees no Python variables.
        settings = {"autoinstall_known_extensions": False, "python_enable_replacements": False}
        self._connection = duckdb.connect(config={**settings, **self._limits()})
        self._connection.execute("set TimeZone = 'UTC'")
        # In a notebook without ipywidgets DuckDB has no bar, and refuses even to turn it off.
        with suppress(duckdb.InvalidInputException):
            self._connection.execute("set enable_progress_bar = false")
        self._defined: set[str] = set()

    def _limits(self) -> dict[str, Any]:
        """What does not fit in memory goes to a folder that only this user can read."""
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
        """A view of any size, in pieces. No other query may run until it has been read."""
        relation = self._bind(self._select_all(name))
        assert relation is not None
        return relation.to_arrow_reader(100_000)

    def write_parquet(self, name: str, path: Path) -> None:
        self.sql(f"copy ({self._select_all(name)}) to {literal(str(path))} (format parquet)")

    def columns(self) -> pa.Table:
        """Every view's columns and their types."""
        described = {name: self.sql(f"describe {quoted(name)}").to_pylist() for name in self.names}
        return pa.Table.from_pylist(
            [
                {"view": name, "column": column["column_name"], "type": column["column_type"]}
                for name, columns in described.items()
                for column in columns
            ]
        )

    def sql(self, query: str) -> pa.Table:
        if _ASKS_WHAT_EXISTS.search(query):
            for name in self.names:
                self._define(name)
        try:
            result = self._bind(query)
            return pa.table({}) if result is None else result.to_arrow_table()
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

    def _bind(self, query: str) -> duckdb.DuckDBPyRelation | None:
        """Let DuckDB say which views the query needs, by missing them one after another."""
        while True:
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
