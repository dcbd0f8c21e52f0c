"""The views of the `capital` block and its rows of `metrics`, put together from its measures."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.tables import rows_where
from creditsim.task import View
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.measured import as_view, each_series, metric_rows
from creditsim_tasks.pd_models.blocks.capital.metrics import (
    CLAIMED_SAVINGS,
    OF_THE_SCALE,
    POOLED,
    capital_metric,
)
from creditsim_tasks.pd_models.blocks.capital.one_unit import columns_of_views
from creditsim_tasks.pd_models.blocks.capital.rating import GROUPS, capital_book
from creditsim_tasks.pd_models.blocks.capital.savings import Savings
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, fit_columns, view_table

SAVINGS = (*CLAIMED_SAVINGS, "saving_observed")


def _by_fit(view: str, run: PdRun) -> pa.Table:
    book = run.views.once(capital_book)
    table = run.views.measured(view).table()
    if (position := table.schema.get_field_index("asset_class")) >= 0:
        names = pa.array(book.settings.asset_class).take(table[position].cast(pa.int64()))
        table = table.set_column(position, "asset_class", names)
    return as_view(table, fit_columns(run) | columns_of_views(book)[view])


def _mean_curves(run: PdRun, measure: str, *shape: int) -> Iterator[tuple[dict[str, Any], Floats]]:
    measured = run.views.measured(measure)
    curves = measured.stacked(*shape)
    for first, rows in each_series(measured.places):
        yield first | {"replicates": rows.stop - rows.start}, curves[rows].mean(axis=0)


def _pd_groups(run: PdRun) -> pa.Table:
    rows = (
        series | {"pd_group": group, "mean_pd": mean_pd, "default_rate": rate}
        for series, curves in _mean_curves(run, "pd_groups", 2, GROUPS)
        for group, (rate, mean_pd) in enumerate(curves.T.tolist(), start=1)
    )
    values = {"mean_pd": float, "default_rate": float}
    return view_table(rows, pd_group=int, replicates=int, **values)


def _capital_curve(run: PdRun) -> pa.Table:
    classes = run.spec.section(Capital).asset_class
    rows = (
        series | {"asset_class": name, "pd_group": group, "saving": saving, "saving_observed": seen}
        for series, curves in _mean_curves(run, "capital_curve", 2, len(classes), GROUPS + 1)
        for name, curve in zip(classes, np.moveaxis(curves, 0, -1).tolist(), strict=True)
        for group, (saving, seen) in enumerate(curve)
    )
    savings = {"saving": float, "saving_observed": float}
    return view_table(rows, asset_class=str, pd_group=int, replicates=int, **savings)


def _savings(run: PdRun) -> pa.Table:
    savings = run.views.once(Savings)
    stored = run.sql("select distinct metric from metrics")["metric"].to_pylist()
    rows = []
    for name in run.spec.section(Capital).asset_class:
        metric = capital_metric(POOLED, name)
        for sample in run.samples([metric]) if metric in stored else ():
            for model in filter(run.spec.gives_pds, sample.values):
                saving = sample.estimate(model)
                low, high = saving.interval
                row = {**sample.cell, "model": model, "asset_class": name}
                row |= savings.details(CellKey.of(sample.cell), model, name)
                row |= {"saving": saving.value, "low": low, "high": high}
                scale = "given" if savings.scales[model].is_given else "common"
                rows.append(row | {"scale": scale, "replicates": sample.count(model)})
    values = dict.fromkeys(("saving", "low", "high", "k", "from_chance"), float)
    return view_table(rows, asset_class=str, **values, scale=str, replicates=int)


VIEWS: dict[str, View] = {
    "savings": _savings,
    **{view: partial(_by_fit, view) for view in ("capital", "grades", "calibration", "validation")},
    "pd_groups": _pd_groups,
    "capital_curve": _capital_curve,
}


def capital_metrics(run: PdRun) -> Iterator[pa.Table]:
    yield run.views.once(Savings).metric_table()
    capital = run.table("capital")
    for position, name in enumerate(run.spec.section(Capital).asset_class):
        columns = {capital_metric(column, name): column for column in ("k", *SAVINGS)}
        if position == 0:
            columns |= {f"scale_{column}": column for column in OF_THE_SCALE}
        yield metric_rows(rows_where(capital, asset_class=name), fit_columns(run), columns)
