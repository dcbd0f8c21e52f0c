"""The results of one run."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from creditsim.results.comparing import compare_models, summarise
from creditsim.results.snapshot import PathLike, Snapshot
from creditsim.results.status import all_cautions, failures, unit_counts, units_by_status

if TYPE_CHECKING:
    from creditsim.results.exporting import Exported
    from creditsim.results.liveness import State


class Run(Snapshot):
    """These are the results in a run folder, as `run` and `open_run` give them.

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
        """Give a whole view.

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
        """Give each model's mean in each cell, the best first, with two 95% intervals.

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
        """Count the units by status for each study and model, and give the run's `state`."""
        table = units_by_status(self)
        return table.append_column("state", pa.repeat(self.state().name, len(table)))

    def state(self) -> State:
        """Give the run's state.

        Its `name` is live, waiting, finished, stopped or dead, and it may have `seconds_left`.
        """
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
        """Count the planned, done, failed and remaining units of the whole run.

        A unit that two studies share counts once.
        """
        return dict(self.views.once(unit_counts))

    def failures(self) -> pa.Table:
        """List each distinct error once, with how many units and which models it struck."""
        return failures(self)

    def cautions(self) -> list[str]:
        """List what a reader of these numbers must know, gravest first."""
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
