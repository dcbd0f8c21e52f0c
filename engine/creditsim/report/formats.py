"""From a drawn figure to files."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import matplotlib.figure

Files = dict[str, bytes]
"""A figure's content, by suffix."""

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
    """For drawing and for saving, whatever settings the user has given Matplotlib."""
    import matplotlib.style

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        yield


def files_of(canvas: "matplotlib.figure.Figure", with_pdf: bool = False) -> Files:
    # Laid out once, and not again for each format.
    if (layout := canvas.get_layout_engine()) is not None:
        layout.execute(canvas)
    canvas.set_layout_engine(None)
    files = {suffix: io.BytesIO() for suffix in _OPTIONS if with_pdf or suffix != "pdf"}
    for suffix, file in files.items():
        canvas.savefig(file, format=suffix, **_OPTIONS[suffix])
    return {suffix: file.getvalue() for suffix, file in files.items()}
