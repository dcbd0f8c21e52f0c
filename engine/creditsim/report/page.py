"""Filling the template `page.html` with a report's parts. The one file holds its figures too."""

import base64
from collections.abc import Mapping, Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from creditsim.report.formats import Files
from creditsim.report.grids import LONG_WORD, unbroken
from creditsim.report.outline import Part
from creditsim.wording import Best


def as_html(parts: Sequence[Part], images: Mapping[str, Files]) -> str:
    templates = Environment(
        loader=PackageLoader("creditsim.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    return templates.get_template("page.html").render(
        parts=[(type(part).__name__, part) for part in parts],
        images={name: base64.b64encode(files["svg"]).decode() for name, files in images.items()},
        style_of=_style_of,
        unbroken=unbroken,
        is_best=lambda cell: isinstance(cell, Best),
    )


def _style_of(cell: str, is_label: bool, is_title: bool) -> str:
    """Give a cell's CSS classes, which the template defines."""
    has_long_word = any(len(word) > LONG_WORD for word in cell.split())
    is_one_line = not (is_label or is_title or has_long_word) and len(cell) <= LONG_WORD
    flags = {"label": is_label, "long": has_long_word, "whole": is_one_line}
    return " ".join(name for name, applies in flags.items() if applies)
