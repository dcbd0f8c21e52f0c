"""The report's tables of the loans and segments that add most to expected shortfall (ES).

A loan's `contribution` is its mean loss in the outcomes that make up ES, so the loans' parts add up
to ES. `form` is the format of an amount.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from creditsim.report import Table
from creditsim.wording import percent
from creditsim_tasks.reporting import RATE, Column, table_of

Row = Mapping[str, Any]

_LOANS_SHOWN = 10
_LEVELS_SHOWN = 10
_SUMS = ("loans", "exposure", "contribution", "share_of_es")


def by_loan(view: pa.Table, whose: str, form: str) -> Table:
    """Make the table of the loans that add most to a book's ES.

    `view` has one book's rows of `es_by_loan`, and `whose` names that book and its model.
    """
    rows = view.to_pylist()
    shown = [row for row in rows[:_LOANS_SHOWN] if row["rank"]]
    others = rows[len(shown) :]
    total = _total(others)
    rest = [{"id": f"The other {total['loans']:,}", "pd": None, **total}] if others else []
    borrowed = ""
    if not all(row["has_own_pd"] for row in shown):
        borrowed = " * No replicate tested this loan, so it has another loan's PD."
    return table_of(
        f"The loans that add most to the ES of {whose}. A loan's part is its mean loss in the "
        f"outcomes that make up ES. The view es_by_loan has every model's.{borrowed}",
        [*shown, *rest],
        *_loan_columns(form),
    )


def by_segment(view: pa.Table, whose: str, form: str) -> Table:
    """Make the table of ES by segment, from one book's rows of `es_by_segment`."""
    rows = view.sort_by([("contribution", "descending")]).to_pylist()
    lines = []
    for segment in view["segment"].unique().to_pylist():
        levels = [row for row in rows if row["segment"] == segment]
        exposure = _total(levels)["exposure"] or float("nan")
        if len(others := levels[_LEVELS_SHOWN:]) > 1:
            rest = {"level": f"The other {len(others)}", **_total(others)}
            levels = [*levels[:_LEVELS_SHOWN], rest]
        for row in levels:
            title = segment if row is levels[0] else ""
            lines.append(row | {"segment": title, "share": row["exposure"] / exposure})
    return table_of(
        f"The ES of {whose}, by segment. The view es_by_segment has every model's.",
        lines,
        Column("Segment", "segment"),
        Column("Level", "level"),
        Column("Loans", "loans", ","),
        Column("Share of exposure", "share", percent),
        Column("Part of ES", "contribution", form),
        Column("Share of ES", "share_of_es", percent),
        labels=2,
    )


def by_test_loan(view: pa.Table, model: str, form: str) -> Table:
    """Make the table of loans from one unit's `loss_drivers`, where there is no whole book."""
    return table_of(
        f"The loans that add most to ES in that portfolio under {model}. The view loss_drivers "
        "has every model's.",
        view.slice(0, _LOANS_SHOWN).to_pylist(),
        *_loan_columns(form),
    )


def _loan_columns(form: str) -> list[Column]:
    def pd(row: Row) -> str | None:
        mark = "" if row.get("has_own_pd", True) else "*"
        return None if row["pd"] is None else f"{row['pd']:{RATE}}{mark}"

    return [
        Column("Loan", lambda row: row["id"] or f"row {row['data_row']:,}"),
        Column("PD", pd),
        Column("Exposure", "exposure", form),
        Column("Part of ES", "contribution", form),
        Column("Share", "share_of_es", RATE),
    ]


def _total(rows: Sequence[Row]) -> dict[str, Any]:
    return {name: sum(row[name] or 0 for row in rows) for name in _SUMS}
