"""Opening, querying and comparing runs."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from creditsim.api.many_runs import Runs
from creditsim.api.reading import Run
from creditsim.errors import InputError
from creditsim.results.combined import Combined
from creditsim.results.snapshot import PathLike
from creditsim.store.parent import runs_in

if TYPE_CHECKING:
    from creditsim.results.across_runs import AcrossRuns

RunsLike = Run | Runs | PathLike | Sequence[Run | Runs | PathLike]


def open_all(runs: RunsLike) -> list[Run]:
    """Open each run, and each of the runs in a parent folder."""
    listed = [runs] if isinstance(runs, Run | Runs | str | os.PathLike) else runs
    if not listed:
        raise InputError("no run is named")
    all_runs: list[Run] = []
    for given in listed:
        opened = given if isinstance(given, Run | Runs) else open_run(given)
        all_runs += opened.runs.values() if isinstance(opened, Runs) else [opened]
    return all_runs


def query(runs: RunsLike, sql: str) -> pa.Table:
    """Run SQL on the views of one run or several.

    Each view holds the rows of all the runs that have it, with the folder's name in the column
    `run`.

    Parameters
    ----------
    runs : Run, Runs, str or path, or a list of them
        The runs, their folders, or a folder that holds them.
    sql : str
        A query in DuckDB's dialect.

    Returns
    -------
    pyarrow.Table
        The answer.

    Examples
    --------
    >>> import creditsim
    >>> spec = {"task": "pd_models", "data": {"synthetic": "bank", "rows": 5000, "features": 10}}
    >>> spec |= {"models": {"logit": {}, "cart": {}}, "studies": {"main": {"replicates": 5}}}
    >>> run = creditsim.run(spec, "runs/example", workers=0, progress=False)
    >>> creditsim.query([run], "select run, count(*) as fits from units group by run").to_pylist()
    [{'run': 'example', 'fits': 10}]
    """
    return Combined(open_all(runs)).sql(sql)


def compare_runs(
    runs: RunsLike, metric: str | None = None, *, study: str | None = None
) -> AcrossRuns:
    """Rank the models across data sets, with a run for each, and test the differences.

    Parameters
    ----------
    runs : Runs, str or path, or a list of those and of Run
        The runs, their folders, or a folder that holds them. Each gives its main cell.
    metric : str, optional
        By default, the task's main one.
    study : str, optional
        Take each run's cell from this study.

    Returns
    -------
    AcrossRuns
        The tables `ranks` and `pairs`, and `notes` to read with them. `pairs` has Wilcoxon's
        signed-rank tests, and Friedman's test of all the models as `friedman_p`.

    Examples
    --------
    >>> import creditsim
    >>> spec = {"task": "pd_models", "data": {"synthetic": "bank", "rows": 5000, "features": 10}}
    >>> spec |= {"models": {"logit": {}, "cart": {}}, "studies": {"main": {"replicates": 2}}}
    >>> runs = [
    ...     creditsim.run(spec, f"runs/{n}", overrides={"data.seed": n}, workers=0, progress=False)
    ...     for n in (1, 2)
    ... ]
    >>> sum(creditsim.compare_runs(runs).ranks["mean_rank"].to_pylist())
    3.0
    """
    from creditsim.results import across_runs

    return across_runs.compare_runs(open_all(runs), metric, study)


def open_run(path: PathLike) -> Run | Any:  # See `run` for why this does not say `Runs`.
    """Open the results in a run folder as they stand now. The run may still be going.

    Parameters
    ----------
    path : str or path
        The run folder, or a folder that holds several runs.

    Returns
    -------
    Run or Runs
        A snapshot, which later results do not change.

    Raises
    ------
    InputError
        The folder holds no run.

    Examples
    --------
    >>> import creditsim
    >>> spec = {"task": "pd_models", "data": {"synthetic": "bank", "rows": 5000, "features": 10}}
    >>> spec |= {"models": {"logit": {}, "cart": {}}, "studies": {"main": {"replicates": 5}}}
    >>> run = creditsim.run(spec, "runs/example", workers=0, progress=False)
    >>> creditsim.open_run("runs/example").spec.task
    'pd_models'
    """
    return Runs(path) if runs_in(Path(path)) else Run(path)
