"""The report of a folder of runs, as the parts that the writers of HTML and of Word follow."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

from creditsim.report.latex import as_float
from creditsim.report.outline import MOMENT, Heading, Numbers, Paragraph, Part, printable_parts
from creditsim.results.combined import by_label
from creditsim.results.liveness import state_of
from creditsim.results.overview import cautions_across, overviews
from creditsim.results.snapshot import Snapshot
from creditsim.results.status import unit_counts
from creditsim.task.chapters import Table


def outline_across(name: str, runs: Sequence[Snapshot]) -> tuple[list[Part], dict[str, str]]:
    """Give the report's parts, and its tables of results as LaTeX by the names of their files."""
    results = list(overviews(runs))
    numbers = Numbers()
    parts: list[Part] = [Heading(name, 1), Heading("The answer", 2)]
    files = {}
    for overview in results:
        parts += [Heading(overview.task, 3)] if len(results) > 1 else []
        parts += numbers.parts(overview.answer, "finding")
        stem = _slug(f"table-{overview.task}" if len(results) > 1 else "table")
        label = _slug(f"{name}-{overview.task}-{overview.metric}")
        files[f"{stem}.tex"] = as_float(
            overview.table(), f"tab:{label}", has_footer=bool(overview.ranking)
        )
    parts += [Paragraph(caution, "warning") for caution in cautions_across(runs)]
    if pairs := [table for overview in results for table in overview.pairs()]:
        parts += [Heading("Pairs of models", 2), *numbers.parts(pairs)]
    parts += [
        Heading("The runs", 2),
        *numbers.parts([*(overview.sources() for overview in results), _provenance(runs)]),
    ]
    return printable_parts(parts), files


def _slug(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")


def _provenance(runs: Sequence[Snapshot]) -> Table:
    rows = [
        [
            label,
            state_of(run).name,
            run.manifest.data_hash,
            *(f"{count:,}" for count in run.views.once(unit_counts).values()),
        ]
        for label, run in by_label(runs).items()
    ]
    header = ["Data set", "State", "Hash of the data", "Planned", "Done", "Failed", "Remaining"]
    return Table(f"The units of each run, at {datetime.now(UTC):{MOMENT}}.", header, rows, labels=3)
