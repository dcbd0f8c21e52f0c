"""From a path to cells: unpack the file, and tell its format by its content."""

import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path, PurePosixPath

import pyarrow as pa

from creditsim import InputError
from creditsim_tasks.data.reading import typed_files
from creditsim_tasks.data.reading.options import (
    MAX_PACKING,
    MAX_UNPACKED_BYTES,
    Cells,
    ReadOptions,
)
from creditsim_tasks.data.reading.text_files import read_text
from creditsim_tasks.data.reading.workbooks import check_sheet_sizes, read_workbook

_ALWAYS_ALLOWED_BYTES = 256 * 2**20
_CHUNK_BYTES = 16 * 2**20
_PARQUET = b"PAR1"
_SAS = b"\xc2\xea\x81\x60\xb3\x14\x11\xcf"
_UNPACKING_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError)


def read_cells(path: Path, options: ReadOptions, wanted: Collection[str]) -> Cells:
    try:
        if path.is_file() and _first_bytes(path) == _PARQUET:
            return typed_files.read_parquet(path)
        name, content = _unpacked(path.name, path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None
    except _UNPACKING_ERRORS as error:
        raise InputError(f"cannot unpack it: {error}") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, options, wanted)
    if content.startswith(_PARQUET):
        return typed_files.read_parquet(content)
    if content.startswith((b"ARROW1", b"FEA1")):
        return typed_files.read_feather(content)
    if content[12:20] == _SAS or content.startswith(b"HEADER RECORD*"):
        return typed_files.read_sas(content, options.encoding)
    if content.startswith(b"<stata_dta>") or name.lower().endswith(".dta"):
        return typed_files.read_stata(content)
    try:
        return read_text(content, options, wanted)
    except pa.ArrowException as error:
        raise InputError(f"cannot read it as text: {error}") from None


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(_PARQUET))


def _unpacked(name: str, content: bytes) -> tuple[str, bytes]:
    allowed = min(MAX_UNPACKED_BYTES, max(_ALWAYS_ALLOWED_BYTES, MAX_PACKING * len(content)))
    too_large = InputError(
        f"it unpacks to over {allowed / 2**20:,.0f} MiB, the limit for a file of its size"
    )
    if content.startswith(b"\x1f\x8b"):
        unpacked = io.BytesIO()
        with gzip.open(io.BytesIO(content)) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                if unpacked.write(chunk) and unpacked.tell() > allowed:
                    raise too_large
        name = name.removesuffix(".gz")
        content = unpacked.getvalue()
    if not content.startswith(b"PK\x03\x04"):
        return name, content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > allowed:
            raise too_large
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            check_sheet_sizes(archive)
            return name, content
        files = [one for one in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", one)]
        if len(files) != 1:
            raise InputError(
                f"it should hold one data file, and holds {len(files)}: {', '.join(files[:5])}"
            )
        name = PurePosixPath(files[0]).name
        content = archive.read(files[0])
    return (
        _unpacked(name, content) if name.lower().endswith((".xlsx", ".xlsm")) else (name, content)
    )
