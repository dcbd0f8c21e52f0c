"""The view `performance`: each measure of each method, parameter and cell."""

import pyarrow as pa

from creditsim.simulation.measures import measures
from creditsim.simulation.stored import Run, outcomes, parameter_column, place_sql

COLUMNS = {
    "measure": pa.string(),
    "value": pa.float64(),
    "mc_error": pa.float64(),
    "replicates": pa.int64(),
    "failed": pa.int64(),
    "truth": pa.float64(),
}


def performance(run: Run) -> pa.Table:
    rows = []
    for outcome in run.views.once(outcomes):
        results: list[tuple[str | None, float | None, float | None, int]] = [
            (name, *measure.measured()[:3]) for name, measure in measures(outcome.quantities)
        ]
        # A method that always fails must not vanish from the table.
        if outcome.finished and not results:
            results = [(None, None, None, 0)]
        for *measured, replicates in results:
            counts = replicates, outcome.finished - replicates
            rows.append((*outcome.place, outcome.parameter, *measured, *counts, outcome.truth))
    places = run.sql(f"select {place_sql(run)} from plan limit 0").schema
    types = {field.name: field.type for field in places}
    types |= {parameter_column(run): pa.string(), **COLUMNS}
    return pa.table(
        {
            name: pa.array([row[column] for row in rows], kind, from_pandas=True)
            for column, (name, kind) in enumerate(types.items())
        }
    )
