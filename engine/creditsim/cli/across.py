"""What `status`, `summary`, `compare` and `run` print for several runs, one for each data set.

Programs get plain rows, in CSV or JSON. People get tables and paragraphs, which are called blocks
here, and beneath them the sentences that qualify those. `results/` computes all of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from creditsim.cli.closing import command_on
from creditsim.cli.output import Format, note, print_blocks, print_table

if TYPE_CHECKING:
    from creditsim.api import Run, Runs


def print_status(results: Runs, form: Format) -> None:
    import pyarrow as pa

    rows = [
        {"run": label, "state": run.state().name, **run.counts()}
        for label, run in results.runs.items()
    ]
    print_table(results.status() if form.is_for_programs else pa.Table.from_pylist(rows), form)


def print_overview(
    results: Runs, form: Format, metrics: Sequence[str] = (), study: str | None = None
) -> None:
    """Print the table of data sets by models, or for programs every row of the summary."""
    from creditsim.results.overview import overviews

    if form.is_for_programs:
        print_table(results.summary(metrics or None, study=study), form)
    else:
        by_task_and_metric = overviews(list(results.runs.values()), metrics, study)
        print_blocks([block for overview in by_task_and_metric for block in overview.answer], form)
        note(
            f"For every cell and metric, with intervals: {command_on(results, 'summary', '--all')}"
        )


def print_every_cell(
    results: Runs, form: Format, metrics: Sequence[str], study: str | None, *, monte_carlo: bool
) -> None:
    """Print each run's whole summary, for `summary --all`."""
    from creditsim.results.across_runs import has_results, naming
    from creditsim.results.readable import remarks_on, summary_tables

    tables, remarks = [], []
    for label, run in results.runs.items():
        if has_results(run):
            with naming(run):
                summary = run.summary(metrics or None, study=study)
            remarks += remarks_on(run, summary)
            for table in summary_tables(run, summary, monte_carlo=monte_carlo):
                tables.append(replace(table, caption=f"{label}: {table.caption}"))
    print_blocks(tables, form)
    note(*dict.fromkeys(remarks))


def print_comparison(
    runs: Sequence[Run], form: Format, metric: str | None, study: str | None
) -> None:
    """Print the data sets by models, and a test of each pair of models across the data sets."""
    from creditsim.results.across_runs import compare_runs
    from creditsim.results.overview import Overview, cautions_across

    _, pairs, notes = compare_runs(runs, metric, study)
    if form.is_for_programs:
        print_table(pairs, form)
    else:
        overview = Overview(runs, metric, study, must_rank=True)
        print_blocks([overview.table(), *overview.pairs()], form)
    note(*dict.fromkeys([*notes, *cautions_across(runs)]))
