"""The view `performance`: the measures of Morris, White and Crowther (2019)."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.results.catalog import quoted
from creditsim.simulation.spec import SimulationSpec
from creditsim.statistics import Values
from creditsim.task.reading import RunReader

TRUTHS = "_truths"
UNBOUNDED = "unbounded"
"""The metric that a unit gets in place of an infinite end of its interval."""
COLUMNS = {
    "measure": pa.string(),
    "value": pa.float64(),
    "mc_error": pa.float64(),
    "replicates": pa.int64(),
    "failed": pa.int64(),
    "truth": pa.float64(),
}
_KNOWN = ("estimate", "low", "high", "p_value", "truth", UNBOUNDED)


class Measure(NamedTuple):
    measure: str
    value: float
    mc_error: float
    replicates: int


def performance(run: RunReader[SimulationSpec]) -> pa.Table:
    cell = ", ".join(map(quoted, ["study", *run.factors]))
    groups = run.sql(
        f"""
        select study, model, {TRUTHS}.* exclude (study), max(replicate) + 1 as planned,
            count(*) filter (status = 'failed') as failed
        from plan join {TRUTHS} using ({cell})
        left join (from _latest where status = 'failed') using (unit)
        group by all order by all
        """
    )
    place = ["study", "model", *run.factors]
    stored = _by_replicate(run, place)
    rows = []
    for group in groups.to_pylist():
        values = {
            name: _spread_out(group["planned"], *found)
            for name, found in stored[tuple(group[name] for name in place)].items()
        }
        measures = list(_measures(values, group["truth"], run.spec.significance))
        rows += [group | measure._asdict() for measure in measures]
        # A method that always fails must not vanish from the table.
        if group["failed"] and not measures:
            rows.append(group | dict.fromkeys(Measure._fields) | {"replicates": 0})
    types = {name: groups[name].type for name in place} | COLUMNS
    return pa.table(
        {
            name: pa.array([row[name] for row in rows], types[name], from_pandas=True)
            for name in types
        }
    )


def _by_replicate(
    run: RunReader[SimulationSpec], place: list[str]
) -> dict[tuple[Any, ...], dict[str, tuple[Any, Values]]]:
    lists = run.sql(
        f"""
        select {", ".join(map(quoted, place))}, metric, list(replicate) as replicate,
            list(value) as value
        from metrics group by all order by metric
        """
    )
    found: dict[tuple[Any, ...], dict[str, tuple[Any, Values]]] = defaultdict(dict)
    for at, row in enumerate(lists.select([*place, "metric"]).to_pylist()):
        replicates, values = (np.asarray(lists[name][at].values) for name in ("replicate", "value"))
        found[tuple(row[name] for name in place)][row["metric"]] = replicates, values
    return found


def _spread_out(planned: int, replicates: Any, values: Values) -> Values:
    spread = np.full(planned, np.nan)
    spread[replicates] = values
    return spread


def _measures(
    values: Mapping[str, Values], truth_of_cell: float | None, significance: float
) -> Iterator[Measure]:
    if not values:
        return
    absent = np.full_like(next(iter(values.values())), np.nan)
    estimate, low, high, p_value, truth, unbounded = (values.get(name, absent) for name in _KNOWN)
    if truth_of_cell is not None:
        truth = np.where(np.isnan(truth), truth_of_cell, truth)
    if len(errors := _known(estimate - truth)):
        yield _mean("bias", errors)
        yield _spread(errors)
        _, mse, error, count = _mean("mse", errors**2)
        yield Measure("rmse", math.sqrt(mse), error / 2 / math.sqrt(mse) if mse else error, count)
    elif len(estimates := _known(estimate)):
        yield _mean("mean_estimate", estimates)
        yield _spread(estimates)
    has_interval = ~(np.isnan(low) & np.isnan(unbounded)) & ~np.isnan(truth)
    if has_interval.any():
        yield _share("coverage", ~((low > truth) | (high < truth))[has_interval])
    if len(widths := _known(high - low)) and UNBOUNDED not in values:
        yield _mean("width", widths)
    if len(p_values := _known(p_value)):
        yield _share("rejection", p_values <= significance)
    for name in values:
        if name not in _KNOWN:
            yield _mean(f"mean_{name}", _known(values[name]))


def _known(values: Values) -> Values:
    return values[~np.isnan(values)]


def _deviation(values: Values) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan


def _mean(name: str, values: Values) -> Measure:
    if len(values) > 1 and np.isin(values, (0, 1)).all() and name.startswith("mean_"):
        return _share(name, values)
    error = _deviation(values) / math.sqrt(len(values))
    return Measure(name, float(values.mean()), error, len(values))


def _spread(values: Values) -> Measure:
    """For normal estimates the error is their s / √(2(n − 1)). Heavy tails add to it."""
    deviation = _deviation(values)
    count = len(values)
    excess = np.mean(((values - values.mean()) / deviation) ** 4) - 3 if deviation else 0.0
    error = deviation * math.sqrt(1 / (2 * max(count - 1, 1)) + max(excess, 0) / (4 * count))
    return Measure("empirical_se", deviation, error, count)


def _share(name: str, cases: Any) -> Measure:
    share = float(cases.mean())
    count = len(cases)
    # A share of 0 or 1 must not look certain. Two such errors are about the rule of three.
    error = math.sqrt(share * (1 - share) / count) or 1.5 / (count + 2)
    return Measure(name, share, error, count)
