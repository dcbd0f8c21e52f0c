"""A table as a LaTeX float that needs no package, and fits the page of a plain article."""

from collections.abc import Iterator

from creditsim.report.grids import Grid, grids_of
from creditsim.task.chapters import Table
from creditsim.wording import latex, latex_cell

_TEXT_WIDTH = 76.0
"""In digits of the table's font, of which an article's line holds so many."""


def as_float(table: Table, label: str, *, has_footer: bool) -> str:
    """The last row gets a rule above it if it is a footer. Further columns go on below."""
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{latex(table.caption)}}}",
        rf"\label{{{label}}}",
        r"\footnotesize",
        r"\setlength{\tabcolsep}{4pt}",
    ]
    for grid in grids_of(table, "", _TEXT_WIDTH):
        lines += [r"\par\medskip", *_tabular(grid, has_footer)]
    return "\n".join([*lines, r"\end{table}", ""])


def _tabular(grid: Grid, has_footer: bool) -> Iterator[str]:
    kinds = "l" * grid.labels + "r" * (len(grid.header) - grid.labels)
    titles = [
        _stacked(title) if kind == "r" else latex(title)
        for title, kind in zip(grid.header, kinds, strict=True)
    ]
    rows = [rf"{' & '.join(map(latex_cell, row))} \\" for row in grid.rows]
    if has_footer:
        rows.insert(-1, r"\hline")
    yield from (rf"\begin{{tabular}}{{{kinds}}}", r"\hline", rf"{' & '.join(titles)} \\", r"\hline")
    yield from (*rows, r"\hline", r"\end{tabular}")


def _stacked(title: str) -> str:
    """Put each word on its own line, since a column is as wide as its longest word."""
    words = r"\\".join(map(latex, title.split()))
    return rf"\shortstack[r]{{{words}}}" if " " in title else words
