"""The public face of the engine. Each function and method here only hands on.

Those that start work, or draw, import what they need when called, so that reading a run is quick.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from creditsim.results.combined import Combined
from creditsim.results.comparing import compare_models, summarise
from creditsim.results.snapshot import PathLike, Snapshot
from creditsim.results.status import all_cautions, failures, unit_counts, units_by_status
from creditsim.spec.source import SpecLike, SpecSource

if TYPE_CHECKING:
    from creditsim.results.across_runs import AcrossRuns
    from creditsim.results.exporting import Exported
    from creditsim.results.liveness import State

Function = Callable[..., Any]
Methods = Mapping[str, Function] | Sequence[Function]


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
    Run
        The results.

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
    from creditsim.running.runner import Batch, deadline_after

    with Cluster(workers, address) as cluster:
        batch = Batch(cluster, Run, deadline_after(max_time), retry_failed, mix_versions, progress)
        return batch.run(SpecSource(spec, overrides), out)


def simulate(
    generate: Function,
    methods: Methods,
    *,
    replicates: int,
    factors: Mapping[str, Iterable[Any]] | None = None,
    truth: float | Function | None = None,
    significance: float = 0.05,
    out: PathLike | None = None,
    seed: int = 0,
    **options: Any,
) -> Run:
    """Run, resume or extend a simulation study of your own functions.

    A stored result is reused as long as the code that gave it is unchanged, helpers included.

    Parameters
    ----------
    generate : callable
        Gives one draw of the data, of any type. It takes a NumPy generator as `rng`, and any
        factors, by their names.
    methods : dict or list of callable
        Each takes the data first, and perhaps `rng` and factors. It returns a dict of numbers:
        `estimate`, `low`, `high`, `p_value`, a `truth` of this draw, or any others.
    replicates : int
        For each combination of levels.
    factors : dict, optional
        Each factor's levels, as numbers, texts or booleans. They are crossed.
    truth : float or callable, optional
        What the methods estimate: a number, or a function of factors.
    significance : float
        The level at which a `p_value` rejects.
    out : str or path, optional
        The run folder. By default it is `runs/<name of generate>`.
    seed : int
        Decides every random number.
    **options : object
        For `run`, such as `workers`, `address` and `progress`.

    Returns
    -------
    Run
        Its view `performance` has bias, RMSE, coverage and the like, with Monte Carlo errors.

    Examples
    --------
    >>> import creditsim
    >>> def defaults(rng, loans):
    ...     return rng.random(loans) < 0.1
    >>> run = creditsim.simulate(
    ...     defaults, {"rate": lambda data: {"estimate": data.mean()}}, factors={"loans": [50]},
    ...     replicates=200, truth=0.1, workers=0, progress=False
    ... )
    >>> run.table("performance")["measure"].to_pylist()
    ['bias', 'empirical_se', 'rmse']
    """
    from creditsim.simulation.spec import spec_of

    spec = spec_of(generate, methods, factors or {})
    given = {"replicates": replicates, "truth": truth, "significance": significance, "seed": seed}
    return run(spec | given, out, **options)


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
        For each `study` and `model`: `units`, `stored` and `to_run`.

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
        `disk_mib`.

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

    return estimate_cost(spec, out, overrides, workers, progress)


def query(runs: Run | PathLike | Sequence[Run | PathLike], sql: str) -> pa.Table:
    """Run SQL on the views of one run or several.

    Each view holds the rows of all the runs that have it, with the folder's name in the column
    `run`.

    Parameters
    ----------
    runs : Run, str or path, or a list of them
        The runs, or their folders.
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
    listed = [runs] if isinstance(runs, Run | str | os.PathLike) else runs
    return Combined([run if isinstance(run, Run) else open_run(run) for run in listed]).sql(sql)


def compare_runs(
    runs: Sequence[Run | PathLike], metric: str | None = None, *, study: str | None = None
) -> AcrossRuns:
    """Rank the models across data sets, with a run for each, and test the differences.

    Parameters
    ----------
    runs : list of Run, str or path
        The runs, or their folders. Each gives its main cell.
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

    opened = [one if isinstance(one, Run) else open_run(one) for one in runs]
    return across_runs.compare_runs(opened, metric, study)


def check_memory(needed: float, what: str) -> None:
    """Refuse to go on unless this much memory is free. For a task that is about to read data.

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
    """Refuse to go on if a library cannot load because a Mac lacks OpenMP. For tasks.

    On other systems it does nothing.

    Parameters
    ----------
    module : str
        The name under which the units will import the library.

    Raises
    ------
    InputError
        It says how to install OpenMP.

    Examples
    --------
    >>> import creditsim
    >>> creditsim.check_library("xgboost")
    """
    from creditsim.system import processes

    processes.check_library(module)


def open_run(path: PathLike) -> Run:
    """Open the results in a run folder as they stand now. The run may still be going.

    Parameters
    ----------
    path : str or path
        The run folder.

    Returns
    -------
    Run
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
    return Run(path)


class Run(Snapshot):
    """The results in a run folder, as `run` and `open_run` give them.

    Every table is a `pyarrow.Table`; `to_pandas()` makes it a DataFrame. In a notebook, a `Run`
    displays its findings and its main table.

    Parameters
    ----------
    path : str or path
        The run folder.
    task : Task, optional
        For a run of a task that is not installed. Without it, the stored summaries still open.

    Attributes
    ----------
    path : pathlib.Path
        The run folder.
    spec : Spec
        The spec with every default filled in, and its keys as attributes.

    Examples
    --------
    >>> import creditsim
    >>> spec = {"task": "pd_models", "data": {"synthetic": "bank", "rows": 5000, "features": 10}}
    >>> spec |= {"models": {"logit": {}, "cart": {}}, "studies": {"main": {"replicates": 5}}}
    >>> run = creditsim.run(spec, "runs/example", workers=0, progress=False)
    >>> sorted(run.summary("auc")["model"].to_pylist())
    ['cart', 'logit']
    >>> [pair] = run.compare("auc").to_pylist()
    >>> pair["low"] < pair["difference"] < pair["high"]
    True
    >>> run.sql("select count(*) as loans from predictions").to_pylist()
    [{'loans': 10000}]
    """

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        from creditsim.report.notebook import as_html

        return as_html(self)

    def table(self, view: str) -> pa.Table:
        """A whole view.

        Parameters
        ----------
        view : str
            Its name, such as `metrics`. `run.views.names` lists them.

        Returns
        -------
        pyarrow.Table
            All its rows.
        """
        return self.views.table(view)

    def sql(self, query: str) -> pa.Table:
        """Run SQL on the views.

        Parameters
        ----------
        query : str
            In DuckDB's dialect.

        Returns
        -------
        pyarrow.Table
            The answer.
        """
        return self.views.sql(query)

    def summary(
        self, metric: str | Sequence[str] | None = None, *, study: str | None = None
    ) -> pa.Table:
        """Each model's mean in each cell, the best first, with two 95% intervals.

        Parameters
        ----------
        metric : str or list of str, optional
            By default, all.
        study : str, optional
            Only this study.

        Returns
        -------
        pyarrow.Table
            `corrected_low` to `corrected_high` says how far another sample of loans could move
            `mean`, and is the interval to quote. `mc_low` to `mc_high` says only how far more
            replicates on the same loans could move it.
        """
        metrics = [metric] if isinstance(metric, str) else metric
        return summarise(self.samples(metrics, study))

    def compare(
        self, metric: str | None = None, test: str = "corrected", *, study: str | None = None
    ) -> pa.Table:
        """Test the difference between every two models in every cell.

        Parameters
        ----------
        metric : str, optional
            By default, the task's main one.
        test : {"corrected", "overlap", "nadeau_bengio", "paired", "welch"}
            The first allows for all that the replicates share. The others allow for less, and find
            differences that are not there more often.
        study : str, optional
            Only this study.

        Returns
        -------
        pyarrow.Table
            `model_a` is ahead of `model_b` by `difference`, with the 95% interval `low` to `high`.
            `p_holm` is `p_value` adjusted for all pairs in the cell.
        """
        return compare_models(self.samples([metric or self.task.main_metric], study), test)

    def status(self) -> pa.Table:
        """Planned, done, failed and remaining units, by study and model."""
        return units_by_status(self)

    def state(self) -> State:
        """Its `name` is live, finished, stopped or dead. A live one may have `seconds_left`."""
        from creditsim.results.liveness import state_of

        return state_of(self)

    def replay(self, unit: str | None = None) -> dict[str, float]:
        """Compute one unit in this process, and let its error through to a debugger.

        It uses the code as it is now, and stores nothing.

        Parameters
        ----------
        unit : str, optional
            A key from the view `plan`. By default, the first unit that failed.

        Returns
        -------
        dict
            Its metrics, if it raises nothing.
        """
        from creditsim.running.replaying import replay

        return dict(replay(self, unit).metrics)

    def counts(self) -> dict[str, int]:
        """The planned, done, failed and remaining units of the whole run.

        A unit that two studies share counts once.
        """
        return dict(self.views.once(unit_counts))

    def failures(self) -> pa.Table:
        """Each distinct error once, with how many units and which models it struck."""
        return failures(self)

    def cautions(self) -> list[str]:
        """What a reader of these numbers must know, gravest first."""
        return list(self.views.once(all_cautions))

    def export(
        self,
        to: str = "xlsx",
        out: PathLike | None = None,
        *,
        views: Sequence[str] | None = None,
    ) -> Exported:
        """Write the notes, the summary, the comparison and the views to files.

        Parameters
        ----------
        to : {"xlsx", "csv", "parquet"}
            The format.
        out : str or path, optional
            By default, `export` in the run folder.
        views : list of str, optional
            By default, all.

        Returns
        -------
        Exported
            The files that were written, and notices about what was left out.
        """
        from creditsim.results.exporting import export

        return export(self, to, self.path / "export" if out is None else Path(out), views)

    def report(self, out: PathLike | None = None, *, format: str = "html") -> Path:
        """Write the report, and its figures into the folder `figures`, as PNG, SVG and PDF.

        Parameters
        ----------
        out : str or path, optional
            The folder to write into. By default, the run folder.
        format : str
            `html`, or `docx` for Word.

        Returns
        -------
        pathlib.Path
            The report.
        """
        from creditsim.report.rendering import Renderer
        from creditsim.report.writing import write_report

        folder = self.path if out is None else Path(out)
        with Renderer(with_pdf=True) as renderer:
            return write_report(self, folder, renderer, format).path
