"""From a path to cells: unpack the file, and tell its format by its first bytes.

`Table` calls `read_cells` for each file. `wanted` names columns that the file should have, by which
the readers of text and workbooks find the header.
"""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

import creditsim
from creditsim import InputError
from creditsim.wording import listing
from creditsim_tasks.data.reading import typed_files
from creditsim_tasks.data.reading.options import Cells, ReadOptions, check_unpacked_size
from creditsim_tasks.data.reading.text_files import read_text
from creditsim_tasks.data.reading.workbooks import check_sheet_sizes, read_workbook

_CHUNK_BYTES = 16 * 2**20
_MEMORY_PER_BYTE = 2
"""The cells take at least this much memory for each byte of text, beside the text itself."""
_PARQUET = b"PAR1"
_SAS = b"\xc2\xea\x81\x60\xb3\x14\x11\xcf"
_ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda packed: pa.CompressedInputStream(packed, "zstd"),
}
_UNPACKING_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError)
_NOT_DATA = re.compile(
    r"/$|(^|/)(\.|__MACOSX|_SUCCESS|~\$)"
    r"|(^|/)[^/]*(read.?me|licen[cs]e|liesmich|dictionary|codebook)[^/]*$"
    r"|\.(md|pdf|docx?|rtf|html?|names|ya?ml|json|log|png|jpe?g|ipynb|py)$",
    re.IGNORECASE,
)


def may_hold_data(name: str) -> bool:
    """Tell by its name whether a file in a folder or a zip is neither hidden nor a document."""
    return not _NOT_DATA.search(name)


def read_cells(path: Path, options: ReadOptions, wanted: Collection[str]) -> Cells:
    notes: list[str] = []
    try:
        if path.is_file() and _first_bytes(path) == _PARQUET:
            return typed_files.read_parquet(path)
        _check_room(path.stat().st_size, held=0)
        name, content = _unpacked(path.name, path.read_bytes(), notes)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None
    except _UNPACKING_ERRORS as error:
        raise InputError(f"cannot unpack it: {error}") from None
    cells = _by_format(name, content, options, wanted)
    cells.notes[:0] = notes
    return cells


def _by_format(name: str, content: bytes, options: ReadOptions, wanted: Collection[str]) -> Cells:
    if content.startswith((_ZIP, b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, options, wanted)
    if content.startswith(_PARQUET):
        return typed_files.read_parquet(content)
    if content.startswith((b"ARROW1", b"FEA1")):
        return typed_files.read_feather(content)
    if content.startswith((b"$FL2", b"$FL3")):
        return typed_files.read_labelled("SPSS", content, options.encoding)
    if content.startswith(b"HEADER RECORD*"):
        return typed_files.read_xport(content, options.encoding)
    if content[12:20] == _SAS:
        return typed_files.read_sas(content, options.encoding)
    if content.startswith(b"<stata_dta>") or ".dta" in PurePosixPath(name.lower()).suffixes:
        return typed_files.read_stata(content)
    try:
        return read_text(content, options, wanted)
    except pa.ArrowException as error:
        raise InputError(f"cannot read it as text: {error}") from None


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(_PARQUET))


def _check_room(size: int, held: int) -> None:
    if size > _CHUNK_BYTES:
        needed = (1 + _MEMORY_PER_BYTE) * size - held
        creditsim.check_memory(needed, f"reading {size / 2**20:,.0f} MiB of it")


def _unpacked(name: str, content: bytes, notes: list[str]) -> tuple[str, bytes]:
    """Undo any compression, and give the data file's name and bytes. A workbook stays zipped."""
    for start, opener in _STREAMS.items():
        if re.match(start, content):
            content = _streamed(content, opener)
    if not content.startswith(_ZIP):
        return name, content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        check_unpacked_size(size, len(content))
        _check_room(size, held=0)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            check_sheet_sizes(archive)
            return name, content
        members = [member for member in archive.namelist() if not member.endswith("/")]
        files = members if len(members) == 1 else list(filter(may_hold_data, members))
        if len(files) != 1:
            raise InputError(
                f"it should hold one data file, and holds {len(files)}: {listing(files, 5)}. "
                "Unpack it, and name one file or their folder"
            )
        name = PurePosixPath(files[0]).name
        notes += [f"its file {name!r}"] if len(members) > 1 else []
        content = archive.read(files[0])
    is_workbook = name.lower().endswith((".xlsx", ".xlsm"))
    return _unpacked(name, content, notes) if is_workbook else (name, content)


def _streamed(content: bytes, opener: Callable[[io.BytesIO], Any]) -> bytes:
    """Unpack a stream, and check the limits on the way against the part that has been read."""
    packed = io.BytesIO(content)
    unpacked = io.BytesIO()
    with opener(packed) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            unpacked.write(chunk)
            check_unpacked_size(unpacked.tell(), packed.tell())
            _check_room(unpacked.tell(), held=unpacked.tell())
    return unpacked.getvalue()
