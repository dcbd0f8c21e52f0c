"""The chapter on calibration: whether each model's PDs match the default rates.

It opens with each model's verdict, which `judged.py` gives. The reliability curves then set the
default rate against the mean PD in buckets of PD, for each set of buckets that the spec names. A
back-test's report shares the verdicts' sentences and table.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes

from creditsim.report import GUIDE, Block, Chapter, Figure, Table, panel_rows
from creditsim.wording import interval, percent
from creditsim_tasks.fitting.metrics import SCORES
from creditsim_tasks.pd_models.blocks.reliability.judged import (
    is_through_the_cycle,
    judged_in,
    with_reasons,
)
from creditsim_tasks.pd_models.blocks.reliability.verdicts import FAILS, PASSES, UNDECIDED
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey, describe
from creditsim_tasks.reporting import Column, model_table, table_of, with_interval
from creditsim_tasks.shown import titled_panels

Rows = list[dict[str, Any]]

_ERRORS = ("brier", "log_loss")
_IN_A_SENTENCE = {
    FAILS: "These PDs fail calibration: {}.",
    UNDECIDED: "These loans can neither pass nor fail the PDs of {}.",
    PASSES: "These PDs pass: {}.",
}


def chapter(context: Context, buckets: list[str]) -> Chapter:
    if not context.pd_models:
        return Chapter("Calibration", [])
    # Of the cells that differ from the main one only in their study, take the most replicated.
    alike = [cell for cell in context.scored if cell[1:] == context.main[1:]]
    cell = max(alike, key=context.replicates)
    blocks: list[Block] = [errors_by_size(context)]
    appendix: list[Block] = []
    shown = context.shown_pds
    for name in buckets:
        rows = context.rows_of("reliability", cell, buckets=name, model=shown.models)
        drawn = [row for row in rows if row["loans"] >= 1]
        if name == buckets[0]:
            caption = (
                "Reliability curves, with 95% intervals. Above the diagonal, a model understates "
                "risk. A bucket that averages under one loan a replicate is not drawn."
                + shown.remark
            )
            height = 0.5 + 2.3 * panel_rows(len(shown.models))
            draw = partial(_draw_curves, context, drawn)
            blocks.append(Figure(f"reliability {name}", caption, draw, height))
        caption = (
            f"The reliability curves on the {name} buckets together, and the test loans in each "
            f"bucket, {context.source(cell)}.{shown.remark}"
        )
        draw = partial(_draw_overlaid, context, drawn, rows)
        appendix.append(Figure(f"overlaid reliability {name}", caption, draw, 5.2))
        if shown.is_partial:
            appendix.append(_furthest_buckets(context, cell, name))
    scores = model_table(
        f"The error of the PDs, from {context.replicates(cell):,} replicates of the study "
        f"{describe(cell)}. Lower is better.",
        (model for model in context.sample(cell, "brier").ranking() if model in context.pd_models),
        *(context.column(SCORES[name].title, cell, name) for name in _ERRORS),
    )
    caption = f"Brier scores over the replicates.{shown.remark}"
    appendix.append(Figure("brier", caption, partial(_draw_brier, context, cell), 2.6))
    return Chapter("Calibration", [*blocks, scores], list(verdict_findings(context)), appendix)


def verdict_findings(context: Context) -> Iterator[str]:
    rows = judged_in(context, context.main)
    for verdict, sentence in _IN_A_SENTENCE.items():
        if named := with_reasons(row for row in rows if row["verdict"] == verdict):
            yield sentence.format(named)


def errors_by_size(context: Context) -> Table:
    def estimate(name: str, row: Mapping[str, Any]) -> str | None:
        return with_interval(row[name], row[f"{name}_low"], row[f"{name}_high"], "z.2f")

    def grades(row: Mapping[str, Any]) -> str | None:
        named: str | None = row["suspect_grades"]
        return named and f"{named}: {percent(row['their_default_rate'])} default"

    limit = "A random split gives a fitted model the right level, so test that out of time."
    if context.spec.is_back_test:
        limit = "The level is that of these loans, in their economy."
    if context.spec.scheme.tests_later_loans:
        limit = "The level is that of the later loans, in their economy."
    if is_through_the_cycle(context.run):
        limit = "The intervals allow for good and bad years, and slopes are taken within periods."
    return table_of(
        "What the verdicts rest on, with 90% intervals. Each tested loan counts once. The level is "
        "the defaults over their expected number. The slope is above 1 where PDs are too flat, and "
        "below where they are too steep. The last column has any grades whose defaults stand "
        f"out. {limit}",
        judged_in(context, context.main),
        Column("Model", "model"),
        Column("Defaults", "defaults", ","),
        Column("Level", partial(estimate, "level")),
        Column("Slope", partial(estimate, "slope")),
        Column("Stands out", grades),
    )


def _furthest_buckets(context: Context, cell: CellKey, buckets: str) -> Table:
    def row(model: str) -> list[object]:
        rows = context.rows_of("reliability", cell, buckets=buckets, model=model)
        if not rows:
            return [model, *[None] * 5]
        worst = max(rows, key=lambda row: row["loans"] * abs(row["default_rate"] - row["mean_pd"]))
        return [
            model,
            f"{100 * worst['above']:g}–{100 * worst['up_to']:g}",
            f"{worst['loans']:,.0f}",
            percent(worst["mean_pd"], 2),
            percent(worst["default_rate"], 2),
            interval(worst["low"], worst["high"], ".2%"),
        ]

    return Table(
        f"For each model, the one of the {buckets} buckets in which its PDs miss the number of "
        "defaults by most. Picking the worst makes a gap look larger than it is. The view "
        "reliability has every bucket.",
        ["Model", "PD (%)", "Loans", "Mean PD", "Default rate", "95% interval"],
        [row(model) for model in context.pd_models],
    )


def _draw_brier(context: Context, cell: CellKey, figure: matplotlib.figure.Figure) -> None:
    axes = figure.subplots()
    values = context.sample(cell, "brier").values
    models = context.shown_pds.models
    context.palette.boxes(axes, {model: [values[model]] for model in models}, [""])
    axes.set_xticks(np.linspace(-0.4, 0.4, 2 * len(models) + 1)[1::2], models)
    axes.set(xlabel="Model", ylabel="Brier score (lower is better)", xlim=(-0.42, 0.42))


def _draw_curves(context: Context, rows: Rows, figure: matplotlib.figure.Figure) -> None:
    top = _axis_limit(rows)
    labels = "Mean PD (%)", "Observed default rate (%)"
    for model, axes in titled_panels(figure, context.shown_pds.models, *labels, sharey=True):
        names = ("mean_pd", "default_rate", "low", "high")
        points = [[100 * row[name] for name in names] for row in rows if row["model"] == model]
        axes.plot([0, top], [0, top], **GUIDE)
        context.palette.band(axes, model, points)
        axes.set(xlim=(0, top), ylim=(0, top))
        axes.locator_params(nbins=4)


def _axis_limit(rows: Rows) -> float:
    highest = max((max(row["mean_pd"], row["default_rate"]) for row in rows), default=1)
    return float(min(100, 110 * highest))


def _draw_overlaid(
    context: Context, drawn: Rows, rows: Rows, figure: matplotlib.figure.Figure
) -> None:
    curves, loans = figure.subplots(2, 1, height_ratios=[2, 1])
    curves.plot([0, _axis_limit(drawn)], [0, _axis_limit(drawn)], **GUIDE)
    for model in context.shown_pds.models:
        model_rows = [row for row in drawn if row["model"] == model]
        x, y = ([100 * row[name] for row in model_rows] for name in ("mean_pd", "default_rate"))
        curves.plot(x, y, **context.palette.style(model))
    curves.set(xlabel="Mean PD (%)", ylabel="Observed default rate (%)")
    _draw_loans(context, rows, loans)
    context.palette.legend(figure, context.shown_pds.models)


def _draw_loans(context: Context, rows: Rows, axes: Axes) -> None:
    models = context.shown_pds.models
    width = 0.8 / len(models)
    buckets = sorted({(row["above"], row["up_to"]) for row in rows})
    for offset, model in enumerate(models if buckets else []):
        loans = {
            (row["above"], row["up_to"]): row["loans"] for row in rows if row["model"] == model
        }
        middles = np.arange(len(buckets)) - 0.4 + (offset + 0.5) * width
        heights = [loans.get(bucket, np.nan) for bucket in buckets]
        context.palette.bars(axes, model, middles, heights, width)
    ticks = [f"{100 * low:g}–{100 * high:g}" for low, high in buckets]
    axes.set_xticks(range(len(buckets)), ticks, fontsize="small")
    axes.set(xlabel="PD (%)", ylabel="Loans (log scale)", yscale="log")
    if sizes := [row["loans"] for row in rows if row["loans"]]:
        # From one power of ten to another, so that the axis always has two labels.
        lowest = np.floor(np.log10(0.9 * min(sizes)))
        axes.set_ylim(10**lowest, 10 ** np.ceil(np.log10(max(sizes))))
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.minorticks_off()
    axes.grid(axis="x", visible=False)
