"""The chapter on stability: how many loans keep their grade when a model is refitted.

`with_drift` adds the population stability index (PSI) between the earlier and the later loans.
"""

from creditsim.report import Block, Chapter, Table
from creditsim.statistics import SIGNIFICANCE
from creditsim.wording import listing, p_value, percent
from creditsim_tasks.pd_models.blocks.stability.drift import HELD_OUT
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.reporting import Column, model_table, table_of

_FEATURES_SHOWN = 10


def chapter(context: Context, grades: int, *, with_drift: bool) -> Chapter:
    rows = sorted(context.rows_of("stability", context.main), key=lambda row: row["changed_grade"])
    findings = []
    tables: list[Block] = []
    if rows:
        kept = {row["model"]: 1 - row["changed_grade"] for row in rows}
        findings.append(_grade_finding(kept, context.spec.baseline_model))
        table = model_table(
            f"The share of loans whose grade is the same in two refits, on one scale of {grades} "
            "grades. Read it beside the AUC: a model that gives every loan the same PD never "
            "changes a grade.",
            kept,
            Column("Kept their grade", kept.get, percent),
            context.column("AUC", context.main, "auc"),
        )
        tables.append(table)
    if with_drift:
        findings.append(_drift_finding(context))
        tables.append(_drift_table(context))
    return Chapter("Stability", tables or ["No loan was tested in two replicates."], findings)


def _grade_finding(kept: dict[str, float], baseline: str) -> str:
    """Name the baseline, and the most and the least stable of the others, which come in order."""
    others = [model for model in kept if model != baseline]
    named = {model: model for model in (*others[:1], *others[-1:])}
    if baseline in kept:
        named = {baseline: f"{baseline} (the baseline)" if others else baseline} | named
    *first, last = (f"{percent(kept[model], 0)} under {name}" for model, name in named.items())
    shares = f"{', '.join(first)} and {last}" if first else last
    return f"The share of loans that keep their grade at a refit is {shares}."


def _drift_finding(context: Context) -> str:
    rows = sorted(context.rows_of("psi"), key=lambda row: -row["psi"])
    moved = [row for row in rows if row["p_holm"] is not None and row["p_holm"] < SIGNIFICANCE]
    features, models = ([r["name"] for r in moved if r["of"] == of] for of in ("feature", "model"))
    return (
        f"The later loans differ significantly from the earlier ones in "
        f"{listing(features, 5) or 'no feature'}, and in the PDs of "
        f"{listing(models) or 'no model'}."
    )


def _drift_table(context: Context) -> Table:
    models, features = (
        sorted(context.rows_of("psi", of=of), key=lambda row: -row["psi"])
        for of in ("model", "feature")
    )
    return table_of(
        "The population stability index between the earlier and the later loans, for each "
        f"model's PDs and the features that moved most. The earlier PDs are of {HELD_OUT:.0%} of "
        "the loans, held out of a fit. The p-values assume that loans are independent, and allow "
        "for the number of models or features. On a large book even a small shift is significant.",
        [*models, *features[:_FEATURES_SHOWN]],
        Column("Of", "of"),
        Column("Name", "name"),
        Column("PSI", "psi"),
        Column("Adjusted p", "p_holm", p_value),
        labels=2,
    )
