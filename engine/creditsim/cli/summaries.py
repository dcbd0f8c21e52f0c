"""Printing the table of `summary`, with what its metrics declare."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from creditsim.cli.output import Format, print_table

if TYPE_CHECKING:
    import pyarrow as pa

    from creditsim.api import Run

_EXPLANATIONS = {
    "mc_error": "mc_*: Monte Carlo error and 95% interval; they shrink to nothing with more "
    "replicates.",
    "corrected_low": "corrected_*: 95% interval that allows for the data being one sample; quote "
    "this one.",
}


def heading(results: Run) -> list[str]:
    return ["study", *results.manifest.factors, "resampling", "metric"]


def print_summary(results: Run, table: pa.Table, form: Format) -> None:
    if form is Format.TABLE and len(metrics := _metrics_in(table)) == 1:
        table = _with_others_beside(results, table, metrics[0])
    print_table(table, form, heading=heading(results), hidden=["sd"])


def remarks_on_columns(table: pa.Table) -> list[str]:
    """Of those that hold a value."""
    return [text for name, text in _EXPLANATIONS.items() if len(table) and table[name].drop_null()]


def remarks(results: Run, table: pa.Table) -> list[str]:
    declared = results.task.declared_metrics(results.spec)
    found = (declared[metric].remark for metric in _metrics_in(table) if metric in declared)
    return list(dict.fromkeys(filter(None, found)))


def shown_beside(results: Run, metric: str) -> Mapping[str, str]:
    declared = results.task.declared_metrics(results.spec)
    return declared[metric].beside if metric in declared else {}


def _with_others_beside(results: Run, table: pa.Table, metric: str) -> pa.Table:
    place = ["study", *results.manifest.factors, "model"]
    for title, other in shown_beside(results, metric).items():
        rows = results.summary(other).to_pylist()
        means = {tuple(row[name] for name in place): row["mean"] for row in rows}
        column = [means.get(tuple(row.values())) for row in table.select(place).to_pylist()]
        table = table.append_column(title, [column])
    return table


def _metrics_in(table: pa.Table) -> list[str]:
    return list(table["metric"].unique().to_pylist()) if len(table) else []
