"""Running a spec: plan, subtract what is stored, compute the rest and store it."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from creditsim.errors import InputError, RunStopped
from creditsim.execution.pools import default_workers, open_pool
from creditsim.execution.progress import ProgressDisplay
from creditsim.execution.scheduler import Scheduler
from creditsim.execution.worker import Workload
from creditsim.planning import Plan, Unit
from creditsim.results import Run, open_run
from creditsim.spec.source import SpecLike, SpecSource
from creditsim.store.folder import RunFolder
from creditsim.store.records import FAILED, handovers_in
from creditsim.store.writer import Writer, open_writer

PathLike = str | os.PathLike[str]


def run(
    spec: SpecLike,
    out: PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> Run:
    """Run, resume or extend an experiment, and return its results.

    Args:
        spec: A YAML file, the name of a shipped experiment, or a dict.
        out: The run folder; `runs/<name>` by default.
        overrides: Values by dotted key, as `--set` gives them. `None` removes a key.
        workers: Ray actors; one per core by default. 0 computes in this process. If `ray.init`
            has been called, that Ray is used; otherwise a private one is started and stopped.
        retry_failed: Compute the units that failed before once more.
        progress: Write what was read, and progress, to standard error.

    Raises:
        InputError: Before anything is computed or changed.
        RunStopped: The run ended early; calling again resumes it. A unit that fails raises
            nothing here: see `Run.failures`.
    """
    if workers is not None and workers < 0:
        raise InputError(f"workers must be 0 or more; got {workers}")
    planned = Plan.of(SpecSource(spec, overrides))
    folder = _folder(planned, out)
    try:
        with open_writer(folder, planned) as writer:
            missing = planned.missing(folder.stored_units(done_only=retry_failed))
            if progress:
                _announce(planned, len(missing), folder)
            if missing:
                workers = min(default_workers() if workers is None else workers, len(missing))
                _compute(planned, missing, folder, writer, workers, progress)
            results = open_run(folder.path)
            results.views.keep()
    except OSError as error:
        raise RunStopped(str(error)) from error
    return results


def plan(
    spec: SpecLike,
    out: PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> pa.Table:
    """Check a spec and its data, and count each study's units: planned, stored and to run.

    The arguments are those of `run`. Nothing is written. A unit that two studies share counts
    in both.
    """
    planned = Plan.of(SpecSource(spec, overrides))
    folder = _folder(planned, out)
    stored = folder.stored_units(done_only=False) if folder.manifest_for(planned.spec.task) else ()
    if progress:
        _announce(planned, len(planned.missing(stored)), folder)
    is_stored = pc.is_in(planned.units["unit"], pa.array(list(stored), pa.string()))
    counts = (
        planned.units.append_column("stored", is_stored)
        .group_by(["study", "model"], use_threads=False)
        .aggregate([("unit", "count"), ("stored", "sum")])
        .rename_columns({"unit_count": "units", "stored_sum": "stored"})
    )
    return counts.append_column("to_run", pc.subtract(counts["units"], counts["stored"]))


def _folder(planned: Plan, out: PathLike | None) -> RunFolder:
    return RunFolder(Path("runs", planned.spec.name) if out is None else Path(out))


def _announce(planned: Plan, missing: int, folder: RunFolder) -> None:
    counts = (
        f"{planned.size:,} units planned, {planned.size - missing:,} stored, {missing:,} to run"
    )
    print(*planned.design.notes, f"{folder.path}: {counts}.", sep="\n", file=sys.stderr)


def _compute(
    planned: Plan, units: list[Unit], folder: RunFolder, writer: Writer, workers: int, shown: bool
) -> None:
    workload = Workload(planned.task, planned.spec.seed, planned.jobs, planned.design.shared)
    scheduler = Scheduler(units, planned.jobs)
    handovers = folder.stored_handovers() if any(job.needs for job in planned.jobs.values()) else {}
    with (
        ProgressDisplay(len(units), workers, shown=shown) as display,
        open_pool(workload, workers) as pool,
        writer.launch(workers),
    ):
        for finished in pool.drain(scheduler, handovers):
            if finished:
                writer.add(finished.records)
                handovers |= handovers_in(finished.records)
                scheduler.finish(finished.units, finished.records["seconds"].to_pylist())
                failed = finished.records["status"].to_pylist().count(FAILED)
                display.advance(len(finished.units), failed)
            writer.flush_if_due()
            display.refresh(scheduler)
