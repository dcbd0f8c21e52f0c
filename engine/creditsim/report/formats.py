"""The style in which figures are drawn, and saving a drawn figure as PNG, SVG and PDF."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import matplotlib.figure

Files = dict[str, bytes]
"""This maps each suffix, such as `png`, to the content of a figure's file."""

_OPTIONS: dict[str, Any] = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "svg": {"metadata": {"Date": None, "Creator": None}},
    "pdf": {"metadata": {"CreationDate": None}},
}
_STYLE: Any = {
    "text.parse_math": False,  # A $ in a label is a dollar sign.
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # TrueType: journals refuse the default, Type 3.
    "svg.hashsalt": "creditsim",
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # Spares a search for what the title might cover.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.markersize": 4,
    "lines.linewidth": 1.4,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Apply our style to drawing and saving, whatever settings the user has given Matplotlib."""
    import matplotlib.style

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        yield


def files_of(canvas: "matplotlib.figure.Figure", with_pdf: bool = False) -> Files:
    _spare_needless_measuring(canvas)
    # Laid out once, and not again for each format.
    if (layout := canvas.get_layout_engine()) is not None:
        layout.execute(canvas)
    canvas.set_layout_engine(None)
    files = {suffix: io.BytesIO() for suffix in _OPTIONS if with_pdf or suffix != "pdf"}
    for suffix, file in files.items():
        canvas.savefig(file, format=suffix, **_OPTIONS[suffix])
    return {suffix: file.getvalue() for suffix, file in files.items()}


def _spare_needless_measuring(canvas: "matplotlib.figure.Figure") -> None:
    """Keep Matplotlib from measuring all of an axis's ticks to place a spine or an empty label."""
    for axes in canvas.axes:
        for spine in axes.spines.values():
            spine.set_in_layout(False)
        for axis in (axes.xaxis, axes.yaxis):
            if not axis.get_label_text():
                axis.set_label_coords(0.5, 0.5)
                axis.label.set_visible(False)
