"""Running a spec, and checking what it would take."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from creditsim.api.many_runs import Runs
from creditsim.api.reading import Run
from creditsim.errors import InputError, RunStopped
from creditsim.results.snapshot import PathLike
from creditsim.spec.source import SpecLike

if TYPE_CHECKING:
    from creditsim.running.queueing import Entry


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
) -> Run | Any:  # With `Runs` here, every program for a single run would fail its type check.
    """Run, resume or extend an experiment, and return its results.

    Only the units that are not yet stored in `out` are computed. A unit that fails raises nothing
    here; see `Run.failures`.

    Parameters
    ----------
    spec : str, path or dict
        A YAML file, the name of a shipped experiment, or the same keys as a dict. In a dict,
        `task` may be a `Task` class.
    out : str or path, optional
        The run folder. By default it is `runs/<name>`.
    overrides : dict, optional
        Values by dotted key, such as `{"data.target": "BAD"}`. `None` removes a key.
    workers : int, optional
        The most worker processes. By default, as many as the cores and the memory allow. 0 computes
        in this process, without Ray.
    address : str, optional
        `HOST:PORT` of a Ray cluster to join. Without it, the Ray of an earlier `ray.init` is used,
        or else a private one is started and stopped.
    max_time : float or str, optional
        Seconds, or a text such as `8h`, after which to stop.
    retry_failed : bool
        Compute the units that failed before once more.
    mix_versions : bool
        Extend a run that was begun with other versions of the libraries, or of your own code.
    progress : bool
        Write what was read, and the progress, to standard error.

    Returns
    -------
    Run or Runs
        The results. A spec with `each` gives `Runs`.

    Raises
    ------
    InputError
        The spec, the data or an argument is wrong. Nothing stored is lost.
    RunStopped
        The run ended early. Calling again resumes it.

    Examples
    --------
    >>> import creditsim
    >>> spec = {"task": "pd_models", "data": {"synthetic": "bank", "rows": 5000, "features": 10}}
    >>> spec |= {"models": {"logit": {}, "cart": {}}, "studies": {"main": {"replicates": 5}}}
    >>> run = creditsim.run(spec, "runs/example", workers=0, progress=False)
    >>> run.counts()
    {'planned': 10, 'done': 10, 'failed': 0, 'remaining': 0}
    """
    from creditsim.execution.ray.cluster import Cluster
    from creditsim.running.queueing import Queue, entries_of
    from creditsim.running.runner import Runner, deadline_after

    entries = entries_of(spec, overrides, out)
    with Cluster(workers, address) as cluster:
        runner = Runner(
            cluster, Run, deadline_after(max_time), retry_failed, mix_versions, progress
        )
        with Queue(runner, entries) as queue:
            if (parent := entries[0].parent) is None:
                return queue.run(entries[0])
            errors = {}
            for entry in entries:
                try:
                    queue.run(entry)
                except (InputError, RunStopped) as error:
                    errors[entry.label] = error
    if errors:
        is_resumable = all(isinstance(error, RunStopped) for error in errors.values())
        message = "; ".join(f"{label}: {error}" for label, error in errors.items())
        raise (RunStopped if is_resumable else InputError)(message)
    return Runs(parent)


def plan(
    spec: SpecLike,
    out: PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> pa.Table:
    """Check a spec and its data, and count the units that would run. Nothing is written.

    A unit that two studies share counts in both, and a study with `until` counts in full.

    Parameters
    ----------
    spec : str, path or dict
        A YAML file, the name of a shipped experiment, or the same keys as a dict.
    out : str or path, optional
        The run folder. By default it is `runs/<name>`.
    overrides : dict, optional
        Values by dotted key, such as `{"data.target": "BAD"}`. `None` removes a key.
    progress : bool
        Write what was read, and the progress, to standard error.

    Returns
    -------
    pyarrow.Table
        For each `study` and `model`: `units`, `stored` and `to_run`. With `each`, also `run`.

    Raises
    ------
    InputError
        The spec, the data or an argument is wrong. Nothing stored is lost.

    Examples
    --------
    >>> import creditsim
    >>> spec = {"task": "pd_models", "data": {"synthetic": "bank", "rows": 5000, "features": 10}}
    >>> spec |= {"models": {"logit": {}, "cart": {}}, "studies": {"main": {"replicates": 5}}}
    >>> creditsim.plan(spec, progress=False).select(["model", "to_run"]).to_pylist()
    [{'model': 'logit', 'to_run': 5}, {'model': 'cart', 'to_run': 5}]
    """
    from creditsim.running.queueing import entries_of
    from creditsim.running.runner import count_units, planned_and_stored

    return _for_each(
        entries_of(spec, overrides, out),
        lambda entry: count_units(*planned_and_stored(entry.source, entry.out, progress)),
    )


def estimate(
    spec: SpecLike,
    out: PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> pa.Table:
    """Predict the time, memory and disk that the units still to run would take.

    A pilot runs each model on its cheapest, middle and most expensive cell, on as many workers as
    this machine holds, and stores nothing. Further workers are taken to be as fast as those.

    Parameters
    ----------
    spec : str, path or dict
        A YAML file, the name of a shipped experiment, or the same keys as a dict.
    out : str or path, optional
        The run folder. By default it is `runs/<name>`.
    overrides : dict, optional
        Values by dotted key, such as `{"data.target": "BAD"}`. `None` removes a key.
    workers : int, optional
        The number of workers to predict for. By default, as many as this machine holds.
    progress : bool
        Write what was read, and the progress, to standard error.

    Returns
    -------
    pyarrow.Table
        One row of `workers`, `units`, `wall_time` (as text), `seconds`, `memory_gib` and
        `disk_mib`. With `each`, a row for each `run`.

    Examples
    --------
    >>> import creditsim
    >>> spec = {"task": "pd_models", "data": {"synthetic": "bank", "rows": 5000, "features": 10}}
    >>> spec |= {"models": {"logit": {}, "cart": {}}, "studies": {"main": {"replicates": 5}}}
    >>> [cost] = creditsim.estimate(spec, workers=0, progress=False).to_pylist()
    >>> cost["units"]
    10
    """
    from creditsim.running.estimating import estimate_cost
    from creditsim.running.queueing import entries_of

    return _for_each(
        entries_of(spec, overrides, out),
        lambda entry: estimate_cost(entry.source, entry.out, workers, progress),
    )


def _for_each(entries: Sequence[Entry], table_of: Callable[[Entry], pa.Table]) -> pa.Table:
    if entries[0].label is None:
        return table_of(entries[0])
    tables = []
    for entry in entries:
        try:
            table = table_of(entry)
        except InputError as error:
            raise InputError(f"{entry.label}: {error}") from None
        tables.append(table.add_column(0, "run", pa.repeat(entry.label, len(table))))
    return pa.concat_tables(tables)


def check_memory(needed: float, what: str) -> None:
    """Refuse to go on unless this much memory is free. A task calls it before it reads data.

    Parameters
    ----------
    needed : float
        In bytes.
    what : str
        The subject of the message, such as "this book".

    Raises
    ------
    InputError
        It says how much is needed, and how much is free.

    Examples
    --------
    >>> import creditsim
    >>> creditsim.check_memory(2**20, "this book")
    """
    from creditsim.system import resources

    resources.check_memory(needed, what)


def check_library(module: str) -> None:
    """Refuse to go on if a library that a task needs cannot load because a Mac lacks OpenMP.

    On any system it also refuses "torch" if that is not installed, as after `make demo`.

    Parameters
    ----------
    module : str
        The name under which the units will import the library.

    Raises
    ------
    InputError
        It says how to install what is missing.

    Examples
    --------
    >>> import creditsim
    >>> creditsim.check_library("xgboost")
    """
    from creditsim.system import processes

    processes.check_library(module)
