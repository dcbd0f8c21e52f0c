"""A folder, or a pattern such as `loans/*.csv`, whose files `Table` reads as one.

Each file is read by itself, as a part. All must have the first one's columns, in any order.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim import InputError
from creditsim.wording import listing
from creditsim_tasks.data.reading.containers import may_hold_data, read_cells
from creditsim_tasks.data.reading.options import Cells, ReadOptions
from creditsim_tasks.data.reading.words import folded


def files_at(path: Path) -> list[Path]:
    """List the data files that a path or pattern names, in the order of their names."""
    if path.is_dir():
        entries = list(path.iterdir())
    elif path.exists():
        return [path]
    else:
        pattern = str(path.relative_to(path.anchor))
        entries = list(Path(path.anchor).glob(pattern)) if re.search(r"[*?\[]", pattern) else []
    return sorted(entry for entry in entries if entry.is_file() and may_hold_data(entry.name))


def read_parts(files: Sequence[Path], options: ReadOptions, wanted: Collection[str]) -> Cells:
    parts: list[Cells] = []
    for file in files:
        try:
            part = read_cells(file, options, wanted)
            parts.append(_in_the_order_of(parts[0], part, files[0].name) if parts else part)
        except InputError as error:
            raise InputError(f"{file.name}: {error}") from None
    lengths = [len(part.columns[0]) if part.columns else 0 for part in parts]
    numbers = [
        np.arange(1, length + 1) if part.row_numbers is None else part.row_numbers
        for part, length in zip(parts, lengths, strict=True)
    ]
    names = [file.name for file in files]
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    return Cells(
        parts[0].names,
        [_joined(parts, position) for position in range(len(parts[0].columns))],
        np.concatenate(numbers),
        [f"the files {listing(names, 4)}", *notes],
        has_header=parts[0].has_header,
        points_are_decimal=all(part.points_are_decimal for part in parts),
        shares_one_locale=all(part.shares_one_locale for part in parts),
        decimal_marks=set().union(*(part.decimal_marks for part in parts)),
        files=list(zip(names, lengths, strict=True)),
        has_guessed_encoding=any(part.has_guessed_encoding for part in parts),
        written_names=parts[0].written_names,
    )


def _in_the_order_of(first: Cells, part: Cells, first_name: str) -> Cells:
    part_names = [folded(name) for name in part.names]
    first_names = [folded(name) for name in first.names]
    if part_names == first_names:
        return part
    if sorted(part_names) != sorted(first_names) or len(set(part_names)) < len(part_names):
        differing = [
            name
            for name in (*first.names, *part.names)
            if (folded(name) in part_names) != (folded(name) in first_names)
        ]
        raise InputError(
            f"its columns are not those of {first_name} ({listing(differing, 5)}). To leave a file "
            "out, name the others by a pattern such as loans/2025-*.csv"
        )
    return replace(part, columns=[part.columns[part_names.index(name)] for name in first_names])


def _joined(parts: Sequence[Cells], position: int) -> pa.ChunkedArray:
    """Join one column of all the files. If they disagree on its type, it goes back to text."""
    tables = [pa.table({"column": part.columns[position]}) for part in parts]
    try:
        return pa.concat_tables(tables, promote_options="permissive")["column"]
    except pa.ArrowException:
        chunks = [chunk for part in parts for chunk in _as_written(part, position).chunks]
        return pa.chunked_array(chunks, pa.string())


def _as_written(part: Cells, position: int) -> pa.ChunkedArray:
    column = part.columns[position]
    text = column.cast(pa.string())
    had_commas = column.type == pa.float64() and "," in part.decimal_marks
    return pc.replace_substring(text, ".", ",") if had_commas else text
