"""The task's chapters of the report, after Charts 4 and 6 of the thesis."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes

from creditsim.report import GUIDE, Block, Chapter, Palette, Table
from creditsim.tables import columns_where
from creditsim.wording import interval, money
from creditsim_tasks.elbe_forecast.spec import ForecastRun
from creditsim_tasks.elbe_forecast.views import verdicts
from creditsim_tasks.workouts.figures import MAX_SEGMENTS, by_segment, cohort_figure
from creditsim_tasks.workouts.open_book import is_from_first_release

_QUOTED_MONTH = 12
_DRAWN_MONTHS = (1, 12, 36, 60)


def chapters(run: ForecastRun) -> list[Chapter]:
    forecast = run.table("forecast")
    palette = Palette(run.spec.scenarios)
    segments = forecast["segment"].unique().to_pylist()
    first, *others = palette.labels
    blocks: list[Block] = [
        f"For loans that default in {forecast['year'][0]}. The method is our reading of section "
        "4.2 of Ramos González (2023). The ranges are over the network's random seeds. They show "
        "how much the network depends on its starting weights, and are not confidence intervals.",
        by_segment(
            "forecast",
            "Forecast ELBE under each scenario by the network, with the range over its seeds. The "
            f"grey dashes are the ridge regression's under {first}.",
            segments,
            partial(_draw_level, forecast, palette),
            "ELBE (%)",
            palette.legend,
        ),
    ]
    if others:
        blocks.append(
            by_segment(
                "scenario differences",
                f"What each scenario adds to ELBE against {first}, by the network (bars, with the "
                "range over its seeds) and by the ridge regression (diamonds).",
                segments,
                partial(_draw_differences, forecast, palette, others),
                "Difference (points)",
                lambda figure: palette.legend(figure, others),
            )
        )
    findings = list(_findings(forecast, segments[:MAX_SEGMENTS], first, palette.labels[-1]))
    cohorts = cohort_figure(run.table("cohorts"), not is_from_first_release(run))
    return [
        Chapter("Forecast", blocks, findings),
        _totals(run, palette.labels),
        _accuracy(run),
        Chapter("Cohorts", [], appendix=[cohorts]),
    ]


def _totals(run: ForecastRun, scenarios: list[str]) -> Chapter:
    totals = run.sql("from scenario_totals where provision is not null").to_pylist()
    if not totals:
        return Chapter("Provisions", [])
    totals.sort(key=lambda row: (row["segment"], scenarios.index(row["scenario"])))
    table = Table(
        "The provision on today's open cases, if each lost what a scenario's curve gives for its "
        f"time in default. Differences are against {scenarios[0]}. The curves are those of future "
        "defaults, so this shows the scenario's size in money, and is not a forecast for these "
        "loans.",
        ["Segment", "Scenario", "Exposure", "Provision", "Difference", "Seeds", "By ridge"],
        [
            [
                *(row[name] for name in ("segment", "scenario")),
                *(money(row[name]) for name in ("exposure", "provision")),
                money(row["difference"], "+"),
                interval(row["difference_low"], row["difference_high"], "+,.0f"),
                money(row["ridge_difference"], "+"),
            ]
            for row in totals
        ],
        labels=2,
    )

    def total(scenario: str, column: str) -> float:
        return float(sum(row[column] for row in totals if row["scenario"] == scenario))

    findings = [
        f"{scenario} changes the provision of {money(total(scenarios[0], 'provision'))} on today's "
        f"open cases by {money(total(scenario, 'difference'), '+')} (ridge regression: "
        f"{money(total(scenario, 'ridge_difference'), '+')})."
        for scenario in scenarios[1:]
    ]
    return Chapter("Provisions", [table], findings)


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


def _accuracy(run: ForecastRun) -> Chapter:
    tested = Table(
        "On held-out cohorts, over all their observed horizons. The network is the mean over "
        "seeds of the structure and slope that cross-validation on the training rows chose. R² "
        "and correlation include the shape of the curve, which is easy to predict; compare the "
        "RMSE.",
        ["Held out", "Method", "Chosen", "Cohorts", "RMSE", "R²", "Correlation"],
        [list(row.values()) for row in run.table("forecast_accuracy").to_pylist()],
        labels=3,
    )
    means = {
        (model, sample.cell["split"]): sample.estimate(model).value if sample.count(model) else None
        for sample in run.samples(["validation_rmse"])
        for model in sample.values
    }
    models, splits = (sorted({key[part] for key in means}) for part in (0, 1))
    grid = Table(
        "Cross-validated RMSE of each structure and slope within each split's training rows, "
        "averaged over seeds.",
        ["Structure and slope", *splits],
        [[model, *(means[model, split] for split in splits)] for model in models],
    )
    return Chapter("Accuracy", [tested], [sentence for _, sentence in verdicts(run)], [grid])


def _draw_level(forecast: pa.Table, palette: Palette, axes: Axes, segment: str) -> None:
    for scenario in palette.labels:
        own = columns_where(forecast, segment=segment, scenario=scenario)
        network = (100 * own[name] for name in ("elbe", "low", "high"))
        palette.band(axes, scenario, zip(own["month"], *network, strict=True))
    own = columns_where(forecast, segment=segment, scenario=palette.labels[0])
    axes.plot(own["month"], 100 * own["ridge"], "--", color="#444444", linewidth=0.9)


def _draw_differences(
    forecast: pa.Table, palette: Palette, scenarios: list[str], axes: Axes, segment: str
) -> None:
    width = 0.8 / len(scenarios)
    axes.axhline(0, **GUIDE)
    for offset, scenario in enumerate(scenarios):
        own = columns_where(forecast, segment=segment, scenario=scenario, month=list(_DRAWN_MONTHS))
        places = np.arange(len(_DRAWN_MONTHS)) - 0.4 + (offset + 0.5) * width
        axes.bar(places, 100 * own["difference"], width, color=palette.colour(scenario))
        seeds = 100 * own["difference_low"], 100 * own["difference_high"]
        axes.vlines(places, *seeds, color="#444444", linewidth=0.9)
        axes.plot(
            places, 100 * own["ridge_difference"], "D", color="#222222", markerfacecolor="white"
        )
    axes.set_xticks(range(len(_DRAWN_MONTHS)), list(map(str, _DRAWN_MONTHS)))
    axes.grid(axis="x", visible=False)
