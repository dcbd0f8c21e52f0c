"""Reading what each method gave in each cell, for a simulation's views, samples and cautions.

A plain study stores each replicate's numbers, which are summed up here. A vectorised study makes
many replicates in one call, and stores only their sums. Both end as the `Moments` of an `Outcome`.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from creditsim.results.catalog import quoted
from creditsim.simulation.measures import Truth, named_in, quantities, truth_of
from creditsim.simulation.moments import Moments, of_replicates
from creditsim.simulation.returned import OPEN_ENDS, UNBOUNDED, Parameter, by_parameter
from creditsim.simulation.spec import SimulationSpec
from creditsim.statistics import Values
from creditsim.task.reading import RunReader

TRUTHS = "_truths"
"""This table of the design has each cell's `truth`. Where they apply, it also has the truths by
parameter as JSON in `value`, and a vectorised study's `replicates`."""

_UNITS_AT_ONCE = 500

Run = RunReader[SimulationSpec]
Place = tuple[Any, ...]
"""A place is the study, the model and the level of each factor."""


class Outcome(NamedTuple):
    """An outcome is what one method gave for one parameter in one cell."""

    place: Place
    parameter: Parameter
    truth: float | None
    finished: int
    """This many replicates have run, whether or not they failed."""
    fields: Mapping[str, Values]
    """These are the numbers as they are stored, by replicate. A vectorised study has none."""
    quantities: Mapping[str, Moments]


def place_names(run: Run) -> list[str]:
    return ["study", "model", *run.factors]


def place_sql(run: Run) -> str:
    return ", ".join(map(quoted, place_names(run)))


def parameter_column(run: Run) -> str:
    """Name the column of the parameters. A factor may have had the usual name first."""
    return "estimand" if "parameter" in map(str.lower, run.factors) else "parameter"


def truths(run: Run) -> dict[Place, Truth]:
    """Give the truth of each cell, by its study and levels."""
    return {
        cell: json.loads(row["value"]) if row.get("value") else row["truth"]
        for cell, row in _cells(run).items()
    }


def _cells(run: Run) -> dict[Place, dict[str, Any]]:
    rows = run.sql(f"from {TRUTHS}").to_pylist()
    return {tuple(row[name] for name in ("study", *run.factors)): row for row in rows}


def outcomes(run: Run) -> list[Outcome]:
    """Give each method's outcomes, at least one in each cell, in the order of their places."""
    size, cells, truth_by_cell = run.spec.vectorised, _cells(run), truths(run)
    stored = _read_calls(run) if size else _read_replicates(run)
    # The counts go by the name `value`, which no factor can have. A short last call has no number.
    counts = run.sql(
        f"""
        select {place_sql(run)}, max(replicate) + 1 as replicates, {{
            'whole': count(*) filter (value and replicate is not null),
            'last': count(*) filter (value and replicate is null)
        }} as value
        from (select *, unit in (select unit from _records) as value from plan)
        group by all order by all
        """
    )
    all_outcomes = []
    for row in counts.to_pylist():
        place = tuple(row[name] for name in place_names(run))
        cell = (place[0], *place[2:])
        truth, finished = truth_by_cell[cell], row["value"]["whole"]
        sums_by_parameter: dict[Parameter, tuple[dict[str, Values], dict[str, Moments]]]
        if size:
            asked = cells[cell]["replicates"]
            finished = finished * min(size, asked) + row["value"]["last"] * (asked % size)
            sums_by_parameter = {parameter: ({}, sums) for parameter, sums in stored[place].items()}
        else:
            sums_by_parameter = dict(
                _by_replicate(stored[place], row["replicates"], truth, run.spec)
            )
        order = [None, *named_in(truth), *sorted(filter(None, sums_by_parameter))]
        parameters = [name for name in dict.fromkeys(order) if name in sums_by_parameter]
        for parameter in parameters or [None]:
            fields, sums = sums_by_parameter.get(parameter, ({}, {}))
            all_outcomes.append(
                Outcome(place, parameter, truth_of(parameter, truth), finished, fields, sums)
            )
    return all_outcomes


def _read_replicates(run: Run) -> dict[Place, dict[Any, Any]]:
    """Give each metric's replicates and values."""
    lists = run.sql(
        f"""
        select {place_sql(run)}, metric, list(replicate) as replicate, list(value) as value
        from metrics group by all order by metric
        """
    )
    by_place: dict[Place, dict[Any, Any]] = defaultdict(dict)
    for index, row in enumerate(lists.select([*place_names(run), "metric"]).to_pylist()):
        *place, metric = row.values()
        by_place[tuple(place)][metric] = [
            np.asarray(lists[name][index].values) for name in ("replicate", "value")
        ]
    # A metric that never had a number is counted as failed, and must not vanish.
    lacking = run.sql(
        f"""
        select distinct {place_sql(run)}, metric
        from plan join (select unit, unnest(lacking) as metric from _records) using (unit)
        order by metric
        """
    )
    for row in lacking.to_pylist():
        *place, metric = row.values()
        by_place[tuple(place)].setdefault(metric, ([], []))
    return by_place


def _by_replicate(
    stored: Mapping[str, Any], planned: int, truth: Truth, spec: SimulationSpec
) -> Iterator[tuple[Parameter, tuple[dict[str, Values], dict[str, Moments]]]]:
    metrics = {name: np.full(planned, np.nan) for name in stored}
    for name, (replicates, values) in stored.items():
        metrics[name][replicates] = values
    for parameter, fields in by_parameter(metrics, named_in(truth)).items():
        whole = dict(fields)
        for end, infinite in OPEN_ENDS.items() if UNBOUNDED in fields else ():
            values = fields.get(end, np.nan)
            whole[end] = np.where(np.isnan(values) & (fields[UNBOUNDED] == 1), infinite, values)
        sums = quantities(whole, truth_of(parameter, truth), spec.significance, of_replicates)
        yield parameter, (fields, sums)


def _read_calls(run: Run) -> dict[Place, dict[Any, Any]]:
    """Give each parameter's quantities. SQL would take ten times their memory to gather them."""
    places_of: dict[str, list[Place]] = defaultdict(list)
    for row in run.sql(f"select {place_sql(run)}, list(unit) from plan group by all").to_pylist():
        *levels, units = row.values()
        place = tuple(levels)
        for unit in units:
            places_of[unit].append(place)
    packed: dict[tuple[Place, Parameter, str], bytearray] = defaultdict(bytearray)
    for file in run.views.outputs(places_of, ["quantities"]):
        for batch in file.to_batches(_UNITS_AT_ONCE):
            for row in batch.to_pylist():
                for place, quantity in product(places_of[row["unit"]], row["quantities"]):
                    packed[place, quantity["parameter"], quantity["name"]] += quantity["moments"]
    by_place: dict[Place, dict[Any, Any]] = defaultdict(lambda: defaultdict(dict))
    while packed:
        (place, parameter, name), content = packed.popitem()
        by_place[place][parameter][name] = Moments.unpacked(content)
    return by_place
