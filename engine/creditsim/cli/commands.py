"""The commands. Each imports what it needs when called, so that `--help` answers at once."""

from __future__ import annotations

import shlex
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import creditsim
from creditsim.cli.exit_codes import ExitCode
from creditsim.cli.output import Format, note, print_table

if TYPE_CHECKING:
    from creditsim.results import Run

app = typer.Typer(
    help="Run credit-risk simulation studies on Ray, and query their results.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

SpecArgument = Annotated[
    str, typer.Argument(metavar="SPEC", help="A YAML file, or the name of a shipped experiment.")
]
RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
OutOption = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The run folder; runs/<name> by default.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the spec; null removes it."),
]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the table.")]
StudyOption = Annotated[str | None, typer.Option(help="Only this study.")]

_FAILURES_SHOWN = 10


@app.command()
def run(
    spec: SpecArgument,
    out: OutOption = None,
    assignments: SetOption = None,
    workers: Annotated[
        int | None,
        typer.Option(min=0, help="Ray actors; one per core by default. 0 runs in this process."),
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Compute the units that failed once more.")
    ] = False,
    with_report: Annotated[
        bool, typer.Option("--report/--no-report", help="End by writing the HTML report.")
    ] = True,
    form: FormatOption = Format.TABLE,
) -> None:
    """Run, resume or extend an experiment."""
    from creditsim.spec.source import parse_overrides

    resume = f"Finished units are stored. To resume: creditsim {shlex.join(sys.argv[1:])}"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        results = creditsim.run(
            spec,
            out,
            overrides=parse_overrides(assignments or []),
            workers=workers,
            retry_failed=retry_failed,
        )
    except creditsim.RunStopped as error:
        note(f"Stopped: {error}", resume)
        raise typer.Exit(ExitCode.STOPPED) from None
    except KeyboardInterrupt:
        note("Interrupted.", resume)
        raise typer.Exit(ExitCode.INTERRUPTED) from None
    if results.task.headline_view is None:
        _print_summary(results, results.headline_metrics(), None, form)
    else:
        print_table(results.sql(results.task.headline_view), form)
        note(*results.cautions())
    if with_report:
        note(f"Report: {results.report()}")
    if _note_failures(results):
        raise typer.Exit(ExitCode.FAILED_UNITS)


@app.command()
def plan(
    spec: SpecArgument,
    out: OutOption = None,
    assignments: SetOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Check a spec and its data, and say what would run."""
    from creditsim.spec.source import parse_overrides

    print_table(creditsim.plan(spec, out, overrides=parse_overrides(assignments or [])), form)


@app.command()
def status(folder: RunArgument, form: FormatOption = Format.TABLE) -> None:
    """Count the done, failed and remaining units, also while the run is going."""
    results = creditsim.open_run(folder)
    print_table(results.status(), form)
    note(", ".join(f"{count:,} {name}" for name, count in results.counts().items()) + ".")
    _note_failures(results)


@app.command()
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
    _print_summary(results, metric or None, study, form)


@app.command()
def compare(
    folder: RunArgument,
    metric: Annotated[str | None, typer.Option(help="The task's main metric by default.")] = None,
    test: Annotated[
        str, typer.Option(metavar="[corrected|paired|welch]", help="Which t-test.")
    ] = "corrected",
    study: StudyOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Test the difference between every pair of models."""
    from creditsim.statistics.tables import ASSUMPTIONS

    results = creditsim.open_run(folder)
    table = results.compare(metric, test, study=study)
    note(*results.manifest.notes)
    print_table(table, form, heading=[*_heading(results), "test"], hidden=["statistic", "df"])
    note(
        ASSUMPTIONS[test],
        "difference is model_a minus model_b, with its 95% interval from low to high. "
        "p_holm allows for all the pairs in its block.",
        *results.cautions(),
    )


@app.command()
def report(
    folder: RunArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; the run folder by default.")
    ] = None,
) -> None:
    """Write the HTML report, and its figures as PNG and SVG."""
    print(creditsim.open_run(folder).report(out))


@app.command()
def query(
    folder: RunArgument,
    sql: Annotated[str, typer.Argument(metavar="SQL", help="DuckDB's SQL; try 'show tables'.")],
    form: FormatOption = Format.TABLE,
) -> None:
    """Run SQL on a run's views."""
    results = creditsim.open_run(folder)
    table = results.sql(sql)
    note(*results.manifest.notes)
    print_table(table, form)


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(help="The experiment to print.")] = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """List the shipped experiments, or print one."""
    import pyarrow as pa

    from creditsim.spec.examples import shipped_experiment, shipped_experiments

    if name is not None:
        print(shipped_experiment(name).read_text(encoding="utf-8"), end="")
        return
    rows = [
        {"name": stem, "about": path.read_text(encoding="utf-8").splitlines()[0].lstrip("# ")}
        for stem, path in shipped_experiments().items()
    ]
    print_table(pa.Table.from_pylist(rows), form)


def _heading(results: Run) -> list[str]:
    return ["study", *results.manifest.factors, "resampling", "metric"]


def _print_summary(
    results: Run, metrics: list[str] | None, study: str | None, form: Format
) -> None:
    table = results.summary(metrics, study=study)
    print_table(table, form, heading=_heading(results), hidden=["sd"])
    note(
        "mc_*: Monte Carlo error and 95% interval; they shrink to nothing with more replicates.",
        "corrected_*: 95% interval that allows for the replicates' overlap; quote this one.",
        *results.cautions(),
    )


def _note_failures(results: Run) -> bool:
    failures = results.failures().to_pylist()
    for failure in failures[:_FAILURES_SHOWN]:
        models = ", ".join(failure["models"])
        note(f"Failed in {failure['units']:,} of the units of {models}: {failure['error']}")
    if len(failures) > _FAILURES_SHOWN:
        note(f"There are {len(failures) - _FAILURES_SHOWN:,} other errors.")
    if failures:
        note("The view `units` has the tracebacks. --retry-failed --workers 0 tries again here.")
    return bool(failures)
