"""The public face of the engine. Each function and method here only hands on.

Those that start work, or draw, import what they need when called, so that reading a run is quick.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from creditsim.results.combined import Combined
from creditsim.results.comparing import compare_models, summarise
from creditsim.results.snapshot import PathLike, Snapshot
from creditsim.results.status import all_cautions, failures, unit_counts, units_by_status
from creditsim.spec.source import SpecLike, SpecSource

if TYPE_CHECKING:
    from creditsim.results.exporting import Exported


def run(
    spec: SpecLike,
    out: PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    address: str | None = None,
    max_time: float | str | None = None,
    retry_failed: bool = False,
    mix_versions: bool = False,
    progress: bool = True,
) -> Run:
    """Run, resume or extend an experiment, and return its results.

    Args:
        spec: A YAML file, the name of a shipped experiment, or a dict.
        out: The run folder; `runs/<name>` by default.
        overrides: Values by dotted key, as `--set` gives them. `None` removes a key.
        workers: The most Ray actors; by default what cores and memory allow. 0 computes in this
            process.
        address: Of a Ray cluster to join. Without it, the Ray of an earlier `ray.init` is used, or
            else a private one is started and stopped.
        max_time: Seconds, or a text such as `8h`, after which to stop.
        retry_failed: Compute the units that failed before once more.
        mix_versions: Extend a run that other versions of the numerical libraries began.
        progress: Write what was read, and progress, to standard error.

    Raises:
        InputError: The spec, the data or an argument is wrong. Nothing stored is lost.
        RunStopped: The run ended early; calling again resumes it. A unit that fails raises
            nothing here: see `Run.failures`.
    """
    from creditsim.execution.ray.cluster import Cluster
    from creditsim.running.runner import Batch, deadline_after

    with Cluster(workers, address) as cluster:
        batch = Batch(cluster, Run, deadline_after(max_time), retry_failed, mix_versions, progress)
        return batch.run(SpecSource(spec, overrides), out)


def plan(
    spec: SpecLike,
    out: PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> pa.Table:
    """Check a spec and its data, and count each study's units: planned, stored and to run.

    The arguments are those of `run`. Nothing is written. A unit that two studies share counts
    in both, and a study with `until` counts in full.
    """
    from creditsim.running.runner import count_units, planned_and_stored

    return count_units(*planned_and_stored(spec, out, overrides, progress))


def estimate(
    spec: SpecLike,
    out: PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> pa.Table:
    """The wall time, memory and disk that the units still to run would take on these workers.

    The pilot runs each model on its cheapest, middle and most expensive cell, on as many workers as
    this machine holds, and stores nothing. More workers are taken to be as fast as those.
    """
    from creditsim.running.estimating import estimate_cost

    return estimate_cost(spec, out, overrides, workers, progress)


def query(runs: Run | PathLike | Sequence[Run | PathLike], sql: str) -> pa.Table:
    """Each view holds the rows of all the runs that have it, with the folder's name in `run`."""
    listed = [runs] if isinstance(runs, Run | str | os.PathLike) else runs
    return Combined([run if isinstance(run, Run) else open_run(run) for run in listed]).sql(sql)


def check_memory(needed: float, what: str) -> None:
    """For a task that is about to read large data: refuse it if this many bytes are not free.

    Raises:
        InputError: It says that `what`, such as "this book", needs them.
    """
    from creditsim.system import resources

    resources.check_memory(needed, what)


def check_library(module: str) -> None:
    """For a task whose units will import a library that needs OpenMP, which a Mac may lack.

    Raises:
        InputError: It says how to install OpenMP.
    """
    from creditsim.system import processes

    processes.check_library(module)


def open_run(path: PathLike) -> Run:
    """The results in a run folder as they stand now. It may still be running."""
    return Run(path)


class Run(Snapshot):
    """A snapshot of a run folder. Every table is a `pyarrow.Table`."""

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        from creditsim.report.notebook import as_html

        return as_html(self)

    def table(self, view: str) -> pa.Table:
        """A whole view, such as `metrics`. `run.views.names` lists them."""
        return self.views.table(view)

    def sql(self, query: str) -> pa.Table:
        """Run DuckDB's SQL on the views."""
        return self.views.sql(query)

    def summary(
        self, metric: str | Sequence[str] | None = None, *, study: str | None = None
    ) -> pa.Table:
        """Each model's mean, best first, with its Monte Carlo and its corrected 95% interval.

        `mc_low` to `mc_high` says how far the mean could move with more replicates of the same
        data. `corrected_low` to `corrected_high` allows for the data being one sample, and is
        the one to quote.
        """
        metrics = [metric] if isinstance(metric, str) else metric
        return summarise(self.samples(metrics, study))

    def compare(
        self, metric: str | None = None, test: str = "corrected", *, study: str | None = None
    ) -> pa.Table:
        """Test every pair of models in every cell; `model_a` is the one ahead.

        `test` is `corrected` (paired, allowing for all that the replicates share), or one that
        allows for less: `nadeau_bengio`, `paired` or `welch`.
        """
        return compare_models(self.samples([metric or self.task.main_metric], study), test)

    def status(self) -> pa.Table:
        """Planned, done, failed and remaining units, by study and model."""
        return units_by_status(self)

    def counts(self) -> dict[str, int]:
        """The same for the whole run, counting a shared unit once."""
        return dict(self.views.once(unit_counts))

    def failures(self) -> pa.Table:
        """Each distinct error once, with how many units and which models it struck."""
        return failures(self)

    def cautions(self) -> list[str]:
        """What a reader of these numbers must know: missing units, warnings, mixed versions."""
        return list(self.views.once(all_cautions))

    def export(
        self,
        to: str = "xlsx",
        out: PathLike | None = None,
        *,
        views: Sequence[str] | None = None,
    ) -> Exported:
        """Write the summary and the views as `xlsx`, `csv` or `parquet`, into `export/`."""
        from creditsim.results.exporting import export

        return export(self, to, self.path / "export" if out is None else Path(out), views)

    def report(self, out: PathLike | None = None) -> Path:
        """Write `report.html` and `figures/` into `out`, the run folder by default."""
        from creditsim.report.page import write_report

        return write_report(self, self.path if out is None else Path(out))
