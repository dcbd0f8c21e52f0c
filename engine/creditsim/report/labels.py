"""Fitting users' names into a figure that has been drawn: they may be long, or in any script."""

import math
import textwrap
from collections.abc import Iterator
from contextlib import suppress

import matplotlib.figure
from matplotlib import font_manager
from matplotlib.category import StrCategoryLocator
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator

from creditsim.wording import printable

_LETTERS_PER_LABEL = 32
"""A line of a legend or of a row's label may have this many letters."""
_LETTERS_ACROSS = 100
"""This many letters fit across the whole figure."""
_SHORTEST_LINE = 14


def fit_labels(canvas: matplotlib.figure.Figure) -> set[str]:
    """Wrap the long labels and find fonts for them. Give the letters that no font has."""
    shown = []
    for text, width in _texts(canvas):
        text.set_text(_wrapped(text.get_text(), width, lines=3))
        shown.append(text.get_text())
    for axes in canvas.axes:
        for text in axes.texts:
            text.set_text(printable(text.get_text()))
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(axis.get_major_locator(), FixedLocator | StrCategoryLocator):
                places = list(axis.get_majorticklocs())
                names = list(axis.get_major_formatter().format_ticks(places))
                across = max(
                    _SHORTEST_LINE, _LETTERS_ACROSS // len(canvas.axes) // (len(names) or 1)
                )
                width, lines = (across, 3) if axis is axes.xaxis else (_LETTERS_PER_LABEL, 2)
                if (wrapped := [_wrapped(name, width, lines) for name in names]) != names:
                    axis.set_ticks(places, wrapped)
                shown += wrapped
    letters = {letter for text in shown for letter in text if not letter.isascii()}
    families, lacking = _fonts_for(letters)
    if len(families) > 1:
        for text in canvas.findobj(Text):
            text.set_fontfamily(families)
    return lacking


def _texts(canvas: matplotlib.figure.Figure) -> Iterator[tuple[Text, int]]:
    """Give each legend entry, title and axis label with the most letters that a line may have."""
    legends = filter(None, [*canvas.legends, *(axes.get_legend() for axes in canvas.axes)])
    yield from ((text, _LETTERS_PER_LABEL) for legend in legends for text in legend.get_texts())
    yield from ((text, _LETTERS_ACROSS) for text in canvas.texts)
    for axes in canvas.axes:
        place = axes.get_subplotspec()
        width = _LETTERS_ACROSS // (place.get_geometry()[1] if place else 1)
        yield axes.title, max(width, _SHORTEST_LINE)
        yield from (
            (text, max(width, 2 * _LETTERS_PER_LABEL))
            for text in (axes.xaxis.label, axes.yaxis.label)
        )


def _wrapped(text: str, width: int, lines: int) -> str:
    """Wrap a text, and cut its middle if it is too long, since like names differ at the end."""
    text = printable(text)  # SVG is XML, which forbids control characters.
    if all(len(line) <= width for line in text.split("\n")):
        return text
    kept = width * lines // 2
    wrapped = textwrap.wrap(text, width)
    while len(wrapped) > lines:
        kept = math.floor(0.9 * kept)
        wrapped = textwrap.wrap(f"{text[:kept]}…{text[-kept:]}", width)
    return "\n".join(wrapped)


def _fonts_for(letters: set[str]) -> tuple[list[str], set[str]]:
    """Give the font families that these letters need, and the letters that no font has."""

    def absent_from(path: str) -> set[str]:
        with suppress(OSError, RuntimeError):  # Matplotlib's list may name a font that is gone.
            font = FT2Font(path)
            return {letter for letter in letters if not font.get_char_index(ord(letter))}
        return letters

    families = ["sans-serif"]
    if letters:
        letters = absent_from(font_manager.findfont(font_manager.FontProperties()))
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        # Matplotlib's last resort has a box for every letter.
        is_plain = font.style == "normal" and not font.name.startswith("Last Resort")
        if letters and is_plain and (left := absent_from(font.fname)) != letters:
            families.append(font.name)
            letters = left
    return families, letters
