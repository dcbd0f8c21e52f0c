"""The chapter on the loans: how many there are, what is missing, and what was left out."""

from creditsim.report import Chapter, Table
from creditsim.task import Severity
from creditsim.wording import percent
from creditsim_tasks.pd_models.report.context import Context

_FEATURES_LISTED = 10


def chapter(context: Context) -> Chapter:
    [dataset] = context.rows_of("dataset")
    loans, defaults, features = (dataset[name] for name in ("rows", "defaults", "features"))
    book = "synthetic book" if dataset["synthetic"] else "book"
    outcomes = " and no target"
    if defaults is not None:
        outcomes = f", of which {defaults:,} defaulted ({percent(defaults / loans, 2)})"
    findings = [f"The {book} has {loans:,} loans{outcomes}."]
    gaps = [row for row in context.rows_of("features") if row["missing"]]
    appendix = []
    if gaps:
        share = percent(sum(row["missing"] for row in gaps) / loans / features, 2)
        findings.append(
            f"Values are missing in {len(gaps):,} of its {features:,} features: {share} of all."
        )
        rows = [
            [row["feature"], f"{row['missing']:,}", percent(row["missing"] / loans)]
            for row in sorted(gaps, key=lambda row: -row["missing"])[:_FEATURES_LISTED]
        ]
        caption = "The features with the most missing values. No loan is left out for having one."
        appendix.append(Table(caption, ["Feature", "Missing", "Share of loans"], rows))
    # The first note holds the counts, and the warnings are on the first page.
    remarks = [note for note in context.run.notes[1:] if note.severity is Severity.INFO]
    if not context.run.notes[1:]:
        findings.append(f"No row {'or column ' * bool(features)}was left out.")
    return Chapter("Data", remarks, findings, appendix)
