"""The chapter on what balancing the training rows, as by SMOTE, does to AUC and to the PDs.

It compares one cell for each method of balancing, all with the same loans and features.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product

import matplotlib.figure
import numpy as np

from creditsim.report import Chapter, Figure, Table
from creditsim.wording import percent
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey, fullest
from creditsim_tasks.reporting import model_table


def chapter(context: Context) -> Chapter:
    balanced = [cell for cell in context.scored if cell.balance != "none"]
    if not balanced:
        return Chapter("Balancing", [])
    largest = fullest(balanced)
    size = largest.rows, largest.features
    same_size = [cell for cell in context.scored if (cell.rows, cell.features) == size]
    # The last cell of a method is kept, so those of the balancing study itself are put last.
    preferred = sorted(same_size, key=lambda cell: cell.study == largest.study)
    by_method = {cell.balance: cell for cell in preferred}
    cells = sorted(by_method.values(), key=lambda cell: cell.balance != "none")
    thresholds = [f"{100 * threshold:g}" for threshold in context.spec.all_thresholds]
    rows = []
    for cell, model in product(cells, context.models):
        auc = context.sample(cell, "auc")
        if auc.count(model):
            rates = (percent(context.mean(cell, f"tpr_{t}", model).value) for t in thresholds)
            rows.append([cell.balance, model, auc.count(model), auc.estimate(model).value, *rates])
    ranking = Table(
        "AUC, and the share of defaults with a PD above each threshold, by balancing.",
        ["Balance", "Model", "Replicates", "AUC", *(f"TPR at {t}%" for t in thresholds)],
        rows,
        labels=2,
    )
    brier = model_table(
        "The Brier score by balancing. Lower is better.",
        context.pd_models,
        *(context.column(cell.balance, cell, "brier") for cell in cells),
    )
    opening = (
        f"With {largest.rows:,} loans and {largest.features:,} features. Only training rows are "
        "balanced. Unless a model is calibrated afterwards, balancing inflates its PDs: it "
        "catches more defaults at any threshold, and its Brier score worsens."
    )
    caption = f"Mean AUC by balancing, with corrected 95% intervals.{context.shown.remark}"
    figure = Figure("balancing", caption, partial(_draw, context, cells), 3)
    return Chapter("Balancing", [opening, figure, brier], _findings(context, cells), [ranking])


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
