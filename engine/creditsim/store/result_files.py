"""The files of stored units. Each is named after its content, and never changes."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from creditsim.errors import InputError
from creditsim.store.files import parquet_bytes, publishing

_REPLACES = b"creditsim.replaces"


@dataclass(frozen=True)
class ResultFile:
    """Mapped into memory, so it stays readable after the writer has merged it into another."""

    path: Path
    content: pa.Buffer

    @classmethod
    def open(cls, path: Path) -> "ResultFile":
        with pa.memory_map(str(path)) as file:
            return cls(path, file.read_buffer())

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        try:
            source = pa.BufferReader(self.content)
            return pq.ParquetFile(source, page_checksum_verification=True).read(columns)
        except (OSError, ValueError, pa.ArrowException):
            raise InputError(
                f"{self.path} is damaged. Run the spec again, which sets it aside and recomputes "
                "what it held."
            ) from None

    def replaced_names(self) -> list[str]:
        with suppress(OSError, ValueError, pa.ArrowException):
            metadata = pq.read_schema(pa.BufferReader(self.content)).metadata or {}
            return list(json.loads(metadata.get(_REPLACES, "[]")))
        return []


def list_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[!.]*.parquet"))


def open_files(folder: Path) -> list[ResultFile]:
    """Every stored unit once, also while the writer merges files or after it died doing so."""
    while True:
        paths = list_files(folder)
        with suppress(FileNotFoundError):
            files = [ResultFile.open(path) for path in paths]
            # A merge during the listing could hide the old files and the new one alike.
            if paths == list_files(folder):
                replaced = {name for file in files for name in file.replaced_names()}
                return [file for file in files if file.path.name not in replaced]
        if any(path.is_symlink() and not path.exists() for path in paths):
            raise InputError(f"{folder} holds a link to a file that is gone")


def publish_records(folder: Path, records: pa.Table, replaces: Iterable[Path] = ()) -> Path:
    names = json.dumps([path.name for path in replaces])
    content = parquet_bytes(records.replace_schema_metadata({_REPLACES: names}))
    path = (
        folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{_checksum(hashlib.sha256(content))}.parquet"
    )
    with publishing(path) as file:
        file.write(content)
    return path


def is_intact(path: Path) -> bool:
    with path.open("rb") as file:
        return path.stem.endswith(_checksum(hashlib.file_digest(file, "sha256")))


def _checksum(digest: "hashlib._Hash") -> str:
    return digest.hexdigest()[:16]
