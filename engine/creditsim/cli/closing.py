"""What a run prints when it ends. As text it fits on about one screen; CSV and JSON are whole."""

from __future__ import annotations

import shlex
from typing import TYPE_CHECKING, Any

from creditsim.cli.output import Format, note, print_table
from creditsim.cli.summaries import (
    EXPLANATION,
    print_summary,
    remarks,
    shown_beside,
    with_others_beside,
)
from creditsim.wording import cell_text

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
        _print_query(results, query, form, MAX_ROWS)
        explanation = []
    # CSV and JSON hold one table.
    if form is Format.TABLE:
        for title, query in results.task.closing_tables(results.spec).items():
            if len(results.sql(query)):
                print(f"\n{title}")
                _print_query(results, query, form, MAX_CLOSING_ROWS)
    cautions = results.cautions()
    note(*explanation, *cautions[:MAX_CAUTIONS])
    if len(cautions) > MAX_CAUTIONS:
        more = len(cautions) - MAX_CAUTIONS
        note(f"There are {more:,} more warnings. Read them with: {_command(results, 'summary')}")


def _print_query(results: Run, query: str, form: Format, max_rows: int) -> None:
    table = results.sql(query)
    if form is not Format.TABLE or len(table) <= max_rows:
        print_table(table, form)
        return
    print_table(table.slice(0, max_rows), form)
    command = _command(results, "query", " ".join(query.split()))
    note(f"The first {max_rows} of {len(table):,} rows. For all: {command}")


def _print_metrics(results: Run, form: Format) -> list[str]:
    """Gives the lines that explain them."""
    task = results.task
    stored = results.sql("select distinct metric from metrics")["metric"].to_pylist()
    metrics = [m for m in task.headline_metrics(results.spec) if m in (task.main_metric, *stored)]
    whole = results.summary(metrics)
    rest = f"For every metric and cell, with intervals: {_command(results, 'summary')}"
    if form is not Format.TABLE or not metrics:
        print_summary(results, whole, form)
        return [*EXPLANATION, *remarks(results, whole)]
    beside = {other for name in metrics for other in shown_beside(results, name).values()}
    tables = {name: results.summary(name) for name in metrics if name not in beside}
    is_short = sum(map(len, tables.values())) <= MAX_ROWS
    for position, (name, table) in enumerate(tables.items()):
        if position:
            print()
        if is_short:
            print_summary(results, table, form)
        else:
            _print_means(results, name, table, MAX_ROWS // len(tables))
    return [*(EXPLANATION if is_short else ()), *remarks(results, whole), rest]


def _print_means(results: Run, metric: str, summary: pa.Table, max_cells: int) -> None:
    """A row for each cell, and a column for each model."""
    import pyarrow as pa

    others = list(shown_beside(results, metric))
    varying = [name for name in results.manifest.factors if len(summary[name].unique()) > 1]
    cells: dict[tuple[Any, ...], dict[str, Any]] = {}
    for row in with_others_beside(results, summary, metric).to_pylist():
        place = {name: row[name] for name in ("study", *varying)}
        text = cell_text(row["mean"]) + "".join(f" ({cell_text(row[title])})" for title in others)
        cells.setdefault(tuple(place.values()), {}).setdefault(row["model"], text)
    models = list(dict.fromkeys(summary["model"].to_pylist()))
    rows = [[*place, *(means.get(model) for model in models)] for place, means in cells.items()]
    cut = f", in the first {max_cells} of {len(rows):,} cells" if len(rows) > max_cells else ""
    print(f"Mean {metric}{''.join(f' ({title})' for title in others)}{cut}")
    columns = [pa.array(column) for column in zip(*rows[:max_cells], strict=True)]
    print_table(pa.Table.from_arrays(columns, ["study", *varying, *models]), Format.TABLE)


def _command(results: Run, name: str, *arguments: str) -> str:
    return shlex.join(["creditsim", name, str(results.path), *arguments])
