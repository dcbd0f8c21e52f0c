"""What a run prints when it ends. As text it fits on about one screen; CSV and JSON are whole."""

from __future__ import annotations

from itertools import accumulate
from typing import TYPE_CHECKING

from creditsim.cli.output import Format, note, print_blocks, print_table
from creditsim.system.processes import shell_command

if TYPE_CHECKING:
    from creditsim.api import Run, Runs
    from creditsim.task.chapters import Block, Table

MAX_ROWS = 24
"""The main tables together get about this many rows."""
MAX_CLOSING_ROWS = 10
MAX_CAUTIONS = 6


def print_headline(results: Run, form: Format) -> None:
    notes: list[str] = []
    if form.is_for_programs:
        _print_whole(results, form, notes)
    else:
        blocks = _main_blocks(results, notes)
        for title, query in results.task.closing_tables(results.spec).items():
            table = _first_rows(results, title, query, MAX_CLOSING_ROWS, notes)
            blocks += [table] if table.rows else []
        print_blocks(blocks, form)
    note(*notes)
    note_cautions(results)


def note_cautions(results: Run | Runs) -> None:
    cautions = results.cautions()
    note(*cautions[:MAX_CAUTIONS])
    if len(cautions) > MAX_CAUTIONS:
        more = len(cautions) - MAX_CAUTIONS
        note(f"Warnings not shown: {more:,}. To read them all: {command_on(results, 'summary')}")


def command_on(results: Run | Runs, name: str, *arguments: str) -> str:
    return shell_command(["creditsim", name, results.path, *arguments])


def _print_whole(results: Run, form: Format, notes: list[str]) -> None:
    from creditsim.results.readable import headline_metrics, remarks_on

    if results.task.headline_sql is not None:
        print_table(results.sql(results.task.headline_sql), form)
        return
    summary = results.summary(headline_metrics(results))
    print_table(summary, form)
    notes += remarks_on(results, summary)


def _main_blocks(results: Run, notes: list[str]) -> list[Block]:
    from creditsim.results.readable import main_metrics, remarks_on, summary_tables

    rest = f"For every cell and metric: {command_on(results, 'summary', '--all')}"
    if answer := results.views.once(results.task.answer):
        notes.append(rest)
        return list(answer)
    if results.task.headline_sql is not None:
        return [_first_rows(results, "", results.task.headline_sql, MAX_ROWS, notes)]
    summary = results.summary(main_metrics(results))
    tables = summary_tables(results, summary)
    # Only whole tables are shown, and at least one. Each has up to four more lines than rows.
    ends = accumulate(len(table.rows) + 4 for table in tables)
    shown = max(1, sum(end <= MAX_ROWS + 2 for end in ends))
    cut = f"Tables shown: {shown} of {len(tables):,}. " if shown < len(tables) else ""
    notes += [*remarks_on(results, summary), cut + rest]
    return list(tables[:shown])


def _first_rows(results: Run, title: str, query: str, count: int, notes: list[str]) -> Table:
    from creditsim.results.readable import closing_table

    table = results.sql(query)
    if len(table) > count:
        command = command_on(results, "query", " ".join(query.split()))
        notes.append(f"The first {count} of {len(table):,} rows. For all: {command}")
    return closing_table(results, title, table.slice(0, count))
