"""Sentences and tables as aligned text, Markdown or LaTeX. Users' text stays text in each."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol
from unicodedata import combining, east_asian_width

from creditsim.wording import Best, latex, latex_cell

_LINE = 100
_MARKDOWN_MARKS = re.compile(r"[\\`*\[\]<>|&~$#@^]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")


class Cells(NamedTuple):
    rows: Sequence[Sequence[str]]
    """The first row is the header."""
    is_left: Sequence[bool]
    """This says of each column whether it is aligned to the left."""


class Layout(Protocol):
    def paragraph(self, text: str) -> str: ...

    def table(self, cells: Cells) -> Iterator[str]:
        """Give the table's lines."""


class Aligned:
    def paragraph(self, text: str) -> str:
        return textwrap.fill(text, _LINE, break_long_words=False, break_on_hyphens=False)

    def table(self, cells: Cells) -> Iterator[str]:
        rows = [
            [f"*{text}" if isinstance(text, Best) else text for text in row] for row in cells.rows
        ]
        return ("  ".join(row).rstrip() for row in _padded(cells._replace(rows=rows)))


class Markdown:
    def paragraph(self, text: str) -> str:
        # A paragraph must not be read as the start of a list.
        return re.sub(r"^(\d*)([-+.)])(?= )", r"\1\\\2", _markdown(text)) + "\n"

    def table(self, cells: Cells) -> Iterator[str]:
        header, *rows = ([_markdown(text) for text in row] for row in cells.rows)
        rule = [":--" if is_left else "--:" for is_left in cells.is_left]
        return (
            f"| {' | '.join(row)} |" for row in _padded(cells._replace(rows=[header, rule, *rows]))
        )


class Latex:
    def paragraph(self, text: str) -> str:
        return latex(text) + "\n"

    def table(self, cells: Cells) -> Iterator[str]:
        escaped = [[latex_cell(text) for text in row] for row in cells.rows]
        header, *rows = (rf"{' & '.join(row)} \\" for row in _padded(cells._replace(rows=escaped)))
        kinds = "".join("l" if is_left else "r" for is_left in cells.is_left)
        yield from (rf"\begin{{tabular}}{{{kinds}}}", r"\hline", header, r"\hline")
        yield from (*rows, r"\hline", r"\end{tabular}")


def _markdown(text: str) -> str:
    escaped = _MARKDOWN_MARKS.sub(r"\\\g<0>", text)
    return f"**{escaped}**" if isinstance(text, Best) else escaped


def _padded(cells: Cells) -> Iterator[list[str]]:
    widths = [max(map(_width, column)) for column in zip(*cells.rows, strict=True)]
    for row in cells.rows:
        gaps = (" " * (width - _width(text)) for text, width in zip(row, widths, strict=True))
        yield [
            text + gap if is_left else gap + text
            for text, gap, is_left in zip(row, gaps, cells.is_left, strict=True)
        ]


def _width(text: str) -> int:
    """Count the columns that a text takes in a terminal."""
    if text.isascii():
        return len(text)
    return sum(1 + (east_asian_width(letter) in "WF") for letter in text if not combining(letter))
