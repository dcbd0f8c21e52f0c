"""Publishing files so that a crash leaves the old content or the new, never a part."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from creditsim.errors import InputError, RunStopped
from creditsim.system.files import replace_file, sync_folder

UNFINISHED = ".unfinished"


@contextmanager
def publishing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that appears at `path`, synced to disk, only if the `with` block completes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # The leading dot hides it from pandas and R, which read a folder of Parquet files as one.
    scratch = path.with_name(f".{path.name}.{os.getpid()}{UNFINISHED}")
    try:
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace_file(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
    sync_folder(path.parent)


@contextmanager
def writing_to(place: Path) -> Iterator[None]:
    """Explain a failure to write what the user asked for."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        kind = RunStopped if is_full else InputError
        raise kind(f"cannot write to {place}: {error.strerror or error}") from None


def publish(path: Path, content: bytes | str) -> None:
    with publishing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def publish_table(path: Path, table: pa.Table) -> None:
    publish(path, parquet_bytes(table))


def parquet_bytes(table: pa.Table) -> bytes:
    # Writing to a Python file would wait for the interpreter's lock at every page.
    content = pa.BufferOutputStream()
    # Lists hold a unit's predictions. Seeking a dictionary for those, or for the keys, takes as
    # long as all the rest.
    lists = [field for field in table.schema if pa.types.is_list(field.type)]
    others = [field.name for field in table.schema if field not in lists and field.name != "unit"]
    counts = [field.name for field in lists if pa.types.is_integer(field.type.value_type)]
    pq.write_table(
        table,
        content,
        compression="zstd",
        write_page_checksum=True,
        row_group_size=2**17,
        write_batch_size=2**16,
        write_statistics=[field.name for field in table.schema if field not in lists],
        use_dictionary=others,
        column_encoding={f"{name}.list.element": "DELTA_BINARY_PACKED" for name in counts} or None,
    )
    return bytes(content.getvalue())
