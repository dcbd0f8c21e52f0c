"""The appendix on tuning: how often the grid searches of the main cell chose each value."""

from collections import Counter, defaultdict

from creditsim.report import Chapter, Table
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import describe


def chapter(context: Context) -> Chapter:
    chosen: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for row in context.rows_of("tuning", context.main):
        chosen[row["model"], row["setting"]][row["value"]] += 1
    if not chosen:
        return Chapter("Tuning", [])
    spec = context.spec
    when = {
        "nested": "inside every replicate's training rows",
        "once": "once in each cell, on the first replicate's training rows. Later replicates test "
        "on some of those rows, so tuned models look slightly better, and steadier, than they are",
    }[spec.tuning]
    how = f"{spec.folds}-fold cross-validation of {spec.tuning_metric}"
    rows = [
        [*key, [f"{value} ({count / counts.total():.0%})" for value, count in counts.most_common()]]
        for key, counts in chosen.items()
    ]
    caption = f"Chosen values in the study {describe(context.main)}."
    table = Table(caption, ["Model", "Setting", "Chosen"], rows, labels=3)
    return Chapter("Tuning", [], appendix=[f"Grids were searched by {how}, {when}.", table])
