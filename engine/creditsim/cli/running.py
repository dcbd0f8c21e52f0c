"""The commands that take a spec. Each imports late, so that `--help` answers at once."""

from __future__ import annotations

import sys
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

import creditsim
from creditsim.cli.across import print_overview
from creditsim.cli.closing import note_cautions, print_headline
from creditsim.cli.options import FormatOption, OutOption, SetOption, SpecArgument, WorkersOption
from creditsim.cli.output import Format, note, print_table
from creditsim.cli.reading import note_failures
from creditsim.errors import unknown
from creditsim.system.processes import shell_command
from creditsim.system.signals import remembering_stops, treat_stops_as_ctrl_c

if TYPE_CHECKING:
    from creditsim.api import Run
    from creditsim.report.rendering import Renderer
    from creditsim.running.queueing import Entry, Queue


class ExitCode(IntEnum):
    COMPLETE = 0
    FAILED_UNITS = 1
    BAD_INPUT = 2
    STOPPED = 3
    INTERRUPTED = 130


def run(
    specs: Annotated[
        list[str],
        typer.Argument(metavar="SPEC...", help="YAML files, or names of shipped experiments."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The run folder, or for several runs their parent; runs/<name> by default.",
        ),
    ] = None,
    assignments: SetOption = None,
    workers: WorkersOption = None,
    address: Annotated[
        str | None, typer.Option(metavar="ADDR", help="Join this Ray cluster: HOST:PORT or auto.")
    ] = None,
    max_time: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Stop, resumably, after 90s, 30m, 8h or the like."),
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Compute the units that failed once more.")
    ] = False,
    mix_versions: Annotated[
        bool, typer.Option("--mix-versions", help="Extend a run begun with other library versions.")
    ] = False,
    with_report: Annotated[
        bool, typer.Option("--report/--no-report", help="End by writing the HTML report.")
    ] = True,
    form: FormatOption = Format.TABLE,
) -> None:
    """Run, resume or extend experiments."""
    treat_stops_as_ctrl_c()
    resume = f"Finished units are stored. To resume: creditsim {shell_command(sys.argv[1:])}"
    try:
        from creditsim.execution.ray.cluster import Cluster
        from creditsim.report.rendering import Renderer
        from creditsim.running.queueing import Queue, entries_of
        from creditsim.running.runner import Runner, deadline_after
        from creditsim.spec.source import parse_overrides

        overrides = parse_overrides(assignments or [])
        if len(specs) > 1:
            parent, run_folder = out or Path("runs"), None
        else:
            parent, run_folder = Path("runs"), out
        by_spec = [entries_of(spec, overrides, run_folder, parent) for spec in specs]
        entries = [entry for spec_entries in by_spec for entry in spec_entries]
        codes: dict[str, ExitCode] = {}
        with remembering_stops(), Cluster(workers, address) as cluster, Renderer() as renderer:
            if with_report:
                # Now, since the other cores are idle until Ray is up.
                renderer.start_helpers(1)
            runner = Runner(
                cluster,
                creditsim.Run,
                deadline_after(max_time),
                retry_failed,
                mix_versions,
                parent=parent,
                ends_with_report=with_report,
            )
            ending = _Ending(renderer if with_report else None, form, len(entries) > 1)
            with Queue(runner, entries) as queue:
                for spec_entries in by_spec:
                    for entry in spec_entries:
                        codes[entry.name] = ending.outcome(partial(ending.finish_run, queue, entry))
                    if folder := spec_entries[0].parent:
                        codes[str(folder)] = ending.outcome(partial(ending.finish_parent, folder))
    except KeyboardInterrupt:
        note("Interrupted.", resume)
        raise typer.Exit(ExitCode.INTERRUPTED) from None
    if len(entries) > 1:
        for entry in entries:
            outcome = codes[entry.name].name.lower().replace("_", " ")
            note(f"{entry.name}: {outcome}")
    if ExitCode.STOPPED in codes.values():
        note(resume)
    raise typer.Exit(max(codes.values()))


class _Ending(NamedTuple):
    """This prints and writes the results when a run ends, or the last run of a spec with `each`."""

    renderer: Renderer | None
    form: Format
    is_queue: bool

    def finish_run(self, queue: Queue[Run], entry: Entry) -> ExitCode:
        results = queue.run(entry)
        if entry.label is None:
            print_headline(results, self.form)
        if self.renderer is not None:
            from creditsim.report.writing import write_report

            note("Writing the report.")
            written = write_report(results, results.path, self.renderer)
            note(*written.notes, f"Report: {written.path}")
        return ExitCode.FAILED_UNITS if note_failures(results) else ExitCode.COMPLETE

    def finish_parent(self, folder: Path) -> ExitCode:
        results = creditsim.Runs(folder)
        print_overview(results, self.form)
        note_cautions(results)
        if self.renderer is not None:
            from creditsim.report.writing import write_report_across

            written = write_report_across(folder, results.runs, folder, self.renderer)
            note(*written.notes, f"Report: {written.path}")
        return ExitCode.COMPLETE

    def outcome(self, step: Callable[[], ExitCode]) -> ExitCode:
        try:
            return step()
        except creditsim.InputError as error:
            note(f"Error: {error}")
            return ExitCode.BAD_INPUT
        except creditsim.RunStopped as error:
            note(f"Stopped: {error}")
            return ExitCode.STOPPED
        except Exception:
            if not self.is_queue:
                raise
            # A fault in one task must not cost the night of the others.
            sys.excepthook(*sys.exc_info())
            return ExitCode.STOPPED


def plan(
    spec: SpecArgument,
    out: OutOption = None,
    assignments: SetOption = None,
    estimate: Annotated[
        bool,
        typer.Option(
            "--estimate", help="Time a small pilot, and predict wall time, memory and disk."
        ),
    ] = False,
    workers: WorkersOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Check a spec and its data, and say what would run."""
    from creditsim.spec.source import parse_overrides

    overrides = parse_overrides(assignments or [])
    if estimate:
        costs = creditsim.estimate(spec, out, overrides=overrides, workers=workers)
        print_table(costs, form, hidden=["seconds"])
    else:
        print_table(creditsim.plan(spec, out, overrides=overrides), form)


def examples(
    name: Annotated[str | None, typer.Argument(help="The experiment to print.")] = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """List the shipped experiments, or print one."""
    import pyarrow as pa

    from creditsim.spec.source import shipped_experiments

    shipped = shipped_experiments()
    if name is not None:
        if name not in shipped:
            raise creditsim.InputError(unknown("shipped experiment", name, shipped))
        print(shipped[name].read_text(encoding="utf-8"), end="")
        return
    rows = [
        {"name": stem, "about": path.read_text(encoding="utf-8").splitlines()[0].lstrip("# ")}
        for stem, path in shipped.items()
    ]
    print_table(pa.Table.from_pylist(rows), form)
