"""Whether PDs match default rates."""

from functools import partial
from typing import Any

import matplotlib.figure
import numpy as np

from creditsim.report import GUIDE, Block, Chapter, Figure, panel_rows, panels
from creditsim_tasks.pd_models.predictions import CellKey, describe
from creditsim_tasks.pd_models.report.context import Context

Rows = list[dict[str, Any]]


def chapter(context: Context) -> Chapter:
    if not context.pd_models:
        return Chapter("Calibration", [])
    alike = [cell for cell in context.scored if cell[1:] == context.main[1:]]
    cell = max(alike, key=context.replicates)
    blocks: list[Block] = [
        f"From the study {describe(cell)}; {context.replicates(cell):,} replicates.",
        Figure(
            "brier", "Brier scores over the replicates.", partial(_draw_brier, context, cell), 3
        ),
    ]
    for name in context.spec.buckets:
        rows = context.rows_of("reliability", cell, buckets=name)
        blocks += [
            Figure(
                f"reliability {name}",
                f"Reliability curves on the {name} buckets, with 95% intervals. Above the "
                "diagonal, a model understates risk. A bucket that averages under one loan a "
                "replicate is not drawn.",
                partial(_draw_curves, context, [row for row in rows if row["loans"] >= 1]),
                0.5 + 2.5 * panel_rows(len(context.pd_models)),
            ),
            Figure(
                f"loans per bucket {name}",
                f"Test loans in each of the {name} buckets, {context.source(cell)}.",
                partial(_draw_loans, context, rows),
                3,
            ),
        ]
    return Chapter("Calibration", blocks)


def _draw_brier(context: Context, cell: CellKey, figure: matplotlib.figure.Figure) -> None:
    axes = figure.subplots()
    values = context.sample(cell, "brier").values
    context.palette.boxes(axes, {model: [values[model]] for model in context.pd_models}, [""])
    axes.set_xticks(np.linspace(-0.4, 0.4, 2 * len(context.pd_models) + 1)[1::2], context.pd_models)
    axes.set(xlabel="Model", ylabel="Brier score (lower is better)", xlim=(-0.42, 0.42))


def _draw_curves(context: Context, rows: Rows, figure: matplotlib.figure.Figure) -> None:
    top = min(100, 110 * max((max(row["mean_pd"], row["default_rate"]) for row in rows), default=1))
    for model, axes in zip(context.pd_models, panels(figure, context.pd_models), strict=True):
        names = ("mean_pd", "default_rate", "low", "high")
        points = [[100 * row[name] for name in names] for row in rows if row["model"] == model]
        axes.plot([0, top], [0, top], **GUIDE)
        context.palette.band(axes, model, points)
        axes.set(xlim=(0, top), ylim=(0, top))
    figure.supxlabel("Mean PD (%)", fontsize="medium")
    figure.supylabel("Observed default rate (%)", fontsize="medium")


def _draw_loans(context: Context, rows: Rows, figure: matplotlib.figure.Figure) -> None:
    axes = figure.subplots()
    width = 0.8 / len(context.pd_models)
    buckets = sorted({(row["above"], row["up_to"]) for row in rows})
    for offset, model in enumerate(context.pd_models):
        own = [row for row in rows if row["model"] == model]
        places = np.array([buckets.index((row["above"], row["up_to"])) for row in own])
        heights = [row["loans"] for row in own]
        axes.bar(
            places - 0.4 + (offset + 0.5) * width,
            heights,
            width,
            color=context.palette.colour(model),
        )
    axes.set_xticks(
        range(len(buckets)),
        [f"{100 * low:g}–{100 * high:g}" for low, high in buckets],
        fontsize="small",
    )
    axes.set(xlabel="PD (%)", ylabel="Loans (log scale)", yscale="log")
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_minor_formatter("")
    axes.grid(axis="x", visible=False)
    context.palette.legend(figure)
