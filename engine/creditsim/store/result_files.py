"""The files of stored units. Each is named after its content, and never changes.

When the writer merges small files, the new file's metadata names those that it replaces. Readers
skip the replaced files, so a merge never shows a unit twice.
"""

import errno
import hashlib
import json
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from creditsim.errors import InputError
from creditsim.store.files import parquet_bytes, publish
from creditsim.store.records import DONE
from creditsim.system.files import can_map_files

SMALL_FILE_BYTES = 4 * 2**20

_REPLACES = b"creditsim.replaces"
_GONE = (errno.ENOENT, errno.ESTALE)
_LISTING_SECONDS = 90.0
"""This is longer than NFS remembers a folder's listing."""


@dataclass(frozen=True)
class ResultFile:
    """This file of records stays readable after the writer has merged and removed it."""

    path: Path
    content: pa.Buffer | None
    """The bytes are mapped into memory, or copied where that is unsafe. A file that is too large to
    be merged is not copied: it has `None` here, and is read from its path."""

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        try:
            with pq.ParquetFile(self._source(), page_checksum_verification=True) as file:
                return file.read(columns)
        except (OSError, ValueError, pa.ArrowException):
            if self.content is None and not self.path.exists():
                raise InputError(
                    f"{self.path} has gone since the run was opened. Open the run again."
                ) from None
            raise InputError(
                f"{self.path} is damaged. Run the spec again, which sets it aside and recomputes "
                "what it held."
            ) from None

    def read_as(self, schema: pa.Schema) -> pa.Table:
        """Give these columns. One that is newer than the file is null."""
        table = self.read(["unit", *schema.names])
        for field in schema:
            if field.name not in table.column_names:
                table = table.append_column(field, pa.nulls(len(table), field.type))
        return table.select(schema.names)

    def schema(self) -> pa.Schema:
        try:
            return pq.read_schema(self._source()).remove_metadata()
        except (OSError, ValueError, pa.ArrowException):
            return self.read().schema  # Reading raises the error that says what is wrong.

    def replaced_names(self) -> list[str]:
        try:
            metadata = pq.read_schema(self._source()).metadata or {}
            return list(json.loads(metadata.get(_REPLACES, "[]")))
        except (OSError, ValueError, pa.ArrowException) as error:
            if getattr(error, "errno", None) in _GONE:
                raise
            return []

    def _source(self) -> pa.BufferReader | Path:
        return self.path if self.content is None else pa.BufferReader(self.content)


def merging_limit(files: int) -> int:
    """Give the size in bytes below which files are merged.

    It rises with the number of files, so that this grows as the square root of the store's size.
    """
    return SMALL_FILE_BYTES * (1 + files // 64)


def list_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[!.]*.parquet"))


def open_files(folder: Path) -> list[ResultFile]:
    """Open the files that hold the stored units, leaving out those that a merge has replaced.

    This is safe while the writer merges files, and after it died doing so.
    """
    can_map = can_map_files(folder)
    deadline = time.monotonic() + _LISTING_SECONDS
    while True:
        paths = list_files(folder)
        try:
            files = [
                _mapped(path) if can_map else _copied_if_small(path, len(paths)) for path in paths
            ]
            # A merge during the listing could hide the old files and the new one alike.
            if paths == list_files(folder):
                replaced = {name for file in files for name in file.replaced_names()}
                return [file for file in files if file.path.name not in replaced]
        except OSError as error:
            if error.errno not in _GONE or time.monotonic() > deadline:
                raise InputError(f"cannot read {folder}: {error}") from None
            if any(path.is_symlink() and not path.exists() for path in paths):
                raise InputError(f"{folder} holds a link to a file that is gone") from None
            time.sleep(0.02)


def _mapped(path: Path) -> ResultFile:
    with pa.memory_map(str(path)) as file:
        return ResultFile(path, file.read_buffer())


def _copied_if_small(path: Path, files: int) -> ResultFile:
    is_small = path.stat().st_size < merging_limit(files)
    return ResultFile(path, pa.py_buffer(path.read_bytes()) if is_small else None)


def done_units(file: ResultFile) -> pa.ChunkedArray:
    """Give the unit's key for each row of the file, or null where the unit failed."""
    rows = file.read(["unit", "status"])
    return pc.if_else(pc.equal(rows["status"], DONE), rows["unit"], None)


def without_repeats(files: Sequence[ResultFile]) -> list[ResultFile]:
    """Keep each unit's first successful record, and all failures.

    A unit is stored twice after a file was copied or two folders were joined. A file that loses
    only some of its rows is copied into memory.
    """
    units = [done_units(file) for file in files]
    all_units = pa.chunked_array([chunk for keys in units for chunk in keys.chunks], pa.string())
    if pc.count_distinct(all_units).as_py() == len(all_units) - all_units.null_count:
        return list(files)
    first_row = pc.index_in(all_units, all_units).to_numpy()
    is_kept = (first_row == np.arange(len(first_row))) | all_units.is_null().to_numpy()
    file_ends = np.cumsum(list(map(len, units)))
    kept = []
    for file, mask in zip(files, np.split(is_kept, file_ends), strict=False):
        if mask.all():
            kept.append(file)
        elif mask.any():
            content = parquet_bytes(file.read().filter(mask))
            kept.append(replace(file, content=pa.py_buffer(content)))
    return kept


def publish_records(folder: Path, records: pa.Table, replaces: Iterable[Path] = ()) -> Path:
    names = json.dumps([path.name for path in replaces])
    content = parquet_bytes(records.replace_schema_metadata({_REPLACES: names}))
    checksum = _checksum(hashlib.sha256(content))
    path = folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{checksum}.parquet"
    publish(path, content)
    return path


def is_intact(path: Path) -> bool:
    with path.open("rb") as file:
        return path.stem.endswith(_checksum(hashlib.file_digest(file, "sha256")))


def _checksum(digest: "hashlib._Hash") -> str:
    return digest.hexdigest()[:16]
