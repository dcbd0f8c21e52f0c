"""The commands that read a run. Each imports late, so that `--help` answers at once."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import creditsim
from creditsim.cli.options import FormatOption, RunArgument, StudyOption
from creditsim.cli.output import Format, note, print_table
from creditsim.cli.summaries import heading, print_summary, remarks, remarks_on_columns

if TYPE_CHECKING:
    from creditsim.api import Run

_FAILURES_SHOWN = 10


def status(folder: RunArgument, form: FormatOption = Format.TABLE) -> None:
    """Say whether a run is live, finished or dead, and count its units."""
    results = creditsim.open_run(folder)
    print_table(results.status(), form)
    note(", ".join(f"{count:,} {name}" for name, count in results.counts().items()) + ".")
    note(results.state().sentence)
    note_failures(results)


def summary(
    folder: RunArgument,
    metric: Annotated[
        list[str] | None, typer.Option(help="Only this metric; may be repeated.")
    ] = None,
    study: StudyOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Print each model's means and intervals."""
    from creditsim.results.status import plain_notes

    results = creditsim.open_run(folder)
    note(*plain_notes(results))
    table = results.summary(metric or None, study=study)
    print_summary(results, table, form)
    note(*remarks_on_columns(table), *remarks(results, table), *results.cautions())


def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="A run folder, or one for each data set.")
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
    from creditsim.results.comparing import ASSUMPTIONS
    from creditsim.results.status import plain_notes

    if len(folders) > 1:
        if test != "corrected":
            raise creditsim.InputError("--test is for one run; several are compared by their ranks")
        ranks, pairs, notes = creditsim.compare_runs(folders, metric, study=study)
        if form is Format.TABLE:
            print_table(ranks, form)
            print()
        print_table(
            pairs, form, heading=["metric", "runs"], hidden=["rank_a", "rank_b", "friedman_p"]
        )
        note(*notes)
        return
    results = creditsim.open_run(folders[0])
    table = results.compare(metric, test, study=study)
    note(*plain_notes(results))
    print_table(table, form, heading=[*heading(results), "test"], hidden=["statistic", "df"])
    note(
        ASSUMPTIONS[test],
        "difference is model_a minus model_b, with its 95% interval from low to high: where "
        "p is large, a difference anywhere in it may have been missed. p_holm allows for all the "
        "pairs in its block.",
        *remarks(results, table),
        *results.cautions(),
    )


def report(
    folder: RunArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; the run folder by default.")
    ] = None,
) -> None:
    """Write the HTML report, and its figures as PNG and SVG."""
    print(creditsim.open_run(folder).report(out))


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


def query(
    arguments: Annotated[
        list[str], typer.Argument(metavar="RUN... [SQL]", help="Run folders, then DuckDB's SQL.")
    ],
    form: FormatOption = Format.TABLE,
) -> None:
    """Run SQL on the views of one run or several. With no SQL, list the views and their columns."""
    from creditsim.results.combined import Combined

    has_sql = len(arguments) > 1 and not os.path.isdir(arguments[-1])  # noqa: PTH112 (never raises)
    runs = [creditsim.open_run(folder) for folder in arguments[: len(arguments) - has_sql]]
    views = runs[0].views if len(runs) == 1 else Combined(runs)
    if has_sql:
        table = views.sql(arguments[-1])
        note(*dict.fromkeys(run.manifest.notes[0] for run in runs if run.manifest.notes))
        print_table(table, form)
    else:
        print_table(views.columns(), form, heading=["view"])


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


def note_failures(results: Run) -> bool:
    failures = results.failures().to_pylist()
    for failure in failures[:_FAILURES_SHOWN]:
        models = ", ".join(failure["models"])
        note(f"Failed in {failure['units']:,} of the units of {models}: {failure['error']}")
    if len(failures) > _FAILURES_SHOWN:
        note(f"There are {len(failures) - _FAILURES_SHOWN:,} other errors.")
    if failures:
        note(
            "The view `units` has the tracebacks. `creditsim replay` computes one here, and "
            "--retry-failed tries them all again."
        )
    return bool(failures)
