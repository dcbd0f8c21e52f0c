"""The views of a `losses` block, its rows of the view `metrics`, and its table after a run.

`losses`, `loss_drivers` and `loss_tails` are about single units' test loans, and come straight from
the measures of `one_unit.py`. `book_losses`, `es_by_loan` and `es_by_segment` are about the whole
book, and have no replicates. ES is the expected shortfall.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim.spec import Spec
from creditsim.tables import rows_where
from creditsim.task import PERIOD, RunReader, View
from creditsim.wording import MONEY
from creditsim_tasks.fitting.measured import Columns, as_view, metric_rows
from creditsim_tasks.losses.held_loans import DRIVERS, FIGURES, SUMS, Segment
from creditsim_tasks.losses.one_unit import ES_BY_LOAN, ES_BY_SEGMENT, LOSSES, PortfolioLosses
from creditsim_tasks.losses.spec import BY_LEVEL, Losses, loss_metric
from creditsim_tasks.losses.whole_book import WholeBook

Row = dict[str, Any]

_CLOSING_FIGURES = ("expected_loss", "realised_loss", "VaR", "ES", "concentration")
"""These serve as headings and as column names, since SQL finds a column whatever its case."""
CLOSING_FORMS = {"loans": ",", **dict.fromkeys(_CLOSING_FIGURES, MONEY)}


class LossViews:
    def __init__(
        self,
        run: RunReader[Spec],
        losses: PortfolioLosses,
        place: Columns,
        judged: pa.Table | None,
        is_given: Callable[[Row], bool],
        segments: Sequence[Segment] = (),
    ) -> None:
        """Set up the views. `place` has the columns that say where a unit stands in the plan.

        `WholeBook` describes the arguments after it.
        """
        self._run = run
        self._losses = losses
        self._settings = losses.settings
        self._place = dict(place)
        self._book_place = {name: kind for name, kind in place.items() if name != "replicate"}
        self._book = WholeBook(run, losses, self._book_place, judged, is_given, segments)

    def book_losses(self) -> pa.Table:
        columns = dict.fromkeys((*FIGURES, "tested_share"), float) | {"loans": int}
        return as_view(self._book.table(LOSSES), self._book_place | columns)

    def es_by_loan(self) -> pa.Table:
        identity = {"alpha": float, "rank": int, "data_row": int, "id": str, "loans": int}
        figures = {"pd": float, "has_own_pd": bool, **dict.fromkeys(SUMS, float)}
        table = self._with_names(self._book.table(ES_BY_LOAN))
        return as_view(table, self._book_place | identity | figures)

    def es_by_segment(self) -> pa.Table:
        table = self._book.table(ES_BY_SEGMENT)
        segments = self._book.segments
        segment, level = (table[name].to_numpy().astype(np.intp) for name in ("segment", "level"))
        levels = [segments[i].levels[j] for i, j in zip(segment, level, strict=True)]
        table = table.drop_columns(["segment", "level"])
        table = table.append_column("segment", pa.array([segments[i].name for i in segment]))
        table = table.append_column("level", pa.array(levels))
        identity = {"alpha": float, "segment": str, "level": str, "loans": int}
        return as_view(table, self._book_place | identity | dict.fromkeys(SUMS, float))

    def losses(self) -> pa.Table:
        columns = self._place | dict.fromkeys(self._losses.columns, float)
        return as_view(self._run.views.measured(LOSSES).table(), columns)

    def drivers(self) -> pa.Table:
        table = self._with_names(self._run.views.measured("loss_drivers").table())
        identity = {"rank": int, "data_row": int, "id": str}
        return as_view(table, self._place | identity | dict.fromkeys(DRIVERS, float))

    def _with_names(self, table: pa.Table) -> pa.Table:
        """Add the `data_row` and the `id` of each row's `loan`."""
        loans = table["loan"].cast(pa.int64())
        book = self._run.views.stored("loans")
        named = pa.table({"data_row": pc.add(loans, 1)}) if book is None else book.take(loans)
        ids = named["id"] if "id" in named.column_names else pa.nulls(len(table))
        return table.append_column("data_row", named["data_row"]).append_column("id", ids)

    def tails(self) -> pa.Table:
        columns = self._place | {"loss": float, "chance": float}
        return as_view(self._run.views.measured("loss_tails").table(), columns)

    def metrics(self) -> Iterator[pa.Table]:
        losses = self._run.table("losses")
        for position, alpha in enumerate(self._settings.alpha):
            columns = {loss_metric(kind, alpha): kind for kind in BY_LEVEL}
            if position == 0:
                columns |= {name: name for name in ("expected_loss", "realised_loss")}
            yield metric_rows(rows_where(losses, alpha=alpha), self._place, columns)


def views_of(views: Callable[[Any], LossViews], *, has_segments: bool = False) -> dict[str, View]:
    """Give the views by name. They share one `LossViews`, so the whole book is computed once."""
    methods = {
        "book_losses": LossViews.book_losses,
        ES_BY_LOAN: LossViews.es_by_loan,
        **({ES_BY_SEGMENT: LossViews.es_by_segment} if has_segments else {}),
        LOSSES: LossViews.losses,
        "loss_drivers": LossViews.drivers,
        "loss_tails": LossViews.tails,
    }

    def view_of(method: Callable[[LossViews], pa.Table]) -> View:
        return lambda run: method(run.views.once(views))

    return {name: view_of(method) for name, method in methods.items()}


def closing_table(
    settings: Losses, cell: str, *, has_book: bool, has_periods: bool = False
) -> dict[str, str]:
    """Give the title and the query of the table of losses that is printed after a run.

    `cell` is SQL that orders the cells, with the one to show first.
    """
    alpha = max(settings.alpha)
    what = "Loss on the whole book" if has_book else "Mean loss on a portfolio"
    if has_periods:
        what, cell = "Loss on the last period's book", f"{cell}, {PERIOD} desc"
    title = (
        f"{what}, with VaR and ES "
        f"at {alpha:g} under one Gaussian factor. A lower VaR does not mean a better model."
    )
    if has_book:
        shown = ", ".join(f"{name} as {name}" for name in _CLOSING_FIGURES)
        query = f"""
            select model, loans, {shown} from book_losses where alpha = {alpha!r}
            qualify 1 = dense_rank() over (order by {cell}) order by model
        """
    else:
        means = (f"avg({name} order by replicate) as {name}" for name in _CLOSING_FIGURES)
        query = f"""
            select model, {", ".join(means)} from (
                from losses where alpha = {alpha!r}
                qualify 1 = dense_rank() over (order by {cell})
            ) group by model order by model
        """
    return {title: query}
