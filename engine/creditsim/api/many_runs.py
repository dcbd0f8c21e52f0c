"""The results of the runs in one folder."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from creditsim.api.reading import Run
from creditsim.errors import InputError, unknown
from creditsim.results.combined import Combined, by_label
from creditsim.results.snapshot import PathLike
from creditsim.store.parent import runs_in

if TYPE_CHECKING:
    from creditsim.results.liveness import State

_ONLY_FOR_ONE_RUN = ("spec", "task", "manifest", "samples", "export", "replay")


class Runs:
    """These are the runs in one folder, as `open_run` gives them, or `run` for a spec with `each`.

    Its methods are those of `Run`. Its tables have the further column `run`, with the label.

    Parameters
    ----------
    path : str or path
        The folder that holds the run folders.

    Attributes
    ----------
    path : pathlib.Path
        That folder.
    runs : dict
        Each `Run` by its label. `results[label]` gives one, too.

    Examples
    --------
    >>> import creditsim
    >>> spec = {"task": "pd_models", "data": {"synthetic": "bank", "rows": 2000, "features": 10}}
    >>> spec |= {"models": {"logit": {}, "cart": {}}, "studies": {"main": {"replicates": 2}}}
    >>> spec["each"] = {"a": {"data.seed": 1}, "b": {"data.seed": 2}}
    >>> results = creditsim.run(spec, "runs/two", workers=0, progress=False)
    >>> results.summary("auc")["run"].to_pylist()
    ['a', 'a', 'b', 'b']
    >>> results["b"].counts()["done"]
    4
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.runs = by_label([Run(folder) for folder in runs_in(self.path)])
        if not self.runs:
            raise InputError(f"{self.path} holds no run folders")
        self.views = Combined(list(self.runs.values()))

    def __repr__(self) -> str:
        return f"Runs({str(self.path)!r})"

    def _repr_html_(self) -> str:
        from creditsim.report.notebook import page_of
        from creditsim.results.overview import overviews

        blocks = [
            block for overview in overviews(list(self.runs.values())) for block in overview.answer
        ]
        return page_of(self.path, self.counts(), [*blocks, *self.cautions()])

    def __getitem__(self, label: str) -> Run:
        if label not in self.runs:
            raise InputError(unknown("run", label, self.runs))
        return self.runs[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.runs)

    def __getattr__(self, name: str) -> Any:
        if name not in _ONLY_FOR_ONE_RUN:
            raise AttributeError(f"'Runs' object has no attribute {name!r}")
        first = next(iter(self.runs.values()))
        raise InputError(f"{self.path} holds several runs. Name one, such as {first.path}")

    def table(self, view: str) -> pa.Table:
        """Give a whole view, with the rows of all the runs that have it."""
        return self.views.table(view)

    def sql(self, query: str) -> pa.Table:
        """Run SQL on the views."""
        return self.views.sql(query)

    def summary(
        self, metric: str | Sequence[str] | None = None, *, study: str | None = None
    ) -> pa.Table:
        """Give `Run.summary` of every run that has results."""
        from creditsim.results.across_runs import has_results, naming

        tables = {}
        for label, run in self.runs.items():
            if has_results(run):
                with naming(run):
                    tables[label] = run.summary(metric, study=study)
        return self.views.stacked({label: table for label, table in tables.items() if len(table)})

    def compare(self, metric: str | None = None, *, study: str | None = None) -> pa.Table:
        """Test every two models across the data sets. `compare_runs` also gives the ranks."""
        from creditsim.results.across_runs import compare_runs

        return compare_runs(list(self.runs.values()), metric, study).pairs

    def status(self) -> pa.Table:
        """Count the units by run, study and model, and give each run's `state`."""
        return self.views.stacked({label: run.status() for label, run in self.runs.items()})

    def state(self) -> State:
        """Give the first of live, waiting, dead, stopped and finished that any run is."""
        from creditsim.results.liveness import state_of_all

        return state_of_all(run.state() for run in self.runs.values())

    def counts(self) -> dict[str, int]:
        """Count the planned, done, failed and remaining units of all the runs."""
        total: Counter[str] = Counter()
        for run in self.runs.values():
            total.update(run.counts())
        return dict(total)

    def failures(self) -> pa.Table:
        """List each run's distinct errors."""
        return self.views.stacked({label: run.failures() for label, run in self.runs.items()})

    def cautions(self) -> list[str]:
        """Say what could overturn a comparison of the runs. Each `Run` may have lesser ones too."""
        from creditsim.results.overview import cautions_across

        return cautions_across(list(self.runs.values()))

    def report(self, out: PathLike | None = None, *, format: str = "html") -> Path:
        """Write the report that compares the runs, with its tables as LaTeX, and give its path."""
        from creditsim.report.rendering import Renderer
        from creditsim.report.writing import write_report_across

        folder = self.path if out is None else Path(out)
        with Renderer() as renderer:
            return write_report_across(self.path, self.runs, folder, renderer, format).path
