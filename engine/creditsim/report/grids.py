"""Fitting a table to the width of a printed page, for the HTML, Word and LaTeX reports.

A column needs at least the width of its longest piece that may not be broken. Columns fill a grid
from the left while those widths fit, and then share the room that is left.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple
from unicodedata import east_asian_width

from creditsim.task.chapters import Table, texts_of
from creditsim.wording import printable

PAGE_WIDTH = 100.0
"""Every width in this file is counted in widths of a digit."""
LONG_WORD = 24
"""A word with more letters may be broken anywhere."""
_MARGINS = 2.5
_NARROW = frozenset(" .,:;()[]-iljtfr")
_WIDE = frozenset("%mwMW")


class Grid(NamedTuple):
    """This is a table, or as many of its columns as fit the page, with every cell as text."""

    name: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int
    widths: Sequence[float]


def grids_of(table: Table, name: str, width: float = PAGE_WIDTH) -> Iterator[Grid]:
    """Lay a table out. One that is too wide goes on in further grids, which repeat its labels."""
    header, *rows = texts_of(table)
    column_count = len(header)
    labels = min(table.labels, column_count)
    least, most = [], []
    for column, title in enumerate(header):
        cells = {row[column] for row in rows}
        pieces = [piece for cell in cells for piece in unbroken(cell, is_label=column < labels)]
        least.append(max(_width(piece[:LONG_WORD]) for piece in ("", *title.split(), *pieces)))
        most.append(max(map(_width, (title, *cells))))
    groups = [list(range(labels))]
    for column in range(labels, column_count):
        if len(groups[-1]) > labels and sum(least[c] for c in (*groups[-1], column)) > width:
            groups.append(list(range(labels)))
        groups[-1].append(column)
    for position, group in enumerate(groups):
        yield Grid(
            f"{name}, continued" if position else name,
            "" if position else printable(table.caption),
            [header[column] for column in group] if table.header else [],
            [[row[column] for column in group] for row in rows],
            labels,
            _shared_out([least[column] for column in group], [most[column] for column in group]),
        )


def unbroken(cell: str, *, is_label: bool) -> list[str]:
    """Split a cell into pieces that each stay on one line: words, or a figure and its interval."""
    pieces = re.split(r" (?=[(\[])", cell)
    return cell.split(" ") if is_label or max(map(len, pieces)) > LONG_WORD + 6 else pieces


def _width(text: str) -> float:
    return _MARGINS + sum(map(_letter_width, text))


@cache
def _letter_width(letter: str) -> float:
    if letter in _WIDE or east_asian_width(letter) in "WF":
        return 1.8
    return 0.6 if letter in _NARROW else 1.3 if letter.isupper() else 1.0


def _shared_out(least: Sequence[float], most: Sequence[float]) -> list[float]:
    """Give each column its least width, and share the spare room by how much more each wants."""
    wanted = [min(high, PAGE_WIDTH) - low for low, high in zip(least, most, strict=True)]
    share = min(1.0, max(0.0, PAGE_WIDTH - sum(least)) / (sum(wanted) or 1))
    return [low + share * more for low, more in zip(least, wanted, strict=True)]
