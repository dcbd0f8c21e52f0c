"""What a report is made of. All text is plain: it is escaped on the page and in the figures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import matplotlib.figure


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    labels: int = 1
    """How many columns, from the left, hold labels and not numbers."""


@dataclass(frozen=True)
class Figure:
    name: str
    """Becomes the name of its files."""
    caption: str
    draw: Callable[[matplotlib.figure.Figure], object]
    height: float = 3.8
    """In inches, at a width of 9."""


Block = str | Table | Figure


@dataclass(frozen=True)
class Chapter:
    title: str
    blocks: Sequence[Block]
    findings: Sequence[str] = ()
    """Computed sentences for the top of the page."""
