"""The `metrics` view as arrays: one per cell, metric and model, indexed by replicate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from creditsim.catalog import quoted
from creditsim.errors import InputError, unknown
from creditsim.statistics.inference import Values, mean_of
from creditsim.task import Resampling

if TYPE_CHECKING:
    from creditsim.results import Run


@dataclass(frozen=True)
class Sample:
    """One metric in one cell."""

    cell: Mapping[str, Any]
    """The study and the factor levels."""
    metric: str
    lower_is_better: bool
    resampling: Resampling
    values: Mapping[str, Values]
    """By model. NaN where a replicate has not run, failed or could not be scored."""

    def count(self, model: str) -> int:
        return int(np.count_nonzero(~np.isnan(self.values[model])))

    def ranking(self) -> list[str]:
        """The models, best first; those with no value come last."""
        means = np.array([mean_of(values).value for values in self.values.values()])
        order = np.argsort(means if self.lower_is_better else -means, kind="stable")
        return [list(self.values)[position] for position in order]


def read_samples(
    run: Run, metrics: Sequence[str] | None = None, study: str | None = None
) -> list[Sample]:
    """The named metrics, or all with the main one first, for every cell of a study or the run.

    A cell that has no row of a metric is left out, unless that metric is the main one.
    """
    names = ["study", *run.manifest.factors]
    grouped = run.sql(
        f"""
        select {", ".join(map(quoted, names))}, metric, model,
            list(replicate order by replicate) as replicates,
            list(value order by replicate) as "values"
        from metrics group by all
        """
    )
    keys = zip(*(grouped[name].to_pylist() for name in [*names, "metric", "model"]), strict=True)
    position = {key: row for row, key in enumerate(keys)}
    applies = {key[:-1] for key in position}
    main = run.task.main_metric
    stored = [main, *sorted(set(grouped["metric"].to_pylist()) - {main})]
    for metric in metrics or ():
        if metric not in stored:
            raise InputError(unknown("metric", metric, stored))
    cells = run.table("cells").to_pylist()
    studies = dict.fromkeys(cell["study"] for cell in cells)
    if study is not None and study not in studies:
        raise InputError(unknown("study", study, studies))

    def values_of(cell: Mapping[str, Any], metric: str, model: str) -> Values:
        values = np.full(cell["replicates"], np.nan)
        row = position.get((*(cell[name] for name in names), metric, model))
        if row is not None:
            found = grouped["values"][row].values.to_numpy(zero_copy_only=False)
            values[grouped["replicates"][row].values.to_numpy()] = found
        return values

    return [
        Sample(
            cell={name: cell[name] for name in names},
            metric=metric,
            lower_is_better=run.task.lower_is_better(metric),
            resampling=Resampling(
                cell["resampling"],
                cell["fit_overlap" if run.task.describes_the_fit(metric) else "overlap"],
            ),
            values={model: values_of(cell, metric, model) for model in cell["models"]},
        )
        for cell in cells
        if study in (None, cell["study"])
        for metric in metrics or stored
        if metric == main or (*(cell[name] for name in names), metric) in applies
    ]
