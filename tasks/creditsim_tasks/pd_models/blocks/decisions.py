"""What refusing the loans above each threshold would catch and earn."""

import math

from creditsim.report import Chapter, Table
from creditsim.wording import interval, percent
from creditsim_tasks.fitting.metrics import rate_name
from creditsim_tasks.pd_models.report.context import Context


def chapter(context: Context) -> Chapter:
    decisions = context.spec.decisions
    choices = [(model, at) for model in context.pd_models for at in context.spec.thresholds]
    if decisions is None or not choices:
        return Chapter("Cut-offs", [])
    means = {
        (kind, model, at): context.mean(context.main, rate_name(kind, at), model)
        for model, at in choices
        for kind in ("precision", "f1", "profit")
    }
    kind = "profit" if decisions.margin else "f1"
    scored = [
        choice for choice in choices if not math.isnan(means[kind, choice[0], choice[1]].value)
    ]
    if not scored:
        return Chapter("Cut-offs", [])
    model, threshold = max(scored, key=lambda choice: means[kind, choice[0], choice[1]].value)
    best = means[kind, model, threshold]
    form = ",.0f" if (decisions.margin or 0) >= 100 else ".3f"
    spread = interval(*best.interval, form)
    what = f"earns most: {best.value:{form}} for each applicant"
    if not decisions.margin:
        what = f"has the best F1: {best.value:{form}}"
    finding = (
        f"Refusing the loans that {model} puts above {100 * threshold:g}% {what}"
        f"{f' (95% interval {spread})' if spread else ''}. Picking the best of {len(scored)} "
        "flatters it a little."
    )
    header = ["Model", "Refused above", "Precision", "F1"]
    rows: list[list[object]] = [
        [
            model,
            f"{100 * at:g}%",
            percent(means["precision", model, at].value),
            means["f1", model, at].value,
        ]
        for model, at in choices
    ]
    caption = "Precision is the share of the refused loans that default."
    if decisions.margin:
        header += ["Profit", "95% interval"]
        caption += (
            f" The profit is for each applicant, with a loss of {decisions.loss:,g} on a bad loan "
            f"and a margin of {decisions.margin:,g} on a good one. The book holds only loans that "
            "were granted, so it says nothing of applicants who were refused."
        )
        for row, choice in zip(rows, choices, strict=True):
            profit = means["profit", *choice]
            row += [f"{profit.value:{form}}", interval(*profit.interval, form)]
    return Chapter("Cut-offs", [finding, Table(caption, header, rows, labels=2)], [finding])
