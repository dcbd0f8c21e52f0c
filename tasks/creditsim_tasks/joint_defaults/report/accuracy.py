"""The chapter on how far each model lies from the true PDs, which synthetic obligors have.

A *relation* is a way to generate obligors, and a *gap* is how much worse a model scores than the
true PDs, as a share of their score. The box plots compare *variants*, which are labelled levels of
balancing or calibration.
"""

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
from creditsim_tasks.reporting import Column, model_table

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
    remark = ""
    if calibrating and not calibrated:
        remark = " No model is calibrated here, since that would undo the balancing."
    elif calibrating and len(context.levels("balance", calibrated=True)) > 1:
        remark = (
            f" Calibration undoes much of it for {', '.join(calibrating)}. To see its whole "
            "effect, run each level of balance with calibrated: false."
        )
    one_draw = (
        f"One draw of the relation {relation}: each obligor's true PD (left), and who defaults "
        "(right)."
    )
    by_balancing = f"Gaps by balancing, over all models, relations and replicates.{remark}"
    blocks: list[Block] = [
        Figure("relation", one_draw, partial(_draw_relation, context, relation), 3.4),
        _errors(context),
        "A gap is how much worse a model does than the true PDs, as a share of their score. "
        "Precision and recall are at the threshold that maximises Youden's J on the training "
        "rows.",
        Figure("gaps", by_balancing, partial(_draw_gaps, context, calibrated), 5.4),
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
    ranked = ", ".join(f"{m} {100 * errors[m]:.1f}" for m in sorted(errors, key=errors.__getitem__))
    findings = [f"Mean absolute error of the PDs, in points: {ranked}."] if ranked else []
    return Chapter("Distance from the true model", blocks, findings)


def _errors(context: Context) -> Table:
    def entry(relation: str, model: str) -> str | None:
        errors = 100 * context.metric("pd_error", model=model, relation=relation)
        spread = f" ({errors.std(ddof=1):.2f})" if len(errors) > 1 else ""
        return f"{errors.mean():.2f}{spread}" if len(errors) else None

    return model_table(
        "Mean absolute error of the PDs in points, with its (standard deviation), over all sizes "
        "and replicates.",
        context.fitted,
        *(Column(relation, partial(entry, relation)) for relation in context.relations),
    )


def _calibration_gaps(context: Context, models: Sequence[str]) -> Table:
    def row(model: str, size: int) -> list[object]:
        gaps = _pooled_gaps(context, "brier_gap", [model], size, _WITH_AND_WITHOUT)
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
    crosses: dict[str, Any] = {"color": "#000000", "marker": "x", "linewidth": 0.8}
    right.scatter(*covariates[defaults].T[:2], s=12, label="default", **crosses)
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
    by_size = [_pooled_gaps(context, metric, models, size, variants) for size in sizes]
    values = {label: [gaps[label] for gaps in by_size] for label in variants}
    axes.axhline(0, **GUIDE)
    Palette([], neutral=variants).boxes(axes, values, [f"{size:,}" for size in sizes])
    axes.set(xlabel="Obligors", ylabel="Gap (%)")


def _pooled_gaps(
    context: Context, metric: str, models: list[str], size: int, variants: dict[str, Any]
) -> dict[str, Floats]:
    """Pool each variant's gaps, in percent, over only the relations that every variant has."""
    having = [
        set(context.levels("relation", obligors=size, **(context.main | levels)))
        for levels in variants.values()
    ]
    relations = list(set.intersection(*filter(None, having)))
    gaps = partial(context.metric, metric, model=models, obligors=size, relation=relations)
    return {label: 100 * gaps(**levels) for label, levels in variants.items()}
