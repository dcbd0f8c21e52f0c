"""The report's tables of the loans and segments that add most to ES."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from creditsim.report import Table
from creditsim.wording import percent

Row = Mapping[str, Any]

_LOANS_SHOWN = 10
_LEVELS_SHOWN = 10
_SUMS = ("loans", "exposure", "contribution", "share_of_es")


def of_the_book_by_loan(view: pa.Table, whose: str, form: str) -> Table:
    """Make the table of the loans that add most to a book's ES.

    `view` has one book's rows of `es_by_loan`, and `whose` names that book and its model.
    """
    rows = view.to_pylist()
    shown = [row for row in rows[:_LOANS_SHOWN] if row["rank"]]
    lines = [_loan_line(row, form) for row in shown]
    if others := rows[len(shown) :]:
        rest = _total(others)
        lines.append([f"The other {rest['loans']:,}", None, *_amounts(rest, form)])
    borrowed = (
        ""
        if all(row["has_own_pd"] for row in shown)
        else " * No replicate tested this loan, so it has another loan's PD."
    )
    return Table(
        f"The loans that add most to the ES of {whose}. A loan's part is its mean loss in the "
        f"outcomes that make up ES. The view es_by_loan has every model's.{borrowed}",
        ["Loan", "PD", "Exposure", "Part of ES", "Share"],
        lines,
    )


def of_the_book_by_segment(view: pa.Table, whose: str, form: str) -> Table:
    """Make the table of ES by segment, from one book's rows of `es_by_segment`."""
    rows = view.sort_by([("contribution", "descending")]).to_pylist()
    lines = []
    for segment in view["segment"].unique().to_pylist():
        levels = [row for row in rows if row["segment"] == segment]
        exposure = _total(levels)["exposure"] or float("nan")
        if len(others := levels[_LEVELS_SHOWN:]) > 1:
            rest = {"level": f"The other {len(others)}", **_total(others)}
            levels = [*levels[:_LEVELS_SHOWN], rest]
        lines += [
            [
                segment if row is levels[0] else "",
                row["level"],
                f"{row['loans']:,}",
                percent(row["exposure"] / exposure),
                f"{row['contribution']:{form}}",
                percent(row["share_of_es"]),
            ]
            for row in levels
        ]
    return Table(
        f"The ES of {whose}, by segment. The view es_by_segment has every model's.",
        ["Segment", "Level", "Loans", "Share of exposure", "Part of ES", "Share of ES"],
        lines,
        labels=2,
    )


def of_a_sample(view: pa.Table, model: str, form: str) -> Table:
    """Make the table of loans from one unit's `loss_drivers`, where there is no whole book."""
    return Table(
        f"The loans that add most to ES in that portfolio under {model}. The view loss_drivers "
        "has every model's.",
        ["Loan", "PD", "Exposure", "Part of ES", "Share"],
        [_loan_line(row, form) for row in view.slice(0, _LOANS_SHOWN).to_pylist()],
    )


def _loan_line(row: Row, form: str) -> list[str | None]:
    mark = "" if row.get("has_own_pd", True) else "*"
    name = row["id"] or f"row {row['data_row']:,}"
    return [name, f"{percent(row['pd'], 2)}{mark}", *_amounts(row, form)]


def _amounts(row: Row, form: str) -> list[str | None]:
    money = (f"{row[name]:{form}}" for name in ("exposure", "contribution"))
    return [*money, percent(row["share_of_es"], 2)]


def _total(rows: Sequence[Row]) -> dict[str, Any]:
    return {name: sum(row[name] or 0 for row in rows) for name in _SUMS}
