"""Excel and OpenDocument workbooks, as rows of text."""

import datetime
import io
import re
import zipfile
from collections.abc import Collection
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim import InputError
from creditsim.spec import unknown
from creditsim_tasks.data.reading.layout import HEAD_ROWS, find_layout, framed
from creditsim_tasks.data.reading.options import MAX_SHEET_CELLS, Cells, ReadOptions

_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d+)"[^<>/]*>')
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def check_sheet_sizes(archive: zipfile.ZipFile) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far away could fill the memory."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/"):
            letters = b"A"
            rows = 0
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                letters = max(letters, cell[1], key=lambda one: (len(one), one))
                rows = int(cell[2])
            columns = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
            if rows * columns > MAX_SHEET_CELLS:
                raise InputError(
                    f"a sheet reaches to {letters.decode()}{rows}, over the limit of "
                    f"{MAX_SHEET_CELLS:,} cells"
                )


def read_workbook(content: bytes, options: ReadOptions, wanted: Collection[str]) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        name, sheet = _chosen_sheet(
            CalamineWorkbook.from_filelike(io.BytesIO(content)), options.sheet
        )
        rows = [[_as_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    except CalamineError as error:
        raise InputError(f"cannot read it as a workbook: {error}") from None
    layout = find_layout(rows[: HEAD_ROWS + (options.first_row or 0)], options, wanted)
    columns = [
        pa.chunked_array([[cell or None for cell in column]], pa.string())
        for column in zip_longest(*rows)
    ]
    cells = framed(layout, columns, np.arange(1, len(rows) + 1), {}, options)
    cells.notes.insert(0, f"sheet {name!r}")
    # Cells that hold true numbers say nothing of how those typed as text are spelt.
    cells.points_are_decimal = cells.shares_one_locale = False
    return cells


def _chosen_sheet(workbook: Any, given: int | str | None) -> tuple[str, Any]:
    names = workbook.sheet_names
    if given is None:
        sheets = {
            name: sheet for name in names if (sheet := workbook.get_sheet_by_name(name)).height
        }
        if len(sheets) != 1:
            raise InputError(
                f"it has {len(sheets)} sheets with data ({', '.join(sheets)}); name one in "
                "data.sheet"
            )
        return sheets.popitem()
    name = str(given)
    if name not in names and isinstance(given, int) and 1 <= given <= len(names):
        name = names[given - 1]
    if name not in names:
        raise InputError(f"data.sheet: {unknown('sheet', name, names)}")
    return name, workbook.get_sheet_by_name(name)


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        # An exponent marks it as a true fraction.
        return f"{text}e0" if _LIKE_THOUSANDS.fullmatch(text) else text
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
