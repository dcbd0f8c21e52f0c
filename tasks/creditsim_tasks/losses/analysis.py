"""The views of a `losses` block, in one pass over the stored PDs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.spec import Spec
from creditsim.tables import columns_where, typed_table
from creditsim.task import PERIOD, PLAIN_FIT, RunReader, View
from creditsim.wording import MONEY
from creditsim_tasks.losses.one_unit import Measure, Places, Portfolio, figures_of
from creditsim_tasks.losses.spec import AMOUNTS, BY_LEVEL, Losses, loss_metric
from creditsim_tasks.losses.whole_book import LoanPds, completed
from creditsim_tasks.portfolio.losses import Book

Row = dict[str, Any]

_FIGURES = (
    "exposure",
    "expected_loss",
    "realised_loss",
    "var",
    "es",
    "granular_var",
    "concentration",
)
_SHARED = ("shared_pd_var", "shared_pd_es")

_CLOSING_FIGURES = ("expected_loss", "realised_loss", "VaR", "ES", "concentration")
"""SQL finds a column whatever its case."""
CLOSING_FORMS = {"loans": ",", **dict.fromkeys(_CLOSING_FIGURES, MONEY)}


class Analysis:
    def __init__(
        self,
        run: RunReader[Spec],
        settings: Losses,
        portfolios: Iterable[Portfolio],
        place: Mapping[str, type],
        judged: pa.Table | None,
        *,
        with_shared_pd: bool = False,
    ) -> None:
        """`place` has the columns that say where a unit stands in the plan. `judged` has the rows
        of the view `loans` that make up the whole book; synthetic portfolios have none."""
        self._settings = settings
        self._judged = judged
        self._place = dict(place)
        self._with_shared_pd = with_shared_pd
        amounts = run.views.stored(AMOUNTS)
        columns = None if amounts is None else columns_where(amounts)
        self._measure = Measure(settings, columns, with_shared_pd)
        self._rows: list[Row] = []
        self._drivers: list[Row] = []
        self._tails: list[Row] = []
        self._book = run.views.stored("loans")
        self.effects: list[tuple[Mapping[str, Any], dict[str, float]]] = []
        """For each place: what that standard error does to each metric."""
        self._loan_pds = LoanPds(0 if self._book is None else len(self._book))
        for places, part in run.views.each("losses", self._measure, self._inputs(portfolios)):
            for where in places:
                self._add(where, part)

    def book_losses(self) -> pa.Table:
        place = {name: kind for name, kind in self._place.items() if name != "replicate"}
        figures = dict.fromkeys(("alpha", *_FIGURES, "tested_share"), float)
        return typed_table(self._of_the_book(), place | figures | {"loans": int})

    def _of_the_book(self) -> Iterator[Row]:
        if self._judged is None:
            return
        if PERIOD in self._place:
            # Each period is a book of its own, and its plain fit tests all of it.
            plain = (row for row in self._rows if row["replicate"] == PLAIN_FIT)
            yield from ({**row, "tested_share": 1.0} for row in plain)
            return
        loans = self._judged["loan"].to_numpy()
        exposure, lgd = self._measure.amounts_of(loans)
        realised = float((exposure * lgd) @ self._judged["defaulted"].to_numpy())
        for place, mean_pd in self._loan_pds.means():
            pd = completed(mean_pd[loans], exposure)
            book = Book.gaussian(pd, exposure, lgd, self._settings.asset_correlation)
            size = {"loans": len(loans), "tested_share": np.mean(~np.isnan(mean_pd[loans]))}
            for alpha in self._settings.alpha:
                yield place | size | figures_of(book, alpha, exposure, realised)

    def losses(self) -> pa.Table:
        figures = (*_FIGURES, *(_SHARED if self._with_shared_pd else ()))
        return typed_table(self._rows, self._place | dict.fromkeys(("alpha", *figures), float))

    def drivers(self) -> pa.Table:
        figures = dict.fromkeys(("alpha", "exposure", "pd", "contribution", "share_of_es"), float)
        return typed_table(
            self._drivers, self._place | {"rank": int, "data_row": int, "id": str} | figures
        )

    def tails(self) -> pa.Table:
        return typed_table(self._tails, self._place | {"loss": float, "chance": float})

    def metrics(self) -> Iterator[Row]:
        for row in self._rows:
            for metric, value in _metrics_of(row, row["alpha"] == self._settings.alpha[0]).items():
                yield {**row, "metric": metric, "value": value}

    def _inputs(self, portfolios: Iterable[Portfolio]) -> Iterator[tuple[Places, Any]]:
        is_of_a_book = self._judged is not None and PERIOD not in self._place
        for portfolio in portfolios:
            for where in portfolio.places if is_of_a_book else ():
                own = {name: where[name] for name in self._place}
                self._loan_pds.add(own, portfolio.loans, portfolio.pd)
            is_example = portfolio.places[0]["replicate"] in (PLAIN_FIT, 0)
            yield portfolio.places, (portfolio._replace(places=()), is_example)

    def _add(self, place: Mapping[str, Any], part: Row) -> None:
        self._rows += [{**place, **row} for row in part["rows"]]
        self.effects.append((place, part["effects"]))
        for row in part.get("drivers", ()):
            self._drivers.append({**place, **row, **self._identity(row["loan"])})
        self._tails += [{**place, **row} for row in part.get("tails", ())]

    def _identity(self, loan: int) -> Row:
        if self._book is None:
            return {"data_row": loan + 1}
        [row] = self._book.slice(loan, 1).to_pylist()
        return {
            "data_row": row["data_row"],
            "id": None if row.get("id") is None else str(row["id"]),
        }


def _metrics_of(row: Row, is_first_level: bool) -> dict[str, float]:
    once = ("expected_loss", "realised_loss") if is_first_level else ()
    by_level = {loss_metric(kind, row["alpha"]): row[kind] for kind in BY_LEVEL}
    return by_level | {name: row[name] for name in once}


def views_of(analyse: Callable[[Any], Analysis]) -> dict[str, View]:
    return {
        "book_losses": lambda run: run.views.once(analyse).book_losses(),
        "losses": lambda run: run.views.once(analyse).losses(),
        "loss_drivers": lambda run: run.views.once(analyse).drivers(),
        "loss_tails": lambda run: run.views.once(analyse).tails(),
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
