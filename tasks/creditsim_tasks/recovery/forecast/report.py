"""The task's chapters of the report, after Charts 4 and 6 of the thesis."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes

from creditsim.report.content import Block, Chapter, Table
from creditsim.report.drawing import GUIDE, Palette
from creditsim.results import Run
from creditsim.tables import columns_where
from creditsim_tasks.recovery.figures import MOST_SEGMENTS, by_segment, cohort_figure
from creditsim_tasks.recovery.forecast.views import verdicts

_QUOTED_MONTH = 12


def chapters(run: Run) -> list[Chapter]:
    forecast, palette = run.table("forecast"), Palette(run.spec.scenarios)
    segments, first = forecast["segment"].unique().to_pylist(), palette.labels[0]
    blocks: list[Block] = [
        f"For loans that default in {forecast['year'][0]}. The method is our reading of section "
        "4.2 of Ramos González (2023). Bands span the seeds: they show how much the network "
        "depends on its starting weights, and are not confidence intervals.",
        by_segment(
            "forecast",
            "Forecast ELBE under each scenario: the network (solid), the ridge regression "
            "(dashed) and last year's curve (dotted).",
            segments,
            partial(_draw, forecast, palette, ("elbe", "low", "high", "ridge")),
            "ELBE (%)",
            palette.legend,
        ),
        by_segment(
            "scenario differences",
            f"Each scenario minus {first}: the network (solid) and the ridge regression (dashed).",
            segments,
            partial(
                _draw,
                forecast,
                palette,
                ("difference", "difference_low", "difference_high", "ridge_difference"),
            ),
            "Difference (points)",
            palette.legend,
        ),
    ]
    findings = list(_findings(forecast, segments[:MOST_SEGMENTS], first, palette.labels[-1]))
    return [
        Chapter("Forecast", blocks, findings),
        _accuracy(run),
        Chapter("Cohorts", [cohort_figure(run.table("cohorts"))]),
    ]


def _findings(forecast: pa.Table, segments: list[str], first: str, last: str) -> Iterator[str]:
    for segment in segments if first != last else ():
        row = {
            name: values[0]
            for name, values in columns_where(
                forecast, segment=segment, scenario=last, month=_QUOTED_MONTH
            ).items()
        }
        if not np.isnan(row["elbe"]):
            change, low, high, ridge = (
                100 * row[name]
                for name in ("difference", "difference_low", "difference_high", "ridge_difference")
            )
            yield (
                f"{segment}: under {last}, ELBE at {_QUOTED_MONTH} months is {row['elbe']:.1%}, "
                f"{change:+.1f} points against {first} (seeds: {low:+.1f} to {high:+.1f}; ridge "
                f"regression: {ridge:+.1f})."
            )


def _accuracy(run: Run) -> Chapter:
    tested = Table(
        "On held-out cohorts, over all their observed horizons. The network is the mean over "
        "seeds of the structure and slope that cross-validation on the training rows chose. R² "
        "and correlation include the shape of the curve, which is easy to predict; compare the "
        "RMSE.",
        ["Held out", "Method", "Chosen", "Cohorts", "RMSE", "R²", "Correlation"],
        [list(row.values()) for row in run.table("forecast_accuracy").to_pylist()],
        labels=3,
    )
    summary = run.summary("validation_rmse").to_pylist()
    means = {(row["model"], row["split"]): row["mean"] for row in summary}
    models, splits = (sorted({key[part] for key in means}) for part in (0, 1))
    grid = Table(
        "Cross-validated RMSE of each structure and slope within each split's training rows, "
        "averaged over seeds.",
        ["Structure and slope", *splits],
        [[model, *(means[model, split] for split in splits)] for model in models],
    )
    return Chapter("Accuracy", [tested, grid], [sentence for _, sentence in verdicts(run)])


def _draw(
    forecast: pa.Table, palette: Palette, columns: tuple[str, ...], axes: Axes, segment: str
) -> None:
    for scenario in palette.labels:
        own = columns_where(forecast, segment=segment, scenario=scenario)
        *network, ridge = (100 * own[name] for name in columns)
        palette.band(axes, scenario, zip(own["month"], *network, strict=True))
        axes.plot(own["month"], ridge, "--", color=palette.colour(scenario), linewidth=0.9)
    if "elbe" in columns:
        axes.plot(own["month"], 100 * own["last_year"], **GUIDE)
