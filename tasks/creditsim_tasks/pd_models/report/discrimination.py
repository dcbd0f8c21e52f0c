"""How well each model ranks loans."""

from collections import defaultdict
from functools import partial

import matplotlib.figure
import numpy as np

from creditsim.report import (
    GUIDE,
    Chapter,
    Figure,
    Table,
    forest_height,
    ranking_findings,
    ranking_tables,
)
from creditsim.wording import interval, percent
from creditsim_tasks.fitting.metrics import flagged_counts, rate_name
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import describe, gives_estimates
from creditsim_tasks.pd_models.stored.predictions import stored_predictions

_FPR = np.linspace(0, 1, 201)
_OTHER_METRICS = {
    "gini": "Gini",
    "ks": "KS",
    "average_precision": "Average precision",
    "brier": "Brier score",
    "log_loss": "Log loss",
}


def chapter(context: Context) -> Chapter:
    auc = context.sample(context.main, "auc")
    others = [
        [model, *(context.mean(context.main, name, model).value for name in _OTHER_METRICS)]
        for model in auc.ranking()
        if auc.count(model)
    ]
    blocks = [
        f"From the study {describe(context.main)}. Every figure is on test rows.",
        *_forest(context),
        Figure(
            "roc", f"ROC curves, {context.source(context.main)}.", partial(_draw_roc, context), 4.6
        ),
        *ranking_tables(auc, "AUC"),
        *([_rates(context, "tpr"), _rates(context, "fpr")] if context.spec.thresholds else []),
        Table("The other metrics.", ["Model", *_OTHER_METRICS.values()], others),
    ]
    return Chapter("Discrimination", blocks, ranking_findings(auc, "AUC"))


def every_cell(context: Context) -> Chapter:
    if len(context.cells) < 2:
        return Chapter("Every cell", [])
    rows = []
    for cell in context.cells:
        sample = context.sample(cell, "auc")
        means = [
            context.mean(cell, "auc", m).value if sample.count(m) else None for m in context.models
        ]
        scored = (
            f"{min(map(sample.count, context.models))} of {len(sample.values[context.models[0]])}"
        )
        rows.append([cell.study, cell.balance, f"{cell.rows:,}", cell.features, scored, *means])
    caption = (
        "Mean AUC in every cell. Scored is the number of replicates, for the model that has the "
        "fewest. A dash is a cell that has not run, failed or was too small to score."
    )
    header = ["Study", "Balance", "Loans", "Features", "Scored", *context.models]
    return Chapter("Every cell", [Table(caption, header, rows, labels=2)])


def _forest(context: Context) -> list[Figure]:
    auc = context.sample(context.main, "auc")
    baseline = context.spec.baseline_model
    gains = {model: auc.difference(model, baseline) for model in auc.ranking()}
    gains = {model: gain for model, gain in gains.items() if not np.isnan(gain.value)}

    def draw(figure: matplotlib.figure.Figure) -> None:
        axes = figure.subplots()
        context.palette.forest(axes, gains)
        axes.set_xlabel(f"Gain in AUC over {baseline}")

    caption = (
        f"Each model's AUC minus that of {baseline}, with its corrected 95% interval. Where an "
        "interval crosses zero, these loans cannot tell the two apart. The intervals are not "
        "adjusted for the number of models."
    )
    return (
        [Figure("gain in auc", caption, draw, forest_height(len(gains)))] if len(gains) > 1 else []
    )


def _rates(context: Context, kind: str) -> Table:
    def rate(model: str, threshold: float) -> str | None:
        mean = context.mean(context.main, rate_name(kind, threshold), model)
        low, high = np.clip(mean.interval, 0, 1)
        spread = interval(low, high, ".1%")
        return f"{percent(mean.value)} ({spread})" if spread else percent(mean.value)

    thresholds = context.spec.thresholds
    name, whom = ("True", "defaults") if kind == "tpr" else ("False", "other loans")
    return Table(
        f"{name} positive rate: the share of {whom} with a PD above the threshold, with its "
        "corrected 95% interval.",
        ["Model", *(f"Above {100 * threshold:g}%" for threshold in thresholds)],
        [
            [model, *(rate(model, threshold) for threshold in thresholds)]
            for model in context.pd_models
        ],
    )


def _draw_roc(context: Context, figure: matplotlib.figure.Figure) -> None:
    curves = defaultdict(list)
    main = context.main
    for unit in stored_predictions(
        context.run,
        lambda place: place.cell == main and gives_estimates(context.run, place),
        with_scores=True,
    ):
        if not unit.has_both_outcomes:
            continue
        caught, false_alarms = flagged_counts(unit.defaults, unit.pd, unit.weights)
        for place in unit.places:
            curves[place.model].append(
                np.interp(_FPR, false_alarms / false_alarms[-1], caught / caught[-1])
            )
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], **GUIDE)
    for model in filter(curves.__contains__, context.models):
        style = context.palette.style(model)
        axes.plot([0, *_FPR], [0, *np.mean(curves[model], axis=0)], markevery=20, **style)
    axes.set(xlabel="False positive rate", ylabel="True positive rate", xlim=(0, 1), ylim=(0, 1.01))
    context.palette.legend(figure)
