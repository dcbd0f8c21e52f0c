"""How far each model lies from the true one, on synthetic obligors."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import matplotlib.figure
from matplotlib.axes import Axes

from creditsim.report import GUIDE, Block, Chapter, Figure, Palette, Table, panel_rows, panels
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.synthetic_obligors import draw_obligors
from creditsim_tasks.joint_defaults.report.context import Context, mean_text
from creditsim_tasks.joint_defaults.unit import GAPS
from creditsim_tasks.portfolio.moments import Moments

Canvas = matplotlib.figure.Figure

_ILLUSTRATED_OBLIGORS = 600
_TITLES = {"auc": "AUC", "brier": "Brier score", "precision": "Precision", "recall": "Recall"}
_WITH_AND_WITHOUT = {"calibrated": {"calibrated": True}, "as fitted": {"calibrated": False}}


def chapter(context: Context) -> Chapter:
    relation = "2S" if "2S" in context.relations else context.relations[0]
    calibrating = [
        label for label, model in context.spec.models.items() if "calibrate" in (model or {})
    ]
    calibrated = context.main["calibrated"] and len(context.levels("balance", calibrated=False)) < 2
    of_calibration = ""
    if calibrating and not calibrated:
        of_calibration = " No model is calibrated here, since that would undo the balancing."
    elif calibrating and len(context.levels("balance", calibrated=True)) > 1:
        of_calibration = (
            f" Calibration undoes much of it for {', '.join(calibrating)}. To see its whole "
            "effect, run each level of balance with calibrated: false."
        )
    blocks: list[Block] = [
        Figure(
            "relation",
            f"One draw of the relation {relation}: each obligor's true PD (left), and who "
            "defaults (right).",
            partial(_draw_relation, context, relation),
            3.4,
        ),
        _errors(context),
        "A gap is how much worse a model does than the true PDs, as a share of their score. "
        "Precision and recall are at the threshold that maximises Youden's J on the training "
        "rows.",
        Figure(
            "gaps",
            f"Gaps by balancing, over all models, relations and replicates.{of_calibration}",
            partial(_draw_gaps, context, calibrated),
            5.4,
        ),
    ]
    if calibrating and len(context.levels("calibrated", balance=context.main["balance"])) == 2:
        shown = context.palette.shown(calibrating)
        caption = (
            "The gap in Brier score with and without calibration, over all relations and "
            f"replicates.{shown.remark}"
        )
        height = 0.6 + 2.6 * panel_rows(len(shown.models))
        draw = partial(_draw_calibration, context, shown.models)
        blocks.append(Figure("calibration", caption, draw, height))
        if shown.is_partial:
            blocks.append(_calibration_gaps(context, calibrating))
    errors = {
        m: found.mean() for m in context.fitted if len(found := context.metric("pd_error", model=m))
    }
    ranked = [
        f"{model} {100 * errors[model]:.1f}" for model in sorted(errors, key=lambda m: errors[m])
    ]
    findings = (
        [f"Mean absolute error of the PDs, in points: {', '.join(ranked)}."] if ranked else []
    )
    return Chapter("Distance from the true model", blocks, findings)


def _errors(context: Context) -> Table:
    def cell(model: str, relation: str) -> str | None:
        errors = 100 * context.metric("pd_error", model=model, relation=relation)
        spread = f" ({errors.std(ddof=1):.2f})" if len(errors) > 1 else ""
        return f"{errors.mean():.2f}{spread}" if len(errors) else None

    return Table(
        "Mean absolute error of the PDs in points, with its (standard deviation), over all sizes "
        "and replicates.",
        ["Model", *context.relations],
        [[model, *(cell(model, one) for one in context.relations)] for model in context.fitted],
    )


def _calibration_gaps(context: Context, models: Sequence[str]) -> Table:
    def row(model: str, size: int) -> list[object]:
        gaps = _alike(context, "brier_gap", [model], size, _WITH_AND_WITHOUT)
        return [model, f"{size:,}", *(mean_text(values, 1) for values in gaps.values())]

    return Table(
        "The mean gap in Brier score with and without calibration, in percent.",
        ["Model", "Obligors", *map(str.capitalize, _WITH_AND_WITHOUT)],
        [row(model, size) for model in models for size in context.sizes()],
        labels=2,
    )


def _draw_relation(context: Context, relation: Any, figure: Canvas) -> None:
    beta = Moments(context.spec.beta.pd, context.spec.beta.rho)
    covariates, true_pd, defaults = draw_obligors(
        relation, _ILLUSTRATED_OBLIGORS, context.spec.seed, beta
    )
    left, right = figure.subplots(1, 2)
    figure.colorbar(
        left.scatter(*covariates.T[:2], c=true_pd, s=8, cmap="cividis"), label="True PD"
    )
    right.scatter(*covariates[~defaults].T[:2], s=8, color="#bbbbbb", label="no default")
    right.scatter(
        *covariates[defaults].T[:2],
        s=12,
        color="#000000",
        marker="x",
        linewidth=0.8,
        label="default",
    )
    right.legend(loc="upper left", frameon=True)
    for axes in (left, right):
        axes.set(xlabel="First covariate", ylabel="Second covariate")


def _draw_gaps(context: Context, calibrated: bool, figure: Canvas) -> None:
    variants = {
        name: {"balance": name, "calibrated": calibrated}
        for name in context.levels("balance", calibrated=calibrated)
    }
    for name, axes in zip(GAPS, figure.subplots(2, 2).flat, strict=True):
        _side_by_side(context, axes, f"{name}_gap", context.fitted, variants)
        axes.set_title(_TITLES[name])
    Palette([], neutral=variants).legend(figure)


def _draw_calibration(context: Context, models: Sequence[str], figure: Canvas) -> None:
    for model, axes in zip(models, panels(figure, models), strict=True):
        _side_by_side(context, axes, "brier_gap", [model], _WITH_AND_WITHOUT)
    Palette([], neutral=_WITH_AND_WITHOUT).legend(figure)


def _side_by_side(
    context: Context, axes: Axes, metric: str, models: list[str], variants: dict[str, Any]
) -> None:
    sizes = context.sizes()
    by_size = [_alike(context, metric, models, size, variants) for size in sizes]
    values = {label: [gaps[label] for gaps in by_size] for label in variants}
    axes.axhline(0, **GUIDE)
    Palette([], neutral=variants).boxes(axes, values, [f"{size:,}" for size in sizes])
    axes.set(xlabel="Obligors", ylabel="Gap (%)")


def _alike(
    context: Context, metric: str, models: list[str], size: int, variants: dict[str, Any]
) -> dict[str, Floats]:
    """Pool each variant's gaps, in percent, over only the relations that every variant has."""
    having = [
        set(context.levels("relation", obligors=size, **(context.main | one)))
        for one in variants.values()
    ]
    relations = list(set.intersection(*filter(None, having)))
    return {
        label: 100 * context.metric(metric, model=models, obligors=size, relation=relations, **one)
        for label, one in variants.items()
    }
