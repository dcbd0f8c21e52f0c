"""A simulation's report: each measure over the factors. It names no winner."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import matplotlib.figure
import numpy as np

from creditsim.report.drawing import GUIDE, Palette, panel_rows, panels
from creditsim.simulation.spec import SimulationSpec
from creditsim.simulation.stored import parameter_column
from creditsim.task.chapters import Block, Chapter, Figure, Table
from creditsim.task.reading import RunReader

Row = Mapping[str, Any]

_MAX_PANELS = 12
_MAX_ROWS = 60
_LOGARITHMIC_FROM = 20
_ABOUT = {
    "bias": ("Bias", "The mean of the estimate less the truth."),
    "empirical_se": (
        "Empirical standard error",
        "The standard deviation of the estimate, less the truth where that varies by draw.",
    ),
    "rmse": ("RMSE", "The root of the mean squared error."),
    "model_se": ("Model standard error", "The root of the mean squared standard error."),
    "relative_se_error": (
        "Relative error of the standard error",
        "The model standard error over the empirical one, less 1.",
    ),
    "coverage": ("Coverage", "The share of the intervals that hold the truth."),
    "width": ("Width", "The mean width of the intervals."),
    "rejection": ("Rejection rate", "The share of the p-values that are significant."),
}


def chapters(run: RunReader[SimulationSpec]) -> Iterator[Chapter]:
    # The mean of right standard errors is below the empirical one, so model_se stands for it.
    rows = run.sql("from performance where value is not null and measure != 'mean_se'").to_pylist()
    parameter = parameter_column(run)
    for row in rows:
        row[parameter] = row[parameter] or "-"
    if not rows:
        yield Chapter("Results", ["There are none to show."], ["No method has given a number."])
    names = ("study", *run.factors, parameter)
    varying = [name for name in names if len({row[name] for row in rows}) > 1]
    palette = Palette(run.spec.methods)
    guides = {"bias": 0.0, "relative_se_error": 0.0, "rejection": run.spec.significance}
    for measure in dict.fromkeys(row["measure"] for row in rows):
        measure_rows = [row for row in rows if row["measure"] == measure]
        title, about = _ABOUT.get(measure) or (measure.replace("mean_", "Mean ", 1), "")
        by_cell = _grouped(measure_rows, varying)
        blocks: list[Block] = [about] if about else []
        blocks.append(_figure(title, measure_rows, varying, palette, guides.get(measure)))
        if len(by_cell) <= _MAX_ROWS:
            blocks.append(_table(by_cell, varying, palette.labels))
        yield Chapter(title, blocks, [_finding(title, measure_rows, varying)])


def _grouped(rows: Sequence[Row], names: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return dict(sorted(groups.items()))


def _levels(row: Row, names: Sequence[str]) -> list[str]:
    return [f"{name} {row[name]}" for name in names]


def _finding(title: str, rows: Sequence[Row], varying: Sequence[str]) -> str:
    ends = [end(rows, key=lambda row: row["value"]) for end in (min, max)]
    low, high = (
        f"{row['value']:.4g} ({', '.join([row['model'], *_levels(row, varying)])})" for row in ends
    )
    return f"{title} is {low}." if low == high else f"{title} runs from {low} to {high}."


def _table(
    by_cell: Mapping[tuple[Any, ...], Sequence[Row]], varying: Sequence[str], methods: Sequence[str]
) -> Table:
    def text(row: Row) -> str:
        error = "" if row["mc_error"] is None else f" ({row['mc_error']:.2g})"
        failed = f", {row['failed']:,} failed" if row["failed"] else ""
        return f"{row['value']:.4g}{error}{failed}"

    texts = {cell: {row["model"]: text(row) for row in rows} for cell, rows in by_cell.items()}
    return Table(
        "With the Monte Carlo error in brackets.",
        [*varying, *methods],
        [[*map(str, cell), *map(by_method.get, methods)] for cell, by_method in texts.items()],
        labels=len(varying),
    )


def _figure(
    title: str, rows: Sequence[Row], varying: Sequence[str], palette: Palette, guide: float | None
) -> Figure:
    """Plot one measure, with the factor that has the most levels along each panel's x axis."""
    along = max(varying, key=lambda name: len({row[name] for row in rows}), default="model")
    others = [name for name in varying if name != along]
    by_panel = list(_grouped(rows, others).values())
    caption = "Each bar is two Monte Carlo errors to each side."
    if len(by_panel) > _MAX_PANELS:
        caption += (
            f" These are the first {_MAX_PANELS} of {len(by_panel):,} panels; the view "
            "performance has all."
        )
    shown = {", ".join(_levels(panel[0], others)): panel for panel in by_panel[:_MAX_PANELS]}
    draw = partial(_draw, title, shown, along, palette, guide)
    return Figure(title, caption, draw, 0.8 + 2.6 * panel_rows(len(shown)))


def _draw(
    title: str,
    by_panel: Mapping[str, Sequence[Row]],
    along: str,
    palette: Palette,
    guide: float | None,
    figure: matplotlib.figure.Figure,
) -> None:
    levels = sorted({row[along] for rows in by_panel.values() for row in rows})
    is_numeric = not isinstance(levels[0], str | bool) and all(map(math.isfinite, levels))
    x_of_level = {level: level if is_numeric else index for index, level in enumerate(levels)}
    all_axes = panels(figure, list(by_panel), sharey=True)
    for rows, axes in zip(by_panel.values(), all_axes, strict=True):
        if guide is not None:
            axes.axhline(guide, **GUIDE)
        for (model,), model_rows in _grouped(rows, ["model"]).items():
            points = sorted(
                (x_of_level[row[along]], row["value"], row["mc_error"] or 0) for row in model_rows
            )
            x, y, error = np.array(points).T
            line = "-" if is_numeric else "none"
            axes.errorbar(x, y, 2 * error, linestyle=line, **palette.style(model))
        if is_numeric and 0 < _LOGARITHMIC_FROM * levels[0] <= levels[-1]:
            axes.set_xscale("log")
            axes.minorticks_off()
        if not is_numeric or len(levels) <= _MAX_PANELS:
            axes.set_xticks(list(x_of_level.values()), list(map(str, levels)))
    figure.supxlabel(along, fontsize="medium")
    figure.supylabel(title, fontsize="medium")
    palette.legend(figure)
