"""The chapters of an `elbe_forecast` report, after Charts 4 and 6 of Ramos González (2023).

They show the ELBE that a neural network and a ridge regression forecast under each scenario of
unemployment, what that means for provisions, and how well each did on held-out cohorts. A sentence
quotes the *headline* method first, which is the one that did better.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes

from creditsim.report import GUIDE, Chapter, Palette, Table
from creditsim.tables import columns_where, rows_where
from creditsim.wording import money
from creditsim_tasks.elbe_forecast.answer import AGAINST, NAMES, QUOTED_MONTH, choice, in_order
from creditsim_tasks.elbe_forecast.spec import ForecastRun
from creditsim_tasks.elbe_forecast.views import (
    NETWORK,
    RIDGE,
    headline_method,
    unemployment_rises,
    verdicts,
)
from creditsim_tasks.reporting import Column, table_of
from creditsim_tasks.workouts.figures import MAX_SEGMENTS, by_segment, cohort_figure
from creditsim_tasks.workouts.open_book import is_from_first_release

_CHANGE_OF = {NETWORK: "difference", RIDGE: "ridge_difference"}
_DRAWN_MONTHS = (1, 12, 36, 60)


def chapters(run: ForecastRun) -> list[Chapter]:
    forecast = run.table("forecast")
    palette = Palette(run.spec.scenarios)
    segments = forecast["segment"].unique().to_pylist()
    first, *others = palette.labels
    opening = (
        f"For loans that default in {forecast['year'][0]}. The method is our reading of section "
        "4.2 of Ramos González (2023). The network is the mean over its random seeds. No "
        "forecast has a confidence interval."
    )
    caption = (
        "Forecast ELBE under each scenario by the network (solid lines) and by the ridge "
        "regression (dashes)."
    )
    panel = partial(_draw_level, forecast, palette)
    figures = [by_segment("forecast", caption, segments, panel, "ELBE (%)", palette.legend)]
    if others:
        caption = (
            f"What each scenario adds to ELBE against {first}, by the network (bars) and by the "
            "ridge regression (diamonds)."
        )
        panel = partial(_draw_differences, forecast, palette, others)
        legend = partial(palette.legend, labels=others)
        ylabel = "Difference (points)"
        figures.append(by_segment("scenario differences", caption, segments, panel, ylabel, legend))
    findings = [choice(run), *_findings(run, segments[:MAX_SEGMENTS], first, palette.labels[-1])]
    cohorts = cohort_figure(run.table("cohorts"), not is_from_first_release(run))
    return [
        Chapter("Forecast", [opening, *figures], findings),
        _totals(run, palette.labels),
        _accuracy(run),
        Chapter("Cohorts", [], appendix=[cohorts]),
    ]


def _totals(run: ForecastRun, scenarios: list[str]) -> Chapter:
    totals = in_order(run, "from scenario_totals where headline_provision is not null")
    if not totals:
        return Chapter("Provisions", [])

    def spread(row: dict[str, Any]) -> float | None:
        low, high = row["difference_low"], row["difference_high"]
        return None if low is None else float(high - low)

    table = table_of(
        "The provision on today's open cases, if each lost what a scenario's curve gives for its "
        f"time in default. Changes are from {scenarios[0]}. The curves are those of future "
        "defaults, so this shows the scenario's size in money, and is not a forecast for these "
        "loans. The last column shows only how far the network's random seeds disagree, and is no "
        "confidence interval.",
        totals,
        Column("Segment", "segment"),
        Column("Scenario", "scenario"),
        Column("Ridge", "ridge_provision", money),
        Column("Its change", "ridge_difference", "+,.0f"),
        Column("Network", "provision", money),
        Column("Its change", "difference", "+,.0f"),
        Column("Seeds differ by", spread, money),
        labels=2,
    )

    def total(scenario: str, column: str) -> float | None:
        amounts = [row[column] for row in totals if row["scenario"] == scenario]
        return None if None in amounts else float(sum(amounts))

    findings = [
        f"{scenario} changes the provision of {money(total(scenarios[0], 'headline_provision'))} "
        f"on today's open cases by {_changes(run, scenario, partial(total, scenario), '{:+,.0f}')}."
        for scenario in scenarios[1:]
    ]
    return Chapter("Provisions", [table], findings)


def _findings(run: ForecastRun, segments: list[str], first: str, last: str) -> Iterator[str]:
    for segment in segments if first != last else ():
        [row] = rows_where(
            run.table("forecast"), segment=segment, scenario=last, month=QUOTED_MONTH
        ).to_pylist()
        if row["headline_elbe"] is not None:
            points = {name: row[name] and 100 * row[name] for name in _CHANGE_OF.values()}
            yield (
                f"{segment}: under {last}, ELBE at {QUOTED_MONTH} months is "
                f"{row['headline_elbe']:.1%}. It differs from that under {first} by "
                f"{_changes(run, last, points.get, '{:+.1f} points')}."
            )


def _changes(
    run: ForecastRun, scenario: str, change_in: Callable[[str], float | None], form: str
) -> str:
    """Give the headline method's change and then the other's, from the views' columns."""
    rise = run.views.once(unemployment_rises)[scenario] or 0
    texts = {
        method: form.format(change) + (f", which goes {AGAINST}" if change * rise < 0 else "")
        for method, column in _CHANGE_OF.items()
        if (change := change_in(column)) is not None
    }
    quoted = texts.pop(headline_method(run), "an unknown amount")
    return quoted + "".join(f" (by {NAMES[method]}: {text})" for method, text in texts.items())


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
        curve = columns_where(forecast, segment=segment, scenario=scenario)
        axes.plot(curve["month"], 100 * curve["elbe"], **palette.style(scenario))
        colour = palette.colour(scenario)
        axes.plot(curve["month"], 100 * curve["ridge"], "--", color=colour, linewidth=0.9)


def _draw_differences(
    forecast: pa.Table, palette: Palette, scenarios: list[str], axes: Axes, segment: str
) -> None:
    width = 0.8 / len(scenarios)
    axes.axhline(0, **GUIDE)
    for offset, scenario in enumerate(scenarios):
        curve = columns_where(
            forecast, segment=segment, scenario=scenario, month=list(_DRAWN_MONTHS)
        )
        places = np.arange(len(_DRAWN_MONTHS)) - 0.4 + (offset + 0.5) * width
        axes.bar(places, 100 * curve["difference"], width, color=palette.colour(scenario))
        axes.plot(
            places, 100 * curve["ridge_difference"], "D", color="#222222", markerfacecolor="white"
        )
    axes.set_xticks(range(len(_DRAWN_MONTHS)), list(map(str, _DRAWN_MONTHS)))
    axes.grid(axis="x", visible=False)
