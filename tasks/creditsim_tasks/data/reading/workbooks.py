"""Excel and OpenDocument workbooks, as rows of text.

`read_workbook` chooses the sheet, writes each cell as text, and then finds the table as in a text
file. Without `data.sheet` it prefers a sheet with a table, then one with the `wanted` columns, then
a visible one.
"""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Collection
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim import InputError
from creditsim.spec import unknown
from creditsim_tasks.data.reading.layout import HEAD_ROWS, body_of, find_layout
from creditsim_tasks.data.reading.numbers import looks_numeric
from creditsim_tasks.data.reading.options import MAX_SHEET_CELLS, Cells, ReadOptions
from creditsim_tasks.data.reading.words import TRUTH, folded

_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d+)"[^<>/]*>')
_ALWAYS_ALLOWED_CELLS = 5_000_000
_MAX_EMPTINESS = 100
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def check_sheet_sizes(archive: zipfile.ZipFile) -> None:
    """Refuse a vast sheet. It loads as a full rectangle, so a stray cell could fill the memory."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/"):
            letters = b"A"
            rows = filled = 0
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                filled += 1
                letters = max(letters, cell[1], key=lambda column: (len(column), column))
                rows = int(cell[2])
            columns = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
            if rows * columns > MAX_SHEET_CELLS:
                raise InputError(
                    f"a sheet reaches to {letters.decode()}{rows}, over the limit of "
                    f"{MAX_SHEET_CELLS:,} cells"
                )
            if rows * columns > max(_ALWAYS_ALLOWED_CELLS, _MAX_EMPTINESS * filled):
                raise InputError(
                    f"a sheet reaches to {letters.decode()}{rows}, though only {filled:,} cells "
                    "are filled. Delete the stray cells in that column or row"
                )


def read_workbook(content: bytes, options: ReadOptions, wanted: Collection[str]) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name, sheet = _chosen_sheet(workbook, options.sheet, wanted)
        rows = _rows_of(sheet, decimal=options.decimal)
        # A cell that is merged downwards stands for each of its rows.
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
    except CalamineError as error:
        raise InputError(f"cannot read it as a workbook: {error}") from None
    layout = find_layout(rows[: HEAD_ROWS + (options.first_row or 0)], options, wanted)
    columns = [
        pa.chunked_array([[cell or None for cell in column]], pa.string())
        for column in zip_longest(*rows)
    ]
    cells = body_of(layout, columns, np.arange(1, len(rows) + 1), {}, options)
    cells.notes.insert(0, f"sheet {name!r}")
    # Cells that hold true numbers say nothing of how those typed as text are spelt.
    cells.points_are_decimal = cells.shares_one_locale = False
    return cells


def _rows_of(sheet: Any, count: int | None = None, decimal: str | None = None) -> list[list[str]]:
    rows = sheet.to_python(skip_empty_area=False, nrows=count)
    return [[_as_text(cell, decimal) for cell in row] for row in rows]


def _has_columns(sheet: Any, wanted: Collection[str]) -> bool:
    """Tell whether the sheet has the wanted names as a header.

    A sheet that only describes the columns has other names beneath them, and no values.
    """
    rows = [list(map(folded, row)) for row in _rows_of(sheet, HEAD_ROWS)]
    names = [folded(name) for name in wanted]
    for number, row in enumerate(rows if any(names) else ()):
        if set(names) <= set(row):
            position = row.index(names[-1])
            below = [other[position] for other in rows[number + 1 :] if other[position]]
            has_values = any(looks_numeric(cell) or cell in TRUTH for cell in below)
            return has_values or len(set(below)) < len(below)
    return False


def _chosen_sheet(
    workbook: Any, given: int | str | None, wanted: Collection[str]
) -> tuple[str, Any]:
    from python_calamine import SheetVisibleEnum

    names = workbook.sheet_names
    if given is None:
        sheets = {
            name: sheet for name in names if (sheet := workbook.get_sheet_by_name(name)).height
        }
        shown = {
            metadata.name
            for metadata in workbook.sheets_metadata
            if metadata.visible == SheetVisibleEnum.Visible
        }
        tests: list[Callable[[str], bool]] = [
            lambda name: min(sheets[name].height, sheets[name].width) > 1,
            lambda name: _has_columns(sheets[name], wanted),
            shown.__contains__,
        ]
        for passes in tests:
            if len(sheets) > 1:
                sheets = {name: sheets[name] for name in sheets if passes(name)} or sheets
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


def _as_text(cell: object, decimal: str | None) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        if decimal == ",":
            # The user's mark is for numbers typed as text, and true ones must agree with it.
            return text.replace(".", ",")
        # An exponent marks it as a true fraction.
        return f"{text}e0" if _LIKE_THOUSANDS.fullmatch(text) else text
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
