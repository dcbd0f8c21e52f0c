"""What a report is made of. All text is plain: it is escaped on the page and in the figures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from creditsim.wording import cell_text

if TYPE_CHECKING:
    import matplotlib.figure


@dataclass(frozen=True)
class Table:
    """This is a table in the report.

    Attributes
    ----------
    caption : str
        What it shows.
    header : sequence of str
        The titles of the columns.
    rows : sequence of sequence
        Floats get four decimals, and `None` a dash.
    labels : int
        How many columns, from the left, say what a row is about. A table that is too wide for the
        page goes on in a second one, which repeats them.

    Examples
    --------
    >>> from creditsim.report import Table
    >>> table = Table("Mean AUC.", ["Model", "AUC"], [["logit", 0.79]])
    """

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    labels: int = 1


def texts_of(table: Table) -> list[list[str]]:
    """Give a table's header and then its rows as text, all padded to the same length."""
    rows = [list(map(cell_text, row)) for row in (table.header, *table.rows)]
    size = max(map(len, rows))
    return [row + [""] * (size - len(row)) for row in rows]


@dataclass(frozen=True)
class Figure:
    """This is a figure in the report.

    Attributes
    ----------
    name : str
        Becomes the name of its files.
    caption : str
        What it shows.
    draw : callable
        Draws on the Matplotlib figure that it is given.
    height : float
        In inches, at a width of 9.

    Examples
    --------
    >>> from creditsim.report import Figure
    >>> figure = Figure("losses", "Loss by year.", lambda canvas: canvas.subplots().plot([3, 5]))
    """

    name: str
    caption: str
    draw: Callable[[matplotlib.figure.Figure], object]
    height: float = 3.8


Block = str | Table | Figure


@dataclass(frozen=True)
class Chapter:
    """This is a chapter of the report.

    Attributes
    ----------
    title : str
        Its heading.
    blocks : sequence of str, Table or Figure
        Its content. A string is a paragraph.
    findings : sequence of str
        Computed sentences. They open the chapter, and fill the first page unless the task has an
        `answer`.
    appendix : sequence of str, Table or Figure
        What only a specialist wants. It goes to the end of the report, under the same title.

    Examples
    --------
    >>> from creditsim.report import Chapter
    >>> chapter = Chapter("Losses", ["No loan defaulted."], findings=["Nothing was lost."])
    """

    title: str
    blocks: Sequence[Block]
    findings: Sequence[str] = ()
    appendix: Sequence[Block] = ()
