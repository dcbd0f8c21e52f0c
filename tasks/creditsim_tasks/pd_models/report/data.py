"""The loans behind the results: how many, what is missing, and what was left out."""

from creditsim.report import Block, Chapter, Table
from creditsim.wording import percent
from creditsim_tasks.pd_models.report.context import Context

_FEATURES_LISTED = 10


def chapter(context: Context) -> Chapter:
    [dataset] = context.rows_of("dataset")
    loans = dataset["rows"]
    defaults = dataset["defaults"]
    gaps = [row for row in context.rows_of("features") if row["missing"]]
    gaps.sort(key=lambda row: -row["missing"])
    missing = sum(row["missing"] for row in gaps)
    facts = [
        ["Loans", f"{loans:,}", None],
        ["Defaults", f"{defaults:,}", percent(defaults / loans, 2)],
        ["Features", f"{dataset['features']:,}", None],
        [
            "Features with missing values",
            f"{len(gaps):,}",
            percent(len(gaps) / dataset["features"]),
        ],
        ["Missing values", f"{missing:,}", percent(missing / loans / dataset["features"], 2)],
    ]
    caption = "The synthetic book." if dataset["synthetic"] else "The book, as it was read."
    blocks: list[Block] = [Table(caption, ["", "Count", "Share"], facts)]
    if gaps:
        rows = [
            [row["feature"], f"{row['missing']:,}", percent(row["missing"] / loans)]
            for row in gaps[:_FEATURES_LISTED]
        ]
        caption = "The features with the most missing values. No loan is left out for having one."
        blocks.append(Table(caption, ["Feature", "Missing", "Share of loans"], rows))
    # The first note holds the counts above. The reader writes one for all that it leaves out.
    remarks = context.run.notes[1:]
    blocks += remarks or ["No row or column was left out."]
    return Chapter("Data", blocks)
