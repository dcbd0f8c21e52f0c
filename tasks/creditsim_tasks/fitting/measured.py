"""From the units' measures to the tables of views.

A *place* is a row of the plan: a unit with its cell, model, replicate and any period. A *series* is
the places of one model in one cell. They lie together, so a slice of rows gives each series.

An argument `place: Columns` is a schema: the names and types of the columns that identify a place.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from creditsim.spec import Spec
from creditsim.tables import typed_table
from creditsim.task import PERIOD, Measured, RunReader
from creditsim_tasks.arrays import Flags

Row = dict[str, Any]
"""A row of a view has its values by column."""
Columns = Mapping[str, type]


def scored_places(run: RunReader[Spec], place: Columns) -> pa.Table:
    """Give the plan's units that predict, series by series, and number those in `series`."""
    series = ", ".join(f'"{name}"' for name in series_columns(place))
    return run.sql(
        f"""
        select *, dense_rank() over (order by {series}) as series from plan
        where replicate is not null order by series, replicate{f", {PERIOD}" * (PERIOD in place)}
        """
    ).combine_chunks()


def series_columns(place: Columns) -> dict[str, type]:
    return {name: kind for name, kind in place.items() if name not in ("replicate", PERIOD)}


def each_series(places: pa.Table) -> Iterator[tuple[Row, slice]]:
    """Give each series' first place, and its rows."""
    starts = np.flatnonzero(np.diff(places["series"].to_numpy(), prepend=-1))
    stretches = pairwise([*starts.tolist(), len(places)])
    return zip(places.take(starts).to_pylist(), (slice(*ends) for ends in stretches), strict=True)


def by_series(places: pa.Table, value_of: Callable[[Row], Any]) -> NDArray[Any]:
    """Give each place a value that is the same throughout its series."""
    series = list(each_series(places))
    lengths = [rows.stop - rows.start for _, rows in series]
    return np.repeat([value_of(first) for first, _ in series], lengths)


def in_studies(places: pa.Table, studies: Iterable[str]) -> Flags:
    return np.asarray(pc.is_in(places["study"], pa.array(list(studies))))


def as_view(table: pa.Table, columns: Columns) -> pa.Table:
    """Give these columns with these types, sorted as `typed_table` sorts them."""
    typed = table.select(list(columns)).cast(typed_table([], columns).schema)
    return typed.sort_by([(name, "ascending") for name in columns])


def metric_rows(table: pa.Table, place: Columns, columns: Mapping[str, str]) -> pa.Table:
    """Give rows for the view `metrics`. `columns` names the column that holds each metric."""
    schema = typed_table([], {**place, "metric": str, "value": float}).schema
    of_place = table.select(list(place)).columns
    parts = (
        pa.table([*of_place, pa.repeat(metric, len(table)), table[column]], schema.names)
        for metric, column in columns.items()
    )
    return pa.concat_tables([schema.empty_table(), *(part.cast(schema) for part in parts)])


def measured_metrics(measured: Measured, place: Columns) -> pa.Table:
    """Give rows for the view `metrics`, from a measure that has a column for each metric."""
    return metric_rows(measured.table(), place, {name: name for name in measured.columns})


def mean_effects(measures: Iterable[Measured], place: Columns) -> pa.Table:
    """Give the view `rate_effects`: each metric's shift, averaged over the units of a series.

    Each measure has a column for each metric, which holds a unit's shift. NaNs are left out.
    """
    rows = []
    for measured in measures:
        effects = measured.stacked(len(measured.columns))
        for first, units in each_series(measured.places):
            by_metric = dict(zip(measured.columns, effects[units].T, strict=True))
            for metric, values in by_metric.items():
                if len(known := values[~np.isnan(values)]):
                    rows.append({**first, "metric": metric, "effect": known.mean()})
    return typed_table(rows, {**series_columns(place), "metric": str, "effect": float})
