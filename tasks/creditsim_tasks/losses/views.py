"""The views of a `losses` block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim.spec import Spec
from creditsim.tables import rows_where, typed_table
from creditsim.task import PERIOD, PLAIN_FIT, RunReader, View
from creditsim.wording import MONEY
from creditsim_tasks.fitting.measured import Columns, as_view, metric_rows
from creditsim_tasks.losses.one_unit import DRIVERS, FIGURES, PortfolioLosses, figures_of
from creditsim_tasks.losses.spec import BY_LEVEL, Losses, loss_metric
from creditsim_tasks.losses.whole_book import LoanPds, PlacedPredictions, completed
from creditsim_tasks.portfolio.losses import Book

Row = dict[str, Any]

_CLOSING_FIGURES = ("expected_loss", "realised_loss", "VaR", "ES", "concentration")
"""SQL finds a column whatever its case."""
CLOSING_FORMS = {"loans": ",", **dict.fromkeys(_CLOSING_FIGURES, MONEY)}


class LossViews:
    def __init__(
        self,
        run: RunReader[Spec],
        losses: PortfolioLosses,
        place: Columns,
        judged: pa.Table | None,
        predictions: Callable[[Any], Iterable[PlacedPredictions]],
    ) -> None:
        """`place` has the columns that say where a unit stands in the plan.

        `judged` has the rows of the view `loans` that make up the whole book, which synthetic
        portfolios lack. `predictions` reads the run's PDs for those loans.
        """
        self._run = run
        self._losses = losses
        self._settings = losses.settings
        self._place = dict(place)
        self._judged = judged
        self._predictions = predictions

    def book_losses(self) -> pa.Table:
        place = {name: kind for name, kind in self._place.items() if name != "replicate"}
        figures = dict.fromkeys((*FIGURES, "tested_share"), float)
        return typed_table(self._of_the_book(), place | figures | {"loans": int})

    def _of_the_book(self) -> Iterator[Row]:
        if self._judged is None:
            return
        if PERIOD in self._place:
            # Each period is a book of its own, and its plain fit tests all of it.
            plain = rows_where(self._run.views.measured("losses").table(), replicate=PLAIN_FIT)
            for row in plain.to_pylist():
                yield row | {"loans": int(row["loans"]), "tested_share": 1.0}
            return
        loan_pds = LoanPds(len(self._run.table("loans")))
        for place, unit in self._predictions(self._run):
            loan_pds.add({name: place[name] for name in self._place}, unit.loans, unit.pd)
        loans = self._judged["loan"].to_numpy()
        exposure, lgd = self._losses.amounts_of(loans)
        realised = float((exposure * lgd) @ self._judged["defaulted"].to_numpy())
        for place, mean_pd in loan_pds.means():
            pd = completed(mean_pd[loans], exposure)
            book = Book.gaussian(pd, exposure, lgd, self._settings.asset_correlation)
            size = {"loans": len(loans), "tested_share": np.mean(~np.isnan(mean_pd[loans]))}
            for alpha in self._settings.alpha:
                yield place | size | figures_of(book, alpha, exposure, realised)

    def losses(self) -> pa.Table:
        columns = self._place | dict.fromkeys(self._losses.columns, float)
        return as_view(self._run.views.measured("losses").table(), columns)

    def drivers(self) -> pa.Table:
        table = self._run.views.measured("loss_drivers").table()
        loans = table["loan"].cast(pa.int64())
        book = self._run.views.stored("loans")
        named = pa.table({"data_row": pc.add(loans, 1)}) if book is None else book.take(loans)
        ids = named["id"].to_pylist() if "id" in named.column_names else [None] * len(table)
        texts = pa.array([None if one is None else str(one) for one in ids], pa.string())
        table = table.append_column("data_row", named["data_row"]).append_column("id", texts)
        identity = {"rank": int, "data_row": int, "id": str}
        return as_view(table, self._place | identity | dict.fromkeys(DRIVERS, float))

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


def views_of(views: Callable[[Any], LossViews]) -> dict[str, View]:
    return {
        "book_losses": lambda run: views(run).book_losses(),
        "losses": lambda run: views(run).losses(),
        "loss_drivers": lambda run: views(run).drivers(),
        "loss_tails": lambda run: views(run).tails(),
    }


def closing_table(
    settings: Losses, cell: str, *, has_book: bool, has_periods: bool = False
) -> dict[str, str]:
    """`cell` is SQL that orders the cells, with the one to show first."""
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
