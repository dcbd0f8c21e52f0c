"""The commands that read a run. Each imports late, so that `--help` answers at once."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import creditsim
from creditsim.cli import across
from creditsim.cli.closing import command_on
from creditsim.cli.options import FormatOption, RunArgument, RunsArgument, StudyOption
from creditsim.cli.output import Format, note, print_blocks, print_stream, print_table

if TYPE_CHECKING:
    from creditsim.api import Run, Runs

MAX_SHOWN_ROWS = 10_000
_FOLLOW_SECONDS = 3.0
_FAILURES_SHOWN = 10


def status(
    folder: RunsArgument,
    form: FormatOption = Format.TABLE,
    follow: Annotated[
        bool, typer.Option("--follow", help="Report the progress until the run ends.")
    ] = False,
) -> None:
    """Say whether a run is live, waiting, finished, stopped or dead, and count its units."""
    if follow:
        _follow(folder)
    results = creditsim.open_run(folder)
    if isinstance(results, creditsim.Runs):
        across.print_status(results, form)
    else:
        print_table(results.status(), form, hidden=["state"])
    note(_counted(results), results.state().sentence)
    note_failures(results)


def _follow(folder: Path) -> None:
    last_reported = None
    while True:
        started = time.monotonic()
        results = creditsim.open_run(folder)
        state = results.state()
        if state.name not in ("live", "waiting"):
            return
        progress = _counted(results), state.name
        if progress != last_reported:
            last_reported = progress
            note(f"{_counted(results)} {state.sentence}")
        # Reading a large folder must not take a core from the run.
        time.sleep(max(_FOLLOW_SECONDS, 3 * (time.monotonic() - started)))


def _counted(results: Run | Runs) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in results.counts().items()) + "."


def summary(
    folder: RunsArgument,
    metric: Annotated[
        list[str] | None, typer.Option(help="Only this metric; may be repeated.")
    ] = None,
    study: StudyOption = None,
    form: FormatOption = Format.TABLE,
    everything: Annotated[
        bool, typer.Option("--all", help="Every metric, as in CSV and JSON.")
    ] = False,
    monte_carlo: Annotated[
        bool, typer.Option("--monte-carlo", help="Add the error that more replicates would remove.")
    ] = False,
) -> None:
    """Print the run's answer, and each model's main metrics with their intervals."""
    from creditsim.results.readable import main_metrics, remarks_on, summary_tables
    from creditsim.results.status import plain_notes

    results = creditsim.open_run(folder)
    if isinstance(results, creditsim.Runs):
        for label, run in results.runs.items():
            note(*(f"{label}: {text}" for text in plain_notes(run)[:1]))
        if (everything or monte_carlo) and not form.is_for_programs:
            across.print_every_cell(results, form, metric or (), study, monte_carlo=monte_carlo)
        else:
            across.print_overview(results, form, metric or (), study)
        note(*results.cautions())
        return
    note(*plain_notes(results))
    is_brief = not (metric or everything or form.is_for_programs)
    table = results.summary(main_metrics(results) if is_brief else metric or None, study=study)
    if form.is_for_programs:
        print_table(table, form)
    else:
        answer = () if metric or study else results.views.once(results.task.answer)
        print_blocks([*answer, *summary_tables(results, table, monte_carlo=monte_carlo)], form)
    if monte_carlo or form.is_for_programs:
        note(
            "The Monte Carlo error (mc_*) shrinks to nothing with more replicates. Quote the other "
            "interval (corrected_*), which allows for the data being one sample."
        )
    note(*remarks_on(results, table), *results.cautions())
    if is_brief:
        note(f"For every metric: {command_on(results, 'summary', '--all')}")


def compare(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="RUN...", help="A run, one for each data set, or their parent."),
    ],
    metric: Annotated[str | None, typer.Option(help="The task's main metric by default.")] = None,
    test: Annotated[
        str,
        typer.Option(
            metavar="[corrected|overlap|nadeau_bengio|paired|welch]", help="Which t-test."
        ),
    ] = "corrected",
    study: StudyOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Test the difference between every pair of models, in one run or across several."""
    from creditsim.api.opening import open_all
    from creditsim.results.comparing import ASSUMPTIONS
    from creditsim.results.readable import comparison_tables, remarks_on
    from creditsim.results.status import plain_notes

    results = creditsim.open_run(folders[0])
    if len(folders) > 1 or isinstance(results, creditsim.Runs):
        if test != "corrected":
            raise creditsim.InputError("--test is for one run; several are compared by their ranks")
        across.print_comparison(open_all([results, *folders[1:]]), form, metric, study)
        return
    table = results.compare(metric, test, study=study)
    note(*plain_notes(results))
    if form.is_for_programs:
        print_table(table, form)
    else:
        print_blocks(comparison_tables(results, table), form)
    note(
        ASSUMPTIONS[test],
        "A difference is the first model's value minus the second's. Where p is large, one "
        "anywhere in the interval may have been missed. Holm's p, which gives the verdict, allows "
        "for all the pairs of its cell.",
        *remarks_on(results, table),
        *results.cautions(),
    )


def report(
    folder: RunsArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; the run folder by default.")
    ] = None,
    form: Annotated[
        str, typer.Option("--format", metavar="[html|docx]", help="docx is for Word.")
    ] = "html",
) -> None:
    """Write the report, and its figures as PNG, SVG and PDF."""
    from creditsim.report.rendering import Renderer
    from creditsim.report.writing import write_report, write_report_across

    results = creditsim.open_run(folder)
    with Renderer(with_pdf=True) as renderer:
        if isinstance(results, creditsim.Runs):
            written = write_report_across(folder, results.runs, out or folder, renderer, form)
        else:
            written = write_report(results, out or folder, renderer, form)
    note(*written.notes)
    print(written.path)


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


def replay(
    folder: RunArgument,
    unit: Annotated[
        str | None, typer.Option(metavar="KEY", help="From the view plan; else a failed one.")
    ] = None,
) -> None:
    """Compute one unit in this process and let its error through, for a debugger."""
    metrics = creditsim.open_run(folder).replay(unit)
    note("The unit ran without an error. Nothing was stored.")
    for name, value in metrics.items():
        print(f"{name}: {value}")


def export(
    folder: RunArgument,
    to: Annotated[str, typer.Option(metavar="[xlsx|csv|parquet]", help="The format.")] = "xlsx",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; RUN/export by default.")
    ] = None,
    view: Annotated[list[str] | None, typer.Option(help="Only this view; may be repeated.")] = None,
) -> None:
    """Write the summary and every view as sheets or files."""
    exported = creditsim.open_run(folder).export(to, out, views=view)
    note(*exported.notes)
    print(*exported.files, sep="\n")


def note_failures(results: Run | Runs) -> bool:
    failures = results.failures().to_pylist()
    for failure in failures[:_FAILURES_SHOWN]:
        models = ", ".join(failure["models"])
        where = f", in {failure['run']}" if "run" in failure else ""
        note(f"Failed in {failure['units']:,} of the units of {models}{where}: {failure['error']}")
    if len(failures) > _FAILURES_SHOWN:
        note(f"There are {len(failures) - _FAILURES_SHOWN:,} other errors.")
    if failures:
        note(
            "The view `units` has the tracebacks. `creditsim replay` computes one here, and "
            "--retry-failed tries them all again."
        )
    return bool(failures)
