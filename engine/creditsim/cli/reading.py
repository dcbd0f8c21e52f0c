"""The commands that read a run. Each imports late, so that `--help` answers at once."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import creditsim
from creditsim.cli.options import FormatOption, RunArgument, StudyOption
from creditsim.cli.output import Format, note, print_table

if TYPE_CHECKING:
    import pyarrow as pa

    from creditsim.api import Run

_FAILURES_SHOWN = 10


def status(folder: RunArgument, form: FormatOption = Format.TABLE) -> None:
    """Count the done, failed and remaining units, also while the run is going."""
    results = creditsim.open_run(folder)
    print_table(results.status(), form)
    note(", ".join(f"{count:,} {name}" for name, count in results.counts().items()) + ".")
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
    results = creditsim.open_run(folder)
    note(*results.manifest.notes)
    _print_summary(results, results.summary(metric or None, study=study), form)
    _explain_summary(results)


def compare(
    folder: RunArgument,
    metric: Annotated[str | None, typer.Option(help="The task's main metric by default.")] = None,
    test: Annotated[
        str, typer.Option(metavar="[corrected|nadeau_bengio|paired|welch]", help="Which t-test.")
    ] = "corrected",
    study: StudyOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Test the difference between every pair of models."""
    from creditsim.results.comparing import ASSUMPTIONS

    results = creditsim.open_run(folder)
    table = results.compare(metric, test, study=study)
    note(*results.manifest.notes)
    print_table(table, form, heading=[*_heading(results), "test"], hidden=["statistic", "df"])
    note(
        ASSUMPTIONS[test],
        "difference is model_a minus model_b, with its 95% interval from low to high: where "
        "p is large, a difference anywhere in it may have been missed. p_holm allows for all the "
        "pairs in its block.",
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


def print_headline(results: Run, form: Format) -> None:
    task = results.task
    if task.headline_sql is not None:
        print_table(results.sql(task.headline_sql), form)
        _print_closing_tables(results, form)
        note(*results.cautions())
        return
    stored = results.sql("select distinct metric from metrics")["metric"].to_pylist()
    wanted = task.headline_metrics(results.spec)
    metrics = [name for name in wanted if name in (task.main_metric, *stored)]
    if form is Format.TABLE:
        beside = {other for name in metrics for other in _shown_beside(results, name).values()}
        for position, name in enumerate(name for name in metrics if name not in beside):
            if position:
                print()
            _print_summary(results, _summary_with_others_beside(results, name), form)
    else:
        _print_summary(results, results.summary(metrics), form)
    _print_closing_tables(results, form)
    _explain_summary(results)


def _print_closing_tables(results: Run, form: Format) -> None:
    # CSV and JSON hold one table.
    if form is Format.TABLE:
        for title, query in results.task.closing_tables(results.spec).items():
            if len(table := results.sql(query)):
                print(f"\n{title}")
                print_table(table, form)


def _shown_beside(results: Run, metric: str) -> Mapping[str, str]:
    declared = results.task.declared_metrics(results.spec)
    return declared[metric].beside if metric in declared else {}


def _summary_with_others_beside(results: Run, metric: str) -> pa.Table:
    table = results.summary(metric)
    place = ["study", *results.manifest.factors, "model"]
    for title, other in _shown_beside(results, metric).items():
        rows = results.summary(other).to_pylist()
        means = {tuple(row[name] for name in place): row["mean"] for row in rows}
        column = [means.get(tuple(row.values())) for row in table.select(place).to_pylist()]
        table = table.append_column(title, [column])
    return table


def _heading(results: Run) -> list[str]:
    return ["study", *results.manifest.factors, "resampling", "metric"]


def _print_summary(results: Run, table: pa.Table, form: Format) -> None:
    print_table(table, form, heading=_heading(results), hidden=["sd"])


def _explain_summary(results: Run) -> None:
    note(
        "mc_*: Monte Carlo error and 95% interval; they shrink to nothing with more replicates.",
        "corrected_*: 95% interval that allows for the replicates' overlap; quote this one.",
        *results.cautions(),
    )


def note_failures(results: Run) -> bool:
    failures = results.failures().to_pylist()
    for failure in failures[:_FAILURES_SHOWN]:
        models = ", ".join(failure["models"])
        note(f"Failed in {failure['units']:,} of the units of {models}: {failure['error']}")
    if len(failures) > _FAILURES_SHOWN:
        note(f"There are {len(failures) - _FAILURES_SHOWN:,} other errors.")
    if failures:
        note("The view `units` has the tracebacks. --retry-failed --workers 0 tries again here.")
    return bool(failures)
