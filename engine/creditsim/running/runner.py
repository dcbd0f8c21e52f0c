"""Running a spec: plan, subtract what is stored, compute the rest and store it.

One `Runner` carries out the runs of a command, which share one Ray and one deadline. A run locks
its folder, refuses to mix results of other code or libraries, publishes the plan, launches the
missing units and stores the views. A queue first calls `check` for each of its runs.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from creditsim.errors import InputError, RunStopped
from creditsim.execution.progress import Journal
from creditsim.execution.ray.cluster import Cluster
from creditsim.results.snapshot import PathLike, Snapshot
from creditsim.results.views import remove_kept_views
from creditsim.running.edits import check_code
from creditsim.running.launch import Launcher
from creditsim.running.planning import Plan, units_asked_for
from creditsim.running.reusing import with_reusable_units
from creditsim.running.stopping import run_until_precise
from creditsim.spec.schema import Section, Spec, parse_duration
from creditsim.spec.source import SpecSource
from creditsim.store.files import writing_to
from creditsim.store.folder import RunFolder, read_table
from creditsim.store.manifest import MANIFEST, Manifest
from creditsim.store.writer import StoredPlan, Writer, open_writer
from creditsim.task.base import AnyTask, Task
from creditsim.task.design import Device, Settings
from creditsim.task.software import differences, numerical_libraries, versions
from creditsim.user_code.caches import running_user_code

RunT = TypeVar("RunT", bound=Snapshot)

_BYTES_FITTED_WHILE_RAY_STARTS = 200 * 2**20
_FOR_THE_VIEWS = ("scipy.special", "pyarrow.dataset")
_FOR_THE_REPORT = (
    "creditsim.report.writing",
    "matplotlib.figure",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_svg",
)


def count_units(plan: Plan, stored: pa.ChunkedArray) -> pa.Table:
    """Count the units that are planned, stored and still to run, by study and model."""
    counts = (
        plan.units.append_column("stored", pc.is_in(plan.units["unit"], stored))
        .group_by(["study", "model"], use_threads=False)
        .aggregate([("unit", "count"), ("stored", "sum")])
        .rename_columns({"unit_count": "units", "stored_sum": "stored"})
    )
    return counts.append_column("to_run", pc.subtract(counts["units"], counts["stored"]))


def planned_and_stored(
    source: SpecSource, out: PathLike | None, shown: bool
) -> tuple[Plan, pa.ChunkedArray]:
    with Cluster() as here:
        planned, folder = Runner(here, Snapshot).plan(source, out)
    earlier = folder.manifest_for(planned.spec.task)
    stored = folder.stored_units(done_only=False)
    _announce(planned, planned.count_missing(stored), folder, earlier, Journal(None, shown=shown))
    return planned, stored


def deadline_after(max_time: float | str | None) -> float:
    try:
        return math.inf if max_time is None else time.monotonic() + parse_duration(max_time)
    except ValueError as error:
        raise InputError(f"max time: {error}") from None


class Checked(NamedTuple):
    folder: RunFolder
    plan: StoredPlan | None
    """The plan is `None` if the folder shows this spec already, with no unit left to compute."""


@dataclass
class Runner(Generic[RunT]):
    cluster: Cluster
    open_run: Callable[[Path, AnyTask], RunT]
    """Tasks are handed what this opens, so it should be the whole public `Run`."""
    deadline: float = math.inf
    retry_failed: bool = False
    mix_versions: bool = False
    progress: bool = True
    parent: Path = Path("runs")
    ends_with_report: bool = False

    def plan(
        self, source: SpecSource, out: PathLike | None, *, will_run: bool = False
    ) -> tuple[Plan, RunFolder]:
        def folder(spec: Spec) -> RunFolder:
            return RunFolder(self.parent / spec.name if out is None else Path(out))

        def choose_device(task: AnyTask, spec: Spec, models: list[Settings]) -> Device:
            earlier = folder(spec).manifest_for(spec.task)
            if earlier and earlier.auto_device:
                return earlier.auto_device
            if not self.cluster.has_gpu():
                return "cpu"
            if problem := self.cluster.gpu_problem(task, models, spec.gpu_share):
                Journal(None, shown=self.progress).say(
                    f"device: auto means the CPU, since {problem}."
                )
            return "cpu" if problem else "cuda"

        def before_reading(task: AnyTask, spec: Spec) -> None:
            # A folder that exists may hold every unit already.
            is_new = will_run and not folder(spec).path.joinpath(MANIFEST).exists()
            if is_new and (self.cluster.workers or _is_surely_long(spec)):
                self.cluster.start_early(task)

        planned = Plan.of(source, choose_device, before_reading)
        return with_reusable_units(planned, folder(planned.spec)), folder(planned.spec)

    @running_user_code()
    def check(self, source: SpecSource, out: PathLike | None) -> Checked:
        """Refuse what `run` would refuse, without computing a unit or making a folder."""
        planned, folder = self.plan(source, out)
        if folder.manifest_for(planned.spec.task) is None:
            self._check_gpu(planned, planned.jobs)
            self._check_units(planned, Counter(planned.jobs.keys()), None)
            return Checked(folder, planned.stored())
        with open_writer(folder, planned.spec.task) as writer, writing_to(folder.path):
            journal = Journal(folder.log, shown=self.progress)
            stored, _ = self._stored_and_left(planned, writer, journal)
        return Checked(folder, None if _is_finished(planned, stored, writer) else planned.stored())

    @running_user_code()
    def run(
        self, source: SpecSource, out: PathLike | None = None, held: Writer | None = None
    ) -> RunT:
        """Run a spec. `held` is the folder's writer, if a queue has opened it already."""
        planned, folder = self.plan(source, out, will_run=True)
        if folder.manifest_for(planned.spec.task) is None:
            self._check_gpu(planned, planned.jobs)
        with nullcontext(held) if held else open_writer(folder, planned.spec.task) as writer:
            journal = Journal(folder.log, shown=self.progress)
            try:
                results = self._extend(planned, writer, journal)
            except (OSError, RunStopped, KeyboardInterrupt) as error:
                journal.record(f"Stopped: {str(error) or 'interrupted'}")
                if isinstance(error, OSError):
                    raise RunStopped(
                        f"cannot write to {folder.path}: {error.strerror or error}"
                    ) from error
                raise
        results.source = source
        results.manifest.driver = None  # It was opened before this process signed off.
        return results

    def _stored_and_left(
        self, planned: Plan, writer: Writer, journal: Journal
    ) -> tuple[pa.ChunkedArray, Counter[str]]:
        folder = writer.folder
        for path in writer.repair():
            journal.say(
                f"{path} is damaged. It is now in {folder.damaged}, and its units run again."
            )
        stored = folder.stored_units(done_only=self.retry_failed)
        left = planned.count_missing(stored)
        self._check_units(planned, left, writer.earlier)
        check_code(planned, left, writer, may_mix=self.mix_versions)
        return stored, left

    def _extend(self, planned: Plan, writer: Writer, journal: Journal) -> RunT:
        folder = writer.folder
        stored, left = self._stored_and_left(planned, writer, journal)
        _announce(planned, left, folder, writer.earlier, journal)
        if not _has_same_spec_and_data(planned, writer.earlier):
            remove_kept_views(folder)
        writer.publish_plan(planned.stored())
        tried = stored.chunks
        with Launcher(
            planned,
            self.cluster,
            writer,
            journal,
            self.deadline,
            stops_on_failures=not self.retry_failed,
            needed_later=_FOR_THE_VIEWS + (_FOR_THE_REPORT if self.ends_with_report else ()),
        ) as launcher:

            def complete(part: Plan) -> bool:
                missing = part.missing(pa.chunked_array(tried, pa.string())) if left else []
                if missing:
                    remove_kept_views(folder)
                    launcher.compute(missing)
                    tried.extend(part.units["unit"].chunks)
                return bool(missing)

            def current() -> RunT:
                results = self.open_run(folder.path, planned.task)
                results.views.mapper = launcher.map
                return results

            has_measures = type(planned.task).unit_measures is not Task.unit_measures
            if left and has_measures and (measures := current().views.unit_measures):
                launcher.keep_measures(*measures)
            settled = run_until_precise(planned, complete, current)
            launcher.end_fitting()
            writer.check_folder()
            if settled is not planned:
                writer.publish_plan(settled.stored())
                journal.say(f"Precise enough with {settled.size:,} of the {planned.size:,} units.")
            if left:
                journal.say("Computing the views.")
            results = current()
            results.views.keep()
        results.views.mapper = None
        return results

    def _check_gpu(self, planned: Plan, jobs: Iterable[str]) -> None:
        self.cluster.check_gpu(planned.task, planned.gpu_models(jobs), planned.spec.gpu_share)

    def _check_units(self, planned: Plan, left: Counter[str], earlier: Manifest | None) -> None:
        """Refuse units that cannot run here, or should not join the stored ones."""
        if earlier:
            self._check_gpu(planned, left)
        if left and planned.design.shared_bytes:
            self.cluster.check_memory(planned.workload())
        is_extended = 0 < left.total() < planned.size
        if earlier and earlier.launches and is_extended and not self.mix_versions:
            now = versions(numerical_libraries(planned.task))
            before = dict(pair for launch in earlier.launches for pair in launch.versions.items())
            # A library that was not installed has computed nothing.
            if changed := differences(now, before, [name for name in now if name in before]):
                raise InputError(
                    "the stored results come from other libraries than are installed now "
                    f"({changed}). Restore those, start a new folder with --out, or accept the "
                    "mix with --mix-versions."
                )


def _has_same_spec_and_data(planned: Plan, earlier: Manifest | None) -> bool:
    now = planned.spec.model_dump(mode="json", by_alias=True), planned.design.data_hash
    return earlier is not None and (earlier.spec, earlier.data_hash) == now


def _is_finished(planned: Plan, stored: pa.ChunkedArray, writer: Writer) -> bool:
    """Say whether no unit is left, by the folder's own plan, which `until` may have cut short."""
    if not (writer.earlier and _has_same_spec_and_data(planned, writer.earlier)):
        return False
    try:
        shown = read_table(writer.folder.plan_table(writer.earlier.plan, "plan"))["unit"]
    except InputError:  # The run restores a damaged plan.
        return False
    return all(pc.all(pc.is_in(shown, units)).as_py() for units in (stored, planned.units["unit"]))


def _is_surely_long(spec: Spec) -> bool:
    """Guess, before the data are read, whether the job outlasts Ray's start."""
    size = sum(path.stat().st_size for path in _paths_in(spec) if path.is_file())
    return size * units_asked_for(spec) > _BYTES_FITTED_WHILE_RAY_STARTS


def _paths_in(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Section):
        for _, setting in value:
            yield from _paths_in(setting)


def _announce(
    planned: Plan,
    left: Counter[str],
    folder: RunFolder,
    earlier: Manifest | None,
    journal: Journal,
) -> None:
    for note in planned.design.notes:
        journal.say(note)
    if left and earlier and earlier.data_hash != planned.design.data_hash:
        journal.say(
            "The data have changed since the last run. Only the units whose own rows are new, "
            "have changed or have moved in the file are fitted."
            if planned.design.draws_identify_data
            else "The data have changed since the last run, or this version reads them differently "
            "(see the notes above). So they are fitted again; the earlier results stay stored, "
            "unused."
        )
    missing = left.total()
    counts = f"{planned.size:,} units planned, {planned.size - missing:,} stored"
    journal.say(f"{folder.path}: {counts}, {missing:,} to run.")
