"""Reading the view `metrics` as samples, from which all summaries and comparisons are made.

Each model gets an array that is indexed by replicate, with NaN where it has no value. In a run with
periods, a replicate's value is its mean over them. A task may give its own samples instead.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from creditsim.errors import InputError, unknown
from creditsim.results.catalog import quoted
from creditsim.results.views import has_periods
from creditsim.spec.schema import Spec
from creditsim.statistics import Estimate, Values, least_error_of_share
from creditsim.task.base import AnyTask, metric_of
from creditsim.task.design import PERIOD, PLAIN_FIT, Resampling
from creditsim.task.metrics import Contrast, Interval, Uncertainty
from creditsim.task.reading import RunReader
from creditsim.task.sample import Sample


class Stated(Uncertainty):
    """This uncertainty uses only the overlap that the cell states.

    It serves where the task says no more of a metric, which may be a share.
    """

    def estimate(self, contrast: Contrast) -> Estimate:
        estimate = super().estimate(contrast)
        is_a_mean = len(contrast.weights) == 1 and contrast.plain is None
        return _with_least_error(estimate, contrast.values) if is_a_mean else estimate

    def monte_carlo(self, values: Values) -> Estimate:
        return _with_least_error(super().monte_carlo(values), values)


def _with_least_error(mean: Estimate, values: Values) -> Estimate:
    """Give a mean of zeros and ones a least error, so that a rare event does not look certain."""
    known = values[~np.isnan(values)]
    if math.isnan(mean.error) or not np.isin(known, (0, 1)).all():
        return mean
    return replace(mean, error=max(mean.error, least_error_of_share(len(known))))


def _check_names(
    metrics: Sequence[str] | None, known: Sequence[str], study: str | None, studies: Sequence[str]
) -> None:
    for metric in metrics or ():
        if metric not in known:
            raise InputError(unknown("metric", metric, known))
    if study is not None and study not in studies:
        raise InputError(unknown("study", study, dict.fromkeys(studies)))


def _chosen(
    samples: Sequence[Sample], main: str, metrics: Sequence[str] | None, study: str | None
) -> list[Sample]:
    """Pick from a task's own samples, cell by cell and in the order of the metrics."""
    known = [main, *sorted({sample.metric for sample in samples} - {main})]
    # The value of x is its mean, so it may be asked for as mean_x.
    means = {f"mean_{name}": name for name in known if f"mean_{name}" not in known}
    metrics = metrics and [means.get(name, name) for name in metrics]
    _check_names(metrics, known, study, [sample.cell["study"] for sample in samples])
    by_cell: dict[object, dict[str, Sample]] = {}
    for sample in samples:
        if study in (None, sample.cell["study"]):
            by_cell.setdefault(tuple(sample.cell.values()), {})[sample.metric] = sample
    return [
        by_metric[name]
        for by_metric in by_cell.values()
        for name in metrics or known
        if name in by_metric
    ]


def read_samples(
    task: AnyTask, run: RunReader[Spec], metrics: Sequence[str] | None, study: str | None
) -> list[Sample]:
    """See `RunReader.samples`."""
    if (task_samples := run.views.once(task.own_samples)) is not None:
        return _chosen(task_samples, task.main_metric, metrics, study)
    declared = task.declared_metrics(run.spec)
    names = ["study", *run.factors]
    place = f"{', '.join(map(quoted, names))}, metric, model"
    source = "metrics"
    if has_periods(run):
        mean = f"avg(value order by {PERIOD}) as value"
        source = f"(select {place}, replicate, {mean} from metrics group by all)"
    grouped = run.sql(
        f"""
        select {place},
            list(replicate order by replicate) as replicates,
            list(value order by replicate) as "values"
        from {source} group by all
        """
    )
    keys = zip(*(grouped[name].to_pylist() for name in [*names, "metric", "model"]), strict=True)
    position = {key: row for row, key in enumerate(keys)}
    applies = {key[:-1] for key in position}
    main = task.main_metric
    stored = [main, *sorted(set(grouped["metric"].to_pylist()) - {main})]
    cells = run.table("cells").to_pylist()
    _check_names(metrics, stored, study, [cell["study"] for cell in cells])

    def values_of(cell: Mapping[str, Any], metric: str, model: str) -> Values:
        """Give the plain fit's value, and then each replicate's."""
        values = np.full(1 + cell["replicates"], np.nan)
        row = position.get((*(cell[name] for name in names), metric, model))
        if row is not None:
            known = grouped["values"][row].values.to_numpy(zero_copy_only=False)
            values[grouped["replicates"][row].values.to_numpy() - PLAIN_FIT] = known
        return values

    def sample_of(cell: Mapping[str, Any], metric: str) -> Sample:
        kind = declared.get(metric) or metric_of(task, metric)
        overlap = cell["fit_overlap" if kind.interval is Interval.FIT else "overlap"]
        stated = Stated(math.nan if kind.interval is Interval.NONE else overlap)
        by_model = {model: values_of(cell, metric, model) for model in cell["models"]}
        plain = {model: float(values[0]) for model, values in by_model.items()}
        return Sample(
            cell={name: cell[name] for name in names},
            metric=metric,
            better=kind.better,
            resampling=Resampling(cell["resampling"], overlap),
            # In a cell without replicates, the plain fit stands as the only one.
            values={
                model: values[bool(cell["replicates"]) :] for model, values in by_model.items()
            },
            uncertainty=task.metric_uncertainty(run, cell, metric) or stated,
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
