"""How the chapters of every task's report build their tables and write their numbers.

A table is made from rows, which are usually those of a view, and from a `Column` for each thing
that it shows of them. An entry that is `None` is printed as a dash.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from creditsim.report import Table
from creditsim.statistics import SIGNIFICANCE, holm
from creditsim.wording import interval, p_value

RATE = "z.2%"
"""The format of a PD, a default rate or K: a percentage with two decimals, and no minus zero."""


class Column(NamedTuple):
    """A column of a table, such as `Column("Loans", "loans", ",")`."""

    title: str
    value: str | Callable[[Any], Any]
    """The key of the value in a row, or a function that takes the row."""
    form: str | Callable[[Any], object] = ""
    """A format specification, or a function that writes the value. With neither, a float gets
    four decimals."""

    def entry(self, row: Any) -> object:
        value = self.value(row) if callable(self.value) else row[self.value]
        if callable(self.form):
            return self.form(value)
        return written(value, self.form) if self.form else value


def interval_column(title: str, prefix: str, form: str) -> Column:
    """Make the column of the interval whose ends have the keys `{prefix}low` and `{prefix}high`."""
    return Column(title, lambda row: interval(row[f"{prefix}low"], row[f"{prefix}high"], form))


PD_TESTS = (Column("Jeffreys", "jeffreys_p", p_value), Column("One factor", "vasicek_p", p_value))
"""The tests of whether a PD is too low, with independent defaults and with correlated ones."""
LONG_RUN_COLUMNS = (
    Column("Long-run rate", "default_rate", RATE),
    interval_column("95% interval", "", ".2%"),
    Column("Test", "multi_year_p", p_value),
)


def table_of(caption: str, rows: Iterable[Any], *columns: Column, labels: int = 1) -> Table:
    """Make a table. Its first `labels` columns say what a row is about."""
    entries = [[column.entry(row) for column in columns] for row in rows]
    return Table(caption, [column.title for column in columns], entries, labels)


def model_table(caption: str, models: Iterable[str], *columns: Column, labels: int = 1) -> Table:
    """Make a table with a row for each model. The columns' functions take the model's label."""
    return table_of(caption, models, Column("Model", str), *columns, labels=labels)


def written(value: float | None, form: str) -> str | None:
    """Format a number, or give `None` if it is `None` or NaN."""
    return None if value is None or math.isnan(value) else format(value, form)


def with_interval(
    value: float | None, low: float | None, high: float | None, form: str, ends_form: str = ""
) -> str | None:
    """Write "0.790 (0.771 to 0.809)", or the value alone if it has no interval."""
    text = written(value, form)
    ends = interval(low, high, ends_form or form)
    return f"{text} ({ends})" if text and ends else text


def rejected(rows: Sequence[Mapping[str, Any]], test: str) -> list[Mapping[str, Any]]:
    """Give the rows whose p-value, under the key `test`, is significant after Holm's adjustment."""
    adjusted = holm(np.array([row[test] for row in rows], dtype=np.float64))
    return [row for row, p in zip(rows, adjusted, strict=True) if p < SIGNIFICANCE]
