"""What a run prints when it ends. As text it fits on about one screen; CSV and JSON are whole."""

from __future__ import annotations

from typing import TYPE_CHECKING

from creditsim.cli.output import Format, note, print_table
from creditsim.cli.summaries import (
    heading,
    print_summary,
    remarks,
    remarks_on_columns,
    shown_beside,
)
from creditsim.system.processes import shell_command

if TYPE_CHECKING:
    import pyarrow as pa

    from creditsim.api import Run

MAX_ROWS = 24
"""Of the main tables together."""
MAX_CLOSING_ROWS = 10
MAX_CAUTIONS = 6


def print_headline(results: Run, form: Format) -> None:
    query = results.task.headline_sql
    if query is None:
        explanation = _print_metrics(results, form)
    else:
        _print_answer(results, query, results.sql(query), form, MAX_ROWS)
        explanation = []
    # CSV and JSON hold one table.
    if form is Format.TABLE:
        for title, query in results.task.closing_tables(results.spec).items():
            if len(table := results.sql(query)):
                print(f"\n{title}")
                _print_answer(results, query, table, form, MAX_CLOSING_ROWS)
    cautions = results.cautions()
    note(*explanation, *cautions[:MAX_CAUTIONS])
    if len(cautions) > MAX_CAUTIONS:
        more = len(cautions) - MAX_CAUTIONS
        note(f"Warnings not shown: {more:,}. To read them all: {_command(results, 'summary')}")


def _print_answer(results: Run, query: str, table: pa.Table, form: Format, max_rows: int) -> None:
    if form is not Format.TABLE or len(table) <= max_rows:
        print_table(table, form)
        return
    print_table(table.slice(0, max_rows), form)
    command = _command(results, "query", " ".join(query.split()))
    note(f"The first {max_rows} of {len(table):,} rows. For all: {command}")


def _print_metrics(results: Run, form: Format) -> list[str]:
    """Gives the lines that explain them."""
    from creditsim.tables import rows_where

    task = results.task
    stored = results.sql("select distinct metric from metrics")["metric"].to_pylist()
    metrics = [m for m in task.headline_metrics(results.spec) if m in (task.main_metric, *stored)]
    whole = results.summary(metrics)
    if form is not Format.TABLE or not metrics:
        print_summary(results, whole, form)
        return [*remarks_on_columns(whole), *remarks(results, whole)]
    beside = {other for name in metrics for other in shown_beside(results, name).values()}
    tables = {name: rows_where(whole, metric=name) for name in metrics if name not in beside}
    cut = ""
    for position, table in enumerate(tables.values()):
        if position:
            print()
        places = table.select(heading(results)).to_pylist()
        starts = [row for row in range(1, len(places)) if places[row] != places[row - 1]]
        # Whole cells, and at least one. Each has three more lines than rows.
        allowed = MAX_ROWS // len(tables)
        ends = [*starts, len(places)]
        shown = max(1, sum(end + 3 * cell <= allowed for cell, end in enumerate(ends)))
        print_summary(results, table.slice(0, ends[shown - 1]), form)
        if shown < len(ends):
            cut = f"Cells shown: {shown} of {len(ends):,}. "
    rest = f"{cut}For every cell and metric: {_command(results, 'summary')}"
    return [*remarks_on_columns(whole), *remarks(results, whole), rest]


def _command(results: Run, name: str, *arguments: str) -> str:
    return shell_command(["creditsim", name, results.path, *arguments])
