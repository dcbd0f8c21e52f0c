"""Deciding what a column holds. A number column must never pass for text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from creditsim.errors import InputError
from creditsim_tasks.arrays import Floats

_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "NaN", "nan", "?", "."]
_NUMBER_LIKE = r"^[-+(−]?[$€£]? ?[-+]?[.,]?\d[\d.,' /:-]*([eE][-+]?\d+)? ?[%$€£]?\)?$"


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trimmed text, with null for the usual spellings of a missing value."""
    text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    return pc.if_else(pc.is_in(text, pa.array(_MISSING)), pa.scalar(None, pa.string()), text)


def as_numbers(name: str, column: pa.ChunkedArray) -> Floats | None:
    """The column's numbers, with NaN where missing; `None` for a text column."""
    if pa.types.is_temporal(column.type):
        raise InputError(f"the column {name!r} holds dates or times; list it in data.drop")
    if not _is_numeric(column.type):
        column = as_text(column)
    try:
        numbers: Floats = column.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowInvalid:
        _refuse_misspelt_numbers(name, column)
        return None
    return numbers


def as_dates(name: str, column: pa.ChunkedArray) -> NDArray[np.datetime64]:
    """Days, with NaT where missing."""
    try:
        moments = (
            column if pa.types.is_temporal(column.type) else as_text(column).cast(pa.timestamp("s"))
        )
        return np.asarray(moments.cast(pa.date32(), safe=False).to_numpy(), dtype="datetime64[D]")
    except pa.ArrowException as error:
        raise InputError(
            f"the column {name!r} should hold dates like 2020-12-31: {error}"
        ) from None


def text_codes(column: pa.ChunkedArray) -> Floats:
    """Each value's rank among the sorted levels, with NaN where missing."""
    text = as_text(column)
    levels = text.unique().drop_null().sort()
    return np.asarray(pc.index_in(text, levels).cast(pa.float64()).to_numpy())


def _is_numeric(kind: pa.DataType) -> bool:
    checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(check(kind) for check in checks)


def _refuse_misspelt_numbers(name: str, text: pa.ChunkedArray) -> None:
    levels = text.unique().drop_null()
    if 2 * pc.sum(pc.match_substring_regex(levels, _NUMBER_LIKE)).as_py() <= len(levels):
        return
    plain = pc.match_substring_regex(text, r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")
    row = pc.index(plain, False).as_py()
    raise InputError(
        f"the column {name!r} looks like numbers, but data row {row + 1} holds "
        f"{text[row].as_py()!r}. Correct the file, or list the column in data.drop or "
        "data.categorical."
    )
