"""What balancing the training rows changes."""

from collections.abc import Sequence
from functools import partial

import matplotlib.figure
import numpy as np

from creditsim.report import Block, Chapter, Figure, Table
from creditsim.wording import percent
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey, fullest


def chapter(context: Context) -> Chapter:
    balanced = [cell for cell in context.scored if cell.balance != "none"]
    if not balanced:
        return Chapter("Balancing", [])
    largest = fullest(balanced)
    same_size = [
        cell
        for cell in context.scored
        if (cell.rows, cell.features) == (largest.rows, largest.features)
    ]
    # For each method one cell, from the balancing study itself where that has it.
    preferred = sorted(same_size, key=lambda cell: cell.study == largest.study)
    cells = sorted(
        {cell.balance: cell for cell in preferred}.values(), key=lambda c: c.balance != "none"
    )
    fits = [
        (cell, model, count)
        for cell in cells
        for model in context.models
        if (count := context.sample(cell, "auc").count(model))
    ]
    thresholds = [f"{100 * threshold:g}" for threshold in context.spec.all_thresholds]
    ranking = Table(
        "AUC, and the share of defaults with a PD above each threshold, by balancing.",
        ["Balance", "Model", "Replicates", "AUC", *(f"TPR at {t}%" for t in thresholds)],
        [
            [
                *(cell.balance, model, count, context.mean(cell, "auc", model).value),
                *(percent(context.mean(cell, f"tpr_{name}", model).value) for name in thresholds),
            ]
            for cell, model, count in fits
        ],
        labels=2,
    )
    brier = Table(
        "The Brier score by balancing. Lower is better.",
        ["Model", *(cell.balance for cell in cells)],
        [
            [model, *(context.mean(cell, "brier", model).value for cell in cells)]
            for model in context.pd_models
        ],
    )
    blocks: list[Block] = [
        f"With {largest.rows:,} loans and {largest.features:,} features. Only training rows are "
        "balanced. Unless a model is calibrated afterwards, balancing inflates its PDs: it "
        "catches more defaults at any threshold, and its Brier score worsens.",
        Figure(
            "balancing",
            f"Mean AUC by balancing, with corrected 95% intervals.{context.shown.remark}",
            partial(_draw, context, cells),
            3,
        ),
        brier,
    ]
    return Chapter("Balancing", blocks, _findings(context, cells), [ranking])


def _findings(context: Context, cells: Sequence[CellKey]) -> list[str]:
    plain, *balanced = cells
    changes = [
        context.mean(cell, "auc", model).value - context.mean(plain, "auc", model).value
        for cell in balanced
        for model in context.models
    ]
    if plain.balance != "none" or np.isnan(changes).all():
        return []
    return [
        f"Balancing changes a model's mean AUC by between {np.nanmin(changes):+.4f} and "
        f"{np.nanmax(changes):+.4f}."
    ]


def _draw(context: Context, cells: Sequence[CellKey], figure: matplotlib.figure.Figure) -> None:
    axes = figure.subplots()
    models = context.shown.models
    offsets = np.linspace(-0.35, 0.35, len(models) + 2)[1:-1]
    for offset, model in zip(offsets, models, strict=True):
        means = [context.mean(cell, "auc", model) for cell in cells]
        axes.errorbar(
            np.arange(len(cells)) + offset,
            [mean.value for mean in means],
            [mean.interval[1] - mean.value for mean in means],
            linestyle="none",
            **context.palette.style(model),
        )
    axes.set_xticks(range(len(cells)), [cell.balance.replace("_", "\n") for cell in cells])
    axes.set(xlabel="Balancing of the training rows", ylabel="AUC")
    axes.grid(axis="x", visible=False)
    context.palette.legend(figure, models)
