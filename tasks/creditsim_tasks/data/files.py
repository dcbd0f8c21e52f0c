"""A user's file as an Arrow table."""

import zipfile
import zlib
from collections import Counter
from pathlib import Path, PurePosixPath

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from creditsim.errors import InputError


def read_file(path: Path) -> pa.Table:
    """Comma-separated UTF-8 text, a zip that holds one such file, or Parquet."""
    try:
        content = _unzipped(path) if zipfile.is_zipfile(path) else path.read_bytes()
        source = pa.BufferReader(content)
        table = pq.ParquetFile(source).read() if content[:4] == b"PAR1" else _parse_csv(source)
        names = [name.strip() for name in table.column_names]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (pa.ArrowException, zipfile.BadZipFile, zlib.error, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{path} has several columns named {repeated[0]!r}")
    return table.rename_columns(names)


def _unzipped(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        names = [
            entry.filename
            for entry in archive.infolist()
            if not entry.is_dir() and not PurePosixPath(entry.filename).name.startswith(".")
        ]
        if len(names) != 1:
            raise InputError(f"{path} should hold one data file, and holds {len(names)}")
        return archive.read(names[0])


def _parse_csv(source: pa.BufferReader) -> pa.Table:
    options = pyarrow.csv.ConvertOptions(strings_can_be_null=False)
    return pyarrow.csv.read_csv(source, convert_options=options)
