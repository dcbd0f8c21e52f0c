"""The look of figures: one colour and marker per model, and shared ways to draw."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import matplotlib.figure
    from matplotlib.axes import Axes

    from creditsim.statistics import Estimate

# Colour-blind-safe: Okabe and Ito's set without its yellow and black, then three of Paul Tol's.
_COLOURS = "#0072B2 #E69F00 #009E73 #CC79A7 #D55E00 #56B4E9 #332288 #999933 #882255"
_NEUTRAL = "#000000 #999999 #663333 #225555 #666633 #222255 #CCBB44 #BBCCEE"
_MARKERS = "osD^vPX*"
GUIDE: Mapping[str, Any] = {"color": "#777777", "linestyle": ":", "linewidth": 1}
"""This is the style of diagonals and zero lines."""


class Palette:
    """A palette gives each model one colour and one marker, the same in every figure.

    Parameters
    ----------
    models : iterable of str
        Their labels.
    neutral : iterable of str
        Labels that are not models, and get colours that no model has.

    Examples
    --------
    >>> from creditsim.report import Palette
    >>> Palette(["logit", "xgboost"]).style("xgboost")
    {'color': '#E69F00', 'marker': 's'}
    """

    def __init__(self, models: Iterable[str], neutral: Iterable[str] = ()) -> None:
        self._colours = dict(zip(models, cycle(_COLOURS.split())))
        self._colours.update(zip(neutral, cycle(_NEUTRAL.split())))
        self.labels = list(self._colours)

    def colour(self, label: str) -> str:
        return self._colours[label]

    def style(self, label: str) -> dict[str, Any]:
        """Give the keywords for `plot`.

        Markers differ too, for print and for more labels than colours.
        """
        marker = _MARKERS[self.labels.index(label) % len(_MARKERS)]
        return {"color": self.colour(label), "marker": marker}

    def legend(self, figure: matplotlib.figure.Figure, labels: Sequence[str] | None = None) -> None:
        from matplotlib.lines import Line2D

        labels = self.labels if labels is None else labels
        handles = [Line2D([], [], **self.style(label)) for label in labels]
        figure.legend(handles, labels, loc="outside right upper")

    def band(self, axes: Axes, label: str, points: Iterable[Sequence[float | None]]) -> None:
        """Draw a line through (x, y, low, high) points, with its interval. `None` leaves a gap."""
        x, y, low, high = np.array(list(points), dtype=float).reshape(-1, 4).T
        axes.fill_between(x, low, high, color=self.colour(label), alpha=0.15, linewidth=0)
        axes.plot(x, y, **self.style(label))

    def forest(self, axes: Axes, estimates: Mapping[str, Estimate], scale: float = 1.0) -> None:
        """Draw each label's estimate and interval in a row, from the top, and a line at zero."""
        axes.axvline(0, **GUIDE)
        for row, (label, estimate) in enumerate(estimates.items()):
            axes.plot(scale * np.array(estimate.interval), [row, row], color=self.colour(label))
            axes.plot(scale * estimate.value, row, markersize=6, **self.style(label))
        axes.set_yticks(range(len(estimates)), list(estimates))
        axes.set_ylim(len(estimates) - 0.5, -0.5)
        axes.grid(axis="y", visible=False)

    def boxes(self, axes: Axes, values: Mapping[str, Sequence[Any]], ticks: Sequence[str]) -> None:
        """Draw a box of each label's values at each tick."""
        width = 0.8 / len(values)
        for offset, (label, samples) in enumerate(values.items()):
            places = np.arange(len(ticks)) - 0.4 + (offset + 0.5) * width
            outlines = [np.empty((0, 2))]
            outliers = [np.empty((0, 2))]
            for place, sample in zip(places, samples, strict=True):
                if len(known := np.asarray(sample)[~np.isnan(sample)]):
                    outline, beyond = _box(known)
                    outlines.append(outline * (0.4 * width, 1) + (place, 0))
                    outliers.append(np.column_stack([np.full(len(beyond), place), beyond]))
            # One line for all its boxes: Matplotlib's own take seven artists each, and are slow.
            colour = self.colour(label)
            lines = np.concatenate(outlines)
            dots = np.concatenate(outliers)
            axes.plot(lines[:, 0], lines[:, 1], color=colour, linewidth=1)
            axes.plot(dots[:, 0], dots[:, 1], "o", color=colour, fillstyle="none", markersize=2)
        axes.set_xticks(range(len(ticks)), ticks)
        axes.grid(axis="x", visible=False)


def _box(values: Any) -> tuple[Any, Any]:
    """Give Tukey's box as points from x = −1 to 1, with NaN between strokes, and the outliers."""
    lower, median, upper = np.percentile(values, [25, 50, 75])
    reach = 1.5 * (upper - lower)
    is_inside = (values >= lower - reach) & (values <= upper + reach)
    least = min(values[is_inside].min(), lower)
    greatest = max(values[is_inside].max(), upper)
    strokes: list[list[tuple[float, float]]] = [
        [(-1, lower), (1, lower), (1, upper), (-1, upper), (-1, lower)],
        [(-1, median), (1, median)],
        [(0, lower), (0, least), (-0.5, least), (0.5, least)],
        [(0, upper), (0, greatest), (-0.5, greatest), (0.5, greatest)],
    ]
    points = [point for stroke in strokes for point in (*stroke, (np.nan, np.nan))]
    return np.array(points), values[~is_inside]


def panels(figure: matplotlib.figure.Figure, titles: Sequence[str], **sharing: Any) -> list[Axes]:
    """Divide a figure into titled panels, three to a row.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        The figure to divide.
    titles : sequence of str
        One for each panel.
    **sharing : object
        For `Figure.subplots`, such as `sharey=True`.

    Returns
    -------
    list of matplotlib.axes.Axes
        The panels.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from creditsim.report import panels
    >>> [axes.get_title() for axes in panels(Figure(), ["Cards", "Mortgages"])]
    ['Cards', 'Mortgages']
    """
    grid = figure.subplots(panel_rows(len(titles)), min(len(titles), 3), squeeze=False, **sharing)
    for axes, title in zip(grid.flat, titles, strict=False):
        axes.set_title(title)
        # The grid says as much as the tick marks, which take long to draw.
        axes.tick_params(left=False, bottom=False)
    for spare in grid.flat[len(titles) :]:
        spare.remove()
    return list(grid.flat[: len(titles)])


def panel_rows(count: int) -> int:
    """Count the rows that `panels` makes.

    Parameters
    ----------
    count : int
        The number of panels.

    Returns
    -------
    int
        The number of rows.

    Examples
    --------
    >>> from creditsim.report import panel_rows
    >>> panel_rows(4)
    2
    """
    return math.ceil(count / 3)


def forest_height(rows: int) -> float:
    """Give the height of a figure that `Palette.forest` draws.

    Parameters
    ----------
    rows : int
        The number of estimates.

    Returns
    -------
    float
        In inches.

    Examples
    --------
    >>> from creditsim.report import forest_height
    >>> round(forest_height(6), 1)
    2.7
    """
    return 0.9 + 0.3 * rows
