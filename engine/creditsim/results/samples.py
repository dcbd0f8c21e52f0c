"""The `metrics` view as arrays: one per cell, metric and model, indexed by replicate."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from creditsim.errors import InputError, unknown
from creditsim.results.catalog import quoted
from creditsim.statistics import Estimate, Values, bootstrapped, mean_of
from creditsim.task import PLAIN_FIT, Resampling, Uncertainty

if TYPE_CHECKING:
    from creditsim.api import Run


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
    uncertainty: Uncertainty
    plain: Mapping[str, float] | None = None
    """By model, the value of the plain fit, in a cell that has one."""

    def count(self, model: str) -> int:
        return int(np.count_nonzero(~np.isnan(self.values[model])))

    def estimate(self, model: str) -> Estimate:
        """The model's value, with its corrected error."""
        plain = None if self.plain is None else self.plain[model]
        return self._corrected(self.values[model], plain, self._shift(model))

    def difference(self, first: str, second: str, second_in: Sample | None = None) -> Estimate:
        """First − second, paired by replicate. The second may lie in a cell with the same draws."""
        other = second_in or self
        shared = slice(min(len(self.values[first]), len(other.values[second])))
        differences = self.values[first][shared] - other.values[second][shared]
        plain = self.plain[first] - other.plain[second] if self.plain and other.plain else None
        return self._corrected(differences, plain, self._shift(first) - other._shift(second))

    def replicates_alone(self) -> Sample:
        """With nothing but the replicates and the overlap that their resampling states."""
        return replace(self, uncertainty=Uncertainty(self.resampling.overlap), plain=None)

    def ranking(self) -> list[str]:
        """The models, best first; those with no value come last."""
        means = np.array([self.estimate(model).value for model in self.values])
        order = np.argsort(means if self.lower_is_better else -means, kind="stable")
        return [list(self.values)[position] for position in order]

    def _shift(self, model: str) -> float:
        return self.uncertainty.shifts.get(model, 0.0)

    def _corrected(self, values: Values, plain: float | None, shift: float) -> Estimate:
        overlap = self.uncertainty.overlap
        spread = mean_of(values, overlap) if plain is None else bootstrapped(plain, values, overlap)
        error = math.hypot(spread.error, shift, math.sqrt(self.uncertainty.floor))
        return replace(spread, error=error)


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
        """The plain fit's value, then each replicate's."""
        values = np.full(1 + cell["replicates"], np.nan)
        row = position.get((*(cell[name] for name in names), metric, model))
        if row is not None:
            found = grouped["values"][row].values.to_numpy(zero_copy_only=False)
            values[grouped["replicates"][row].values.to_numpy() - PLAIN_FIT] = found
        return values

    def sample_of(cell: Mapping[str, Any], metric: str) -> Sample:
        overlap = cell["fit_overlap" if run.task.describes_the_fit(metric) else "overlap"]
        found = {model: values_of(cell, metric, model) for model in cell["models"]}
        plain = {model: float(values[0]) for model, values in found.items()}
        return Sample(
            cell={name: cell[name] for name in names},
            metric=metric,
            lower_is_better=run.task.lower_is_better(metric),
            resampling=Resampling(cell["resampling"], overlap),
            values={model: values[1:] for model, values in found.items()},
            uncertainty=run.task.uncertainty(run, cell, metric) or Uncertainty(overlap),
            # Folders from before plain fits existed lack the column.
            plain=plain if cell.get("plain_fit") else None,
        )

    return [
        sample_of(cell, metric)
        for cell in cells
        if study in (None, cell["study"])
        for metric in metrics or stored
        if metric == main or (*(cell[name] for name in names), metric) in applies
    ]
