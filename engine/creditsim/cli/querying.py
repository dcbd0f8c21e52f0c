"""The command that runs SQL. It imports late, so that `--help` answers at once."""

from __future__ import annotations

import os
from typing import Annotated

import typer

import creditsim
from creditsim.cli.options import FormatOption
from creditsim.cli.output import Format, note, print_stream, print_table

MAX_SHOWN_ROWS = 10_000


def query(
    arguments: Annotated[
        list[str], typer.Argument(metavar="RUN... [SQL]", help="Run folders, then DuckDB's SQL.")
    ],
    form: FormatOption = Format.TABLE,
) -> None:
    """Run SQL on the views of one run or several. With no SQL, list the views and their columns."""
    from creditsim.api.opening import open_all
    from creditsim.results.combined import Combined

    has_sql = len(arguments) > 1 and not os.path.isdir(arguments[-1])  # noqa: PTH112 (never raises)
    opened = [creditsim.open_run(folder) for folder in arguments[: len(arguments) - has_sql]]
    runs = open_all(opened)
    views = opened[0].views if len(opened) == 1 else Combined(runs)
    if not has_sql:
        print_table(views.columns(), form, heading=["view"])
        return
    first_notes = dict.fromkeys(run.manifest.notes[0] for run in runs if run.manifest.notes)
    if form.is_for_programs:
        batches = views.stream(arguments[-1])
        note(*first_notes)
        print_stream(batches, form)
        return
    table = views.sql(arguments[-1], max_rows=MAX_SHOWN_ROWS + 1)
    note(*first_notes)
    print_table(table[:MAX_SHOWN_ROWS], form)
    if len(table) > MAX_SHOWN_ROWS:
        note(f"Only the first {MAX_SHOWN_ROWS:,} rows are shown. --format csv or json gives all.")
