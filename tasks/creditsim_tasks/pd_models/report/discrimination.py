"""The chapter on how well each model ranks loans, and the appendix of every cell's AUC."""

from functools import partial

import matplotlib.figure
import numpy as np

from creditsim.report import GUIDE, Chapter, Figure, Table, ranking_findings, ranking_tables
from creditsim.task import Sample
from creditsim.wording import interval, p_value
from creditsim_tasks.fitting.measured import each_series
from creditsim_tasks.fitting.metrics import SCORES, rate_name
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey
from creditsim_tasks.pd_models.stored.scores import ROC_GRID
from creditsim_tasks.reporting import Column, model_table, with_interval

_OTHER_METRICS = ("gini", "ks", "average_precision")


def chapter(context: Context) -> Chapter:
    cell = context.main
    auc = context.sample(cell, "auc")
    differences = ranking_tables(auc, "AUC")[1:]
    claim = context.spec.inference.claim_in_words(auc)
    table = model_table(
        f"How well the models rank the test loans, {context.source(cell)}. The interval allows for "
        f"all that the replicates share. Higher is better. {claim}".rstrip(),
        filter(auc.count, auc.ranking()),
        Column("Replicates", auc.count),
        context.column("AUC", cell, "auc"),
        Column("95% interval", lambda model: interval(*auc.estimate(model).interval)),
        *(context.column(SCORES[name].title, cell, name) for name in _OTHER_METRICS),
    )
    caption = f"ROC curves on the test loans, {context.source(cell)}.{context.shown.remark}"
    appendix = [
        *differences,
        *([_welch(auc)] if context.spec.welch_test and differences else []),
        *([_rates(context, "tpr"), _rates(context, "fpr")] if context.spec.thresholds else []),
    ]
    roc = Figure("roc", caption, partial(_draw_roc, context), 3.4)
    return Chapter("Discrimination", [table, roc], ranking_findings(auc, "AUC"), appendix)


def every_cell(context: Context) -> Chapter:
    if len(context.cells) < 2:
        return Chapter("Every cell", [])
    rows = []
    for cell in context.cells:
        sample = context.sample(cell, "auc")
        means = [sample.estimate(m).value if sample.count(m) else None for m in context.models]
        planned = len(sample.values[context.models[0]])
        scored = f"{min(map(sample.count, context.models))} of {planned}"
        rows.append([cell.study, cell.balance, f"{cell.rows:,}", cell.features, scored, *means])
    caption = (
        "Mean AUC in every cell. Scored is the number of replicates, for the model that has the "
        "fewest. A dash is a cell that has not run, failed or was too small to score."
    )
    header = ["Study", "Balance", "Loans", "Features", "Scored", *context.models]
    return Chapter("Every cell", [], appendix=[Table(caption, header, rows, labels=4)])


def _welch(auc: Sample) -> Table:
    models = auc.ranking()[::-1]

    def p(other: str, model: str) -> str | None:
        is_below_diagonal = models.index(other) < models.index(model)
        return p_value(auc.welch_difference(model, other).p_value) if is_below_diagonal else ""

    return model_table(
        "The p-values of Welch's t-test, as in Table 5 of Alonso and Carbó (2021). Do not quote "
        "them: the test takes the replicates as independent, and so finds differences that are "
        "not there. The table before has the corrected test.",
        models[1:],
        *(Column(other, partial(p, other)) for other in models[:-1]),
    )


def _rates(context: Context, kind: str) -> Table:
    def rate(threshold: float, model: str) -> str | None:
        mean = context.mean(context.main, rate_name(kind, threshold), model)
        low, high = np.clip(mean.interval, 0, 1)
        return with_interval(mean.value, low, high, "z.1%")

    name, whom = ("True", "defaults") if kind == "tpr" else ("False", "other loans")
    return model_table(
        f"{name} positive rate: the share of {whom} with a PD above the threshold, with its "
        "corrected 95% interval.",
        context.pd_models,
        *(Column(f"Above {100 * t:g}%", partial(rate, t)) for t in context.spec.thresholds),
    )


def _draw_roc(context: Context, figure: matplotlib.figure.Figure) -> None:
    # Each fit has stored its true positive rate at each false positive rate of `ROC_GRID`.
    measured = context.run.views.measured("roc")
    by_fit = measured.stacked(len(ROC_GRID))
    curves = {
        first["model"]: by_fit[rows]
        for first, rows in each_series(measured.places)
        if CellKey.of(first) == context.main
    }
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], **GUIDE)
    for model in filter(curves.__contains__, context.shown.models):
        style = context.palette.style(model)
        axes.plot([0, *ROC_GRID], [0, *np.mean(curves[model], axis=0)], markevery=20, **style)
    axes.set(xlabel="False positive rate", ylabel="True positive rate", xlim=(0, 1), ylim=(0, 1.01))
    context.palette.legend(figure, context.shown.models)
