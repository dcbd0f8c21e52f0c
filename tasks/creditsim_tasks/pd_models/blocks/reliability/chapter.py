"""Whether PDs match default rates."""

from functools import partial
from typing import Any

import matplotlib.figure
import numpy as np

from creditsim.report import GUIDE, Block, Chapter, Figure, panel_rows, panels
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey, describe

Rows = list[dict[str, Any]]


def chapter(context: Context, buckets: list[str]) -> Chapter:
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
    for name in buckets:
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
    grid = panels(figure, context.pd_models, sharey=True)
    for model, axes in zip(context.pd_models, grid, strict=True):
        names = ("mean_pd", "default_rate", "low", "high")
        points = [[100 * row[name] for name in names] for row in rows if row["model"] == model]
        axes.plot([0, top], [0, top], **GUIDE)
        context.palette.band(axes, model, points)
        axes.set(xlim=(0, top), ylim=(0, top))
        axes.locator_params(nbins=4)
    figure.supxlabel("Mean PD (%)", fontsize="medium")
    figure.supylabel("Observed default rate (%)", fontsize="medium")


def _draw_loans(context: Context, rows: Rows, figure: matplotlib.figure.Figure) -> None:
    axes = figure.subplots()
    width = 0.8 / len(context.pd_models)
    buckets = sorted({(row["above"], row["up_to"]) for row in rows})
    for offset, model in enumerate(context.pd_models if buckets else []):
        loans = {
            (row["above"], row["up_to"]): row["loans"] for row in rows if row["model"] == model
        }
        lefts = np.arange(len(buckets)) - 0.4 + offset * width
        # One outline for all its bars, with NaN between them: Matplotlib's own bars are slow.
        heights = [height for bucket in buckets for height in (loans.get(bucket, np.nan), np.nan)]
        edges = np.column_stack([lefts, lefts + width]).ravel()
        axes.stairs(heights[:-1], edges, fill=True, color=context.palette.colour(model))
    axes.set_xticks(
        range(len(buckets)),
        [f"{100 * low:g}–{100 * high:g}" for low, high in buckets],
        fontsize="small",
    )
    axes.set(xlabel="PD (%)", ylabel="Loans (log scale)", yscale="log")
    if sizes := [row["loans"] for row in rows if row["loans"]]:
        # From one power of ten to another, so that the axis always has two labels.
        lowest = np.floor(np.log10(0.9 * min(sizes)))
        axes.set_ylim(10**lowest, 10 ** np.ceil(np.log10(max(sizes))))
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.minorticks_off()
    axes.grid(axis="x", visible=False)
    context.palette.legend(figure)
