"""Sentences and tables as aligned text, Markdown or LaTeX. Users' text stays text in each.

A layout gives a paragraph as one text, and a table as lines. The first of a table's `rows` is its
header, and `is_left` says of each column whether it is aligned to the left.
"""

import re
import textwrap
from collections.abc import Iterator, Sequence
from unicodedata import combining, east_asian_width

from creditsim.wording import Best, latex, latex_cell

_LINE = 100
_MARKDOWN_MARKS = re.compile(r"[\\`*\[\]<>|&~$#@^]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")

Rows = Sequence[Sequence[str]]


class Aligned:
    def paragraph(self, text: str) -> str:
        return textwrap.fill(text, _LINE, break_long_words=False, break_on_hyphens=False)

    def table(self, rows: Rows, is_left: Sequence[bool]) -> Iterator[str]:
        starred = [[f"*{text}" if isinstance(text, Best) else text for text in row] for row in rows]
        return ("  ".join(row).rstrip() for row in _padded(starred, is_left))


class Markdown:
    def paragraph(self, text: str) -> str:
        # A paragraph must not be read as the start of a list.
        return re.sub(r"^(\d*)([-+.)])(?= )", r"\1\\\2", _markdown(text)) + "\n"

    def table(self, rows: Rows, is_left: Sequence[bool]) -> Iterator[str]:
        header, *body = ([_markdown(text) for text in row] for row in rows)
        rule = [":--" if left else "--:" for left in is_left]
        return (f"| {' | '.join(row)} |" for row in _padded([header, rule, *body], is_left))


class Latex:
    def paragraph(self, text: str) -> str:
        return latex(text) + "\n"

    def table(self, rows: Rows, is_left: Sequence[bool]) -> Iterator[str]:
        escaped = [[latex_cell(text) for text in row] for row in rows]
        header, *body = (rf"{' & '.join(row)} \\" for row in _padded(escaped, is_left))
        kinds = "".join("l" if left else "r" for left in is_left)
        yield from (rf"\begin{{tabular}}{{{kinds}}}", r"\hline", header, r"\hline")
        yield from (*body, r"\hline", r"\end{tabular}")


Layout = Aligned | Markdown | Latex


def _markdown(text: str) -> str:
    escaped = _MARKDOWN_MARKS.sub(r"\\\g<0>", text)
    return f"**{escaped}**" if isinstance(text, Best) else escaped


def _padded(rows: Rows, is_left: Sequence[bool]) -> Iterator[list[str]]:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        gaps = (" " * (width - _width(text)) for text, width in zip(row, widths, strict=True))
        yield [
            text + gap if left else gap + text
            for text, gap, left in zip(row, gaps, is_left, strict=True)
        ]


def _width(text: str) -> int:
    """Count the columns that a text takes in a terminal."""
    if text.isascii():
        return len(text)
    return sum(1 + (east_asian_width(letter) in "WF") for letter in text if not combining(letter))
