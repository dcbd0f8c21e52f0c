"""The chapter on stability."""

from creditsim.report import Block, Chapter, Table
from creditsim.statistics import SIGNIFICANCE
from creditsim.wording import listing, p_value, percent
from creditsim_tasks.pd_models.blocks.stability.drift import HELD_OUT
from creditsim_tasks.pd_models.report.context import Context

_FEATURES_SHOWN = 10


def chapter(context: Context, grades: int, *, with_drift: bool) -> Chapter:
    rows = sorted(context.rows_of("stability", context.main), key=lambda row: row["changed_grade"])
    findings = []
    tables: list[Block] = []
    if rows:
        ends = dict.fromkeys(
            f"{percent(1 - row['changed_grade'], 0)} under {row['model']}"
            for row in (rows[0], rows[-1])
        )
        findings.append(
            f"The share of loans that keep their grade at a refit is {' and '.join(ends)}."
        )
        tables.append(
            Table(
                f"The share of loans whose grade is the same in two refits, on one scale of "
                f"{grades} grades. Read it beside the AUC: a "
                "model that gives every loan the same PD never changes a grade.",
                ["Model", "Kept their grade", "AUC"],
                [
                    [
                        row["model"],
                        percent(1 - row["changed_grade"]),
                        context.mean(context.main, "auc", row["model"]).value,
                    ]
                    for row in rows
                ],
            )
        )
    if with_drift:
        findings.append(_drift_finding(context))
        tables.append(_drift_table(context))
    return Chapter("Stability", tables or ["No loan was tested in two replicates."], findings)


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
    return Table(
        "The population stability index between the earlier and the later loans, for each "
        f"model's PDs and the features that moved most. The earlier PDs are of {HELD_OUT:.0%} of "
        "the loans, held out of a fit. The p-values assume that loans are independent, and allow "
        "for the number of models or features. On a large book even a small shift is significant.",
        ["Of", "Name", "PSI", "Adjusted p"],
        [
            [row["of"], row["name"], row["psi"], p_value(row["p_holm"])]
            for row in [*models, *features[:_FEATURES_SHOWN]]
        ],
        labels=2,
    )
