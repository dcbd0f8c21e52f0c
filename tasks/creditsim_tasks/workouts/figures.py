"""Figures of ELBE against the months in default, for the tasks `elbe` and `elbe_forecast`."""

from collections.abc import Callable, Sequence

import matplotlib
import matplotlib.figure
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from creditsim.report import Figure, panel_rows
from creditsim.tables import columns_where
from creditsim_tasks.shown import titled_panels

MONTHS = "Months in default"
MAX_SEGMENTS = 9
"""Figures show only this many segments. The views have them all."""


def by_segment(
    name: str,
    caption: str,
    segments: Sequence[str],
    panel: Callable[[Axes, str], object],
    ylabel: str,
    finish: Callable[[matplotlib.figure.Figure], object],
) -> Figure:
    """Make a figure in which `panel` draws each segment, and `finish` then adds a legend."""
    shown = segments[:MAX_SEGMENTS]

    def draw(figure: matplotlib.figure.Figure) -> None:
        for segment, axes in titled_panels(figure, shown, MONTHS, ylabel, sharey=True):
            panel(axes, segment)
        finish(figure)

    return Figure(name, caption + shown_note(segments), draw, 0.6 + 2.8 * panel_rows(len(shown)))


def shown_note(segments: Sequence[str]) -> str:
    cut = len(segments) > MAX_SEGMENTS
    return f" The first {MAX_SEGMENTS} of {len(segments):,} segments." if cut else ""


def cohort_figure(cohorts: pa.Table, is_completed: bool) -> Figure:
    """Draw the view `cohorts`. `is_completed` says that its ELBE counts the open cases too."""
    years = sorted(set(cohorts["year"].to_pylist()))
    colours = ScalarMappable(Normalize(years[0] - 0.5, years[-1] + 0.5), "viridis")

    def panel(axes: Axes, segment: str) -> None:
        for year in years:
            curve = columns_where(cohorts, segment=segment, year=year)
            axes.plot(curve["month"], 100 * curve["elbe"], color=colours.to_rgba(year), linewidth=1)

    def finish(figure: matplotlib.figure.Figure) -> None:
        figure.colorbar(
            colours, ax=figure.axes, label="Default year", ticks=MaxNLocator(5, integer=True)
        )

    caption = (
        "ELBE by default year, over closed cases. Recent years lack their slowest workouts, which "
        "tend to lose the most."
    )
    if is_completed:
        caption = "ELBE by default year. Open cases are completed at their segment's rates."
    return by_segment(
        "cohorts", caption, cohorts["segment"].unique().to_pylist(), panel, "ELBE (%)", finish
    )
