"""Which of a file's columns belong to the table, and what each is called.

`Table` asks this once a file is read. A column with no name is called `column_3` or the like. It is
left out if it is empty, if it is the index that pandas or R wrote, or if it holds a few remarks
beside the table.
"""

import re
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from creditsim import InputError
from creditsim.wording import printable
from creditsim_tasks.data.reading.options import MAX_COLUMNS, Cells, ReadOptions
from creditsim_tasks.data.reading.words import folded

NO_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")
_MAX_REMARKS = 5
_WORDS_IN_A_REMARK = 3


def positions_by_name(file: Cells, options: ReadOptions) -> dict[str, int]:
    """Give each column's position, from 0. What is left out is added to the file's notes."""
    if not 0 < len(file.columns) <= MAX_COLUMNS:
        raise InputError(f"it has {len(file.columns):,} columns; the limit is 1 to {MAX_COLUMNS:,}")
    given = options.names or file.names
    names = list(map(tidy_name, given))
    if len(names) != len(file.columns):
        raise InputError(f"data.names has {len(names)} names for {len(file.columns)} columns")
    in_the_spec = set(map(folded, options.mentioned()))
    kept: list[tuple[str, int]] = []
    is_past_a_gap = False
    for position, written in enumerate(names, start=1):
        is_unnamed = bool(NO_NAME.fullmatch(written))
        name = f"column_{position}" if is_unnamed else written
        if is_unnamed or (is_past_a_gap and len(name.split()) >= _WORDS_IN_A_REMARK):
            cells = file.columns[position - 1]
            if is_unnamed and cells.null_count == len(cells):
                is_past_a_gap = bool(kept)
                continue
            if is_unnamed and file.has_header and (written or not kept) and _is_an_index(cells):
                file.notes.append(f"column {position} left out as an unnamed index")
                continue
            if file.has_header and kept and folded(name) not in in_the_spec and _is_remarks(cells):
                file.notes.append(f"column {position} left out as remarks beside the table")
                continue
        kept.append((name, position - 1))
    for name, count in Counter(name for name, _ in kept).items():
        if count > 1:
            places = " and ".join(str(at) for at, other in enumerate(names, 1) if other == name)
            raise InputError(
                f"in the header row, columns {places} are each named {name!r}. Rename them, in "
                "the file or in data.names."
            )
    return dict(kept)


def tidy_name(written: str) -> str:
    return printable(" ".join(written.strip("\ufeff").split()))


def _is_an_index(cells: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells.cast(pa.string()), r"^\s*\d+\s*$")).as_py())


def _is_remarks(cells: pa.ChunkedArray) -> bool:
    filled: int = len(cells) - cells.null_count
    return filled <= _MAX_REMARKS and 10 * filled < len(cells)
