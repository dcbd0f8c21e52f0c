"""Which models a report's figures show, and ways to draw that several chapters share.

A figure with many models cannot be read, so it shows only the baseline and the leaders, and its
caption says so. Tables have every model.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim.report import Palette, panels

if TYPE_CHECKING:
    import matplotlib.figure
    from matplotlib.axes import Axes

# A palette has nine colours, and nine panels fill three rows.
_MAX_SHOWN_IN_FULL = 9
_SHOWN_OF_MANY = 6


class Shown(NamedTuple):
    """The models that a figure shows."""

    models: list[str]
    remark: str
    """The caption ends with this, which is empty unless a model is left out."""

    @property
    def is_partial(self) -> bool:
        return bool(self.remark)


class RankedPalette(Palette):
    """A palette that also chooses the models for each figure.

    `models` are in the spec's order. `ranking` has the same ones, the best first by `metric`,
    which is named as a caption should give it.
    """

    def __init__(
        self,
        models: Sequence[str],
        baseline: str,
        ranking: Sequence[str],
        metric: str,
        neutral: Sequence[str] = (),
    ) -> None:
        self._baseline = baseline
        self._ranking = ranking
        self._metric = metric
        # Among many models the colours repeat, so those that are shown get theirs first.
        are_few = len(models) <= _MAX_SHOWN_IN_FULL
        super().__init__(models if are_few else self._best_first(baseline), neutral)

    def shown(self, models: Sequence[str], baseline: str | None = None) -> Shown:
        """Keep all of a few models, or else the baseline and the leaders.

        Give `baseline` for a figure that has another one than the run's.
        """
        if len(models) <= _MAX_SHOWN_IN_FULL:
            return Shown(list(models), "")
        baseline = baseline or self._baseline
        kept = [model for model in self._best_first(baseline) if model in models][:_SHOWN_OF_MANY]
        which = f"the {len(kept)} best"
        if baseline in kept:
            which = f"{baseline} and the {len(kept) - 1} best of the others"
        remark = f" Of {len(models):,} models, this shows {which}, by {self._metric}."
        return Shown(kept, f"{remark} The tables give the main figures of all.")

    def bars(
        self, axes: Axes, label: str, middles: ArrayLike, heights: ArrayLike, width: float = 0.8
    ) -> None:
        """Draw a model's bars. A height of NaN leaves a gap."""
        # One outline for them all, with NaN between them: Matplotlib's own bars are slow.
        edges = np.add.outer(middles, [-width / 2, width / 2]).ravel()
        steps = np.full(len(edges) - 1, np.nan)
        steps[::2] = heights
        axes.stairs(steps, edges, fill=True, color=self.colour(label))

    def _best_first(self, baseline: str) -> list[str]:
        return list(dict.fromkeys([baseline, *self._ranking]))


def titled_panels(
    figure: matplotlib.figure.Figure, titles: Sequence[str], x: str, y: str, **sharing: bool
) -> list[tuple[str, Axes]]:
    """Give each title with a panel of the figure. All share the axis labels `x` and `y`, if any."""
    grid = panels(figure, titles, **sharing)
    if x:
        figure.supxlabel(x, fontsize="medium")
    if y:
        figure.supylabel(y, fontsize="medium")
    return list(zip(titles, grid, strict=True))
