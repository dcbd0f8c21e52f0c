"""A run's results: views, status and statistics."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from creditsim.errors import InputError, SettingError
from creditsim.results.comparing import compare_models, summarise
from creditsim.results.samples import read_samples
from creditsim.results.views import Views
from creditsim.store.manifest import read_manifest
from creditsim.task import find_task
from creditsim.task.software import numerical_libraries

if TYPE_CHECKING:
    from creditsim.results.exporting import Exported

PathLike = str | os.PathLike[str]

_BY_STATUS = """
    count(*) as planned,
    count(*) filter (done) as done,
    count(*) filter (failed and not done) as failed,
    count(*) filter (not (done or failed)) as remaining
"""
_STATUS_OF_UNIT = """
    unit in (select unit from _records where status = 'done') as done,
    unit in (select unit from _records where status = 'failed') as failed
"""


def open_run(path: PathLike) -> "Run":
    """The results in a run folder as they stand now. It may still be running."""
    return Run(path)


class Run:
    """A snapshot of a run folder. Every table is a `pyarrow.Table`."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.manifest = read_manifest(self.path)
        try:
            self.task = find_task(self.manifest.task)
            self.spec = self.task.spec_type.parse(self.manifest.spec)
        except SettingError as error:
            raise InputError(f"cannot open {path} with what is installed here: {error}") from None
        self.views = Views(self)

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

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
        return summarise(read_samples(self, metrics, study))

    def compare(
        self, metric: str | None = None, test: str = "corrected", *, study: str | None = None
    ) -> pa.Table:
        """Test every pair of models in every cell; `model_a` is the one ahead.

        `test` is `corrected` (paired, allowing for all that the replicates share), or one that
        allows for less: `nadeau_bengio`, `paired` or `welch`.
        """
        return compare_models(read_samples(self, [metric or self.task.main_metric], study), test)

    def status(self) -> pa.Table:
        """Planned, done, failed and remaining units, by study and model."""
        units = (
            f"select study, model, {_STATUS_OF_UNIT} from (select distinct study, model, unit "
            "from plan)"
        )
        return self.sql(
            f"select study, model, {_BY_STATUS} from ({units}) group by all order by all"
        )

    def counts(self) -> dict[str, int]:
        """The same for the whole run, counting a shared unit once."""
        return dict(self.views.once(_counts))

    def failures(self) -> pa.Table:
        """Each distinct error once, with how many units and which models it struck."""
        return self.sql(
            """
            select error, count(distinct unit) as units,
                list(distinct model order by model) as models, min(traceback) as traceback
            from plan join (from _latest where status = 'failed') using (unit)
            group by error order by 2 desc, 1
            """
        )

    def cautions(self) -> list[str]:
        """What a reader of these numbers must know: missing units, warnings, mixed versions."""
        return list(self.views.once(_cautions))

    def export(
        self,
        to: str = "xlsx",
        out: PathLike | None = None,
        *,
        views: Sequence[str] | None = None,
    ) -> "Exported":
        """Write the summary and the views as `xlsx`, `csv` or `parquet`, into `export/`."""
        from creditsim.results.exporting import export

        return export(self, to, self.path / "export" if out is None else Path(out), views)

    def report(self, out: PathLike | None = None) -> Path:
        """Write `report.html` and `figures/` into `out`, the run folder by default."""
        from creditsim.report.page import write_report

        return write_report(self, self.path if out is None else Path(out))


def _counts(run: Run) -> dict[str, int]:
    units = f"select {_STATUS_OF_UNIT} from (select distinct unit from plan)"
    counts: dict[str, int] = run.sql(f"select {_BY_STATUS} from ({units})").to_pylist()[0]
    return counts


def _cautions(run: Run) -> list[str]:
    counts, cautions = run.counts(), []
    if counts["done"] < counts["planned"]:
        cautions.append(
            f"The run is incomplete: of {counts['planned']:,} units, {counts['failed']:,} "
            f"failed and {counts['remaining']:,} have not run. A comparison uses only the "
            "replicates that both models finished."
        )
    warned = run.sql(
        """
        select warning, count(distinct unit) as units, list(distinct model order by model) as by
        from plan join (
            select unit, unnest(warnings) as warning from _records where status = 'done'
        ) using (unit)
        group by warning order by warning
        """
    )
    cautions += [
        f"Warning in {row['units']:,} of the units of {', '.join(row['by'])}: {row['warning']}"
        for row in warned.to_pylist()
    ]
    launches = run.manifest.launches
    for library in numerical_libraries(run.task):
        used = dict.fromkeys(filter(None, (one.versions.get(library) for one in launches)))
        if len(used) > 1:
            cautions.append(f"The folder holds results from {library} {' and '.join(used)}.")
    return [*cautions, *run.task.cautions(run)]
