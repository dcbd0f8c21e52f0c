"""A table of several runs as a LaTeX float that needs no package, and fits a plain article."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from textwrap import wrap

from creditsim.report.grids import LONG_WORD, Grid, grids_of
from creditsim.task.chapters import Table
from creditsim.wording import latex, latex_cell

_TEXT_WIDTH = 76.0
"""An article's line holds this many digits of the table's font."""
_TIE = "\N{NO-BREAK SPACE}"


def as_float(table: Table, label: str, *, has_footer: bool) -> str:
    """Write the table, whose first column holds the labels. Further columns go on below."""
    # LaTeX breaks no cell at its spaces, so each label must be measured as one word.
    rows = [[str(label).replace(" ", _TIE), *cells] for label, *cells in table.rows]
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{latex(table.caption)}}}",
        rf"\label{{{label}}}",
        r"\footnotesize",
        r"\setlength{\tabcolsep}{4pt}",
    ]
    for grid in grids_of(replace(table, rows=rows), "", _TEXT_WIDTH):
        lines += [r"\par\medskip", *_tabular(grid, has_footer)]
    return "\n".join([*lines, r"\end{table}", ""])


def _tabular(grid: Grid, has_footer: bool) -> Iterator[str]:
    corner, *titles = grid.header
    header = [latex(corner)]
    for title in titles:
        lines = [line for word in title.split() for line in wrap(word, LONG_WORD)]
        header.append(_stacked(lines, "r"))
    rows = [
        _row([_stacked(wrap(label.replace(_TIE, " "), LONG_WORD), "l"), *map(latex_cell, cells)])
        for label, *cells in grid.rows
    ]
    if has_footer:
        rows.insert(-1, r"\hline")
    yield from (rf"\begin{{tabular}}{{l{'r' * len(titles)}}}", r"\hline", _row(header), r"\hline")
    yield from (*rows, r"\hline", r"\end{tabular}")


def _row(cells: Iterable[str]) -> str:
    return rf"{' & '.join(cells)} \\"


def _stacked(lines: list[str], side: str) -> str:
    """Put the lines of one cell below each other."""
    text = r"\\".join(map(latex, lines))
    return rf"\shortstack[{side}]{{{text}}}" if len(lines) > 1 else text
