"""The tables that `run`, `summary` and `compare` print for people, in words and sensible digits.

Their input has a row for each cell, metric and model, or pair of models. They are cut into a table
for each cell and metric, with the title and the format that the task declares for the metric.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, takewhile
from typing import Any

import pyarrow as pa

from creditsim.results.comparing import summarise
from creditsim.results.snapshot import Snapshot
from creditsim.statistics import SIGNIFICANCE
from creditsim.task.chapters import Table
from creditsim.task.metrics import Better, Metric
from creditsim.wording import cell_text, p_value

Row = Mapping[str, Any]

_UNDECLARED = Metric(Better.NEITHER)
_LAST_DIGIT = 1e-4


def headline_metrics(run: Snapshot) -> list[str]:
    """Name the task's headline metrics that the run has a value of, and always the main one."""
    stored = run.views.once(_stored_metrics)
    named = run.task.headline_metrics(run.spec)
    return [metric for metric in named if metric in (run.task.main_metric, *stored)]


def main_metrics(run: Snapshot) -> list[str]:
    """Name the headline metrics, less those that are shown as a column of another's table."""
    declared = run.views.once(_declared)
    named = headline_metrics(run)
    beside = {other for name in named for other in declared.get(name, _UNDECLARED).beside.values()}
    return [metric for metric in named if metric not in beside] or [run.task.main_metric]


def summary_tables(run: Snapshot, summary: pa.Table, *, monte_carlo: bool = False) -> list[Table]:
    """Make a table for each cell and metric of what `summarise` gives."""
    if run.views.once(run.task.own_samples) is not None:
        return _tables_by_cell(summary, monte_carlo=monte_carlo)
    groups = list(_groups(run, summary))
    others = {other for _, metric, _ in groups for other in metric.beside.values()}
    means = _means(run, others)
    tables = []
    for caption, metric, rows in groups:
        columns = {
            "Model": [row["model"] for row in rows],
            "Replicates": [f"{row['replicates']:,}" for row in rows],
            "Mean": [cell_text(row["mean"], metric.form) for row in rows],
            "95% interval": [_range(row, "corrected_", metric.form) for row in rows],
        }
        if monte_carlo:
            columns["Monte Carlo error"] = [cell_text(row["mc_error"], metric.form) for row in rows]
            columns["Its 95% interval"] = [_range(row, "mc_", metric.form) for row in rows]
        for title, other in metric.beside.items():
            other_means = (means.get((*_cell_of(row), row["model"], other)) for row in rows)
            columns[title.capitalize()] = [cell_text(mean, metric.form) for mean in other_means]
        tables.append(Table(caption, list(columns), list(zip(*columns.values(), strict=True))))
    return tables


def _tables_by_cell(summary: pa.Table, *, monte_carlo: bool) -> list[Table]:
    """Put a cell's metrics into one table, since bias is read beside coverage."""
    header = ["Metric", "Model", "Replicates", "Value", "95% interval"]

    def cells(row: Row) -> list[str | None]:
        error = [cell_text(row["mc_error"])] if monte_carlo else []
        value, interval = cell_text(row["mean"]), _range(row, "corrected_", "")
        return [row["metric"], row["model"], f"{row['replicates']:,}", value, interval, *error]

    return [
        Table(
            _described(cell),
            [*header, "Monte Carlo error"] if monte_carlo else header,
            list(map(cells, rows)),
            labels=2,
        )
        for cell, rows in groupby(summary.to_pylist(), _cell_of)
    ]


def comparison_tables(run: Snapshot, comparison: pa.Table) -> list[Table]:
    """Make a table for each cell of what `compare_models` gives."""
    header = ["Model", "Against", "Verdict", "Replicates", "Difference", "95% interval", "p"]
    return [
        Table(
            caption,
            [*header, "Holm's p"],
            [
                [
                    *(row["model_a"], row["model_b"], _verdict(row, metric.better)),
                    f"{row['replicates']:,}",
                    cell_text(row["difference"], metric.form),
                    _range(row, "", metric.form),
                    *(p_value(row[name]) for name in ("p_value", "p_holm")),
                ]
                for row in rows
            ],
            labels=3,
        )
        for caption, metric, rows in _groups(run, comparison)
    ]


def closing_table(run: Snapshot, caption: str, table: pa.Table) -> Table:
    """Format the answer to a task's `headline_sql`, or to one of its `closing_tables`."""
    forms = run.task.column_forms
    if len(table) and run.views.once(run.task.own_samples) is not None:
        # Such as the parameter, in a simulation that names none.
        texts = (field.name for field in table.schema if pa.types.is_string(field.type))
        table = table.drop_columns([name for name in texts if table[name].null_count == len(table)])
    is_text = [pa.types.is_string(kind) for kind in table.schema.types]
    leading_text_columns = [*is_text, False].index(False)
    return Table(
        caption,
        [name.replace("_", " ") for name in table.column_names],
        [
            [cell_text(value, forms.get(name, "")) for name, value in row.items()]
            for row in table.to_pylist()
        ],
        labels=leading_text_columns,
    )


def remarks_on(run: Snapshot, table: pa.Table) -> list[str]:
    """Give the task's remarks on the metrics of a summary or a comparison."""
    declared = run.views.once(_declared)
    metrics = table["metric"].unique().to_pylist() if len(table) else []
    remarks = (declared.get(metric, _UNDECLARED).remark for metric in metrics)
    return list(dict.fromkeys(filter(None, remarks)))


def _declared(run: Snapshot) -> Mapping[str, Metric]:
    return run.task.declared_metrics(run.spec)


def _stored_metrics(run: Snapshot) -> list[str]:
    if (samples := run.views.once(run.task.own_samples)) is not None:
        return [sample.metric for sample in samples]
    return list(run.sql("select distinct metric from metrics")["metric"].to_pylist())


def _cell_of(row: Row) -> tuple[tuple[str, object], ...]:
    """Give the names and levels of a row's cell, which stand before its metric."""
    return tuple(takewhile(lambda column: column[0] != "metric", row.items()))


def _described(cell: Iterable[tuple[str, object]]) -> str:
    return ", ".join(f"{name}: {level}" for name, level in cell if level is not None)


def _groups(run: Snapshot, table: pa.Table) -> Iterator[tuple[str, Metric, Sequence[Row]]]:
    """Give each cell and metric's caption, what is declared of the metric, and the rows."""
    declared = run.views.once(_declared)
    for (name, cell), group in groupby(table.to_pylist(), lambda r: (r["metric"], _cell_of(r))):
        rows = list(group)
        metric = declared.get(name, _UNDECLARED)
        place = _described([*cell, ("resampling", rows[0]["resampling"])])
        yield f"{metric.title or name} ({place})", metric, rows


def _means(run: Snapshot, metrics: Iterable[str]) -> dict[tuple[object, ...], float | None]:
    if not metrics:
        return {}
    stored = run.views.once(_stored_metrics)
    known = [metric for metric in metrics if metric in stored]
    rows = summarise(run.samples(known)).to_pylist() if known else []
    return {(*_cell_of(row), row["model"], row["metric"]): row["mean"] for row in rows}


def _range(row: Row, prefix: str, form: str) -> str | None:
    ends = [row[f"{prefix}low"], row[f"{prefix}high"]]
    if None in ends:
        return None
    # An end that just reaches zero gets the digits of the other.
    if not form and min(map(abs, ends)) < _LAST_DIGIT <= max(map(abs, ends)) < 1:
        form = "z.4f"
    return " to ".join(cell_text(end, form) for end in ends)


def _verdict(row: Row, better: Better) -> str:
    if row["p_holm"] is None or row["p_holm"] >= SIGNIFICANCE:
        return "cannot tell"
    is_higher = row["difference"] > 0
    if better in (Better.HIGHER, Better.LOWER):
        return "better" if is_higher == (better is Better.HIGHER) else "worse"
    return "higher" if is_higher else "lower"
