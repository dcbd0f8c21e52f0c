"""The losses on one unit's test loans."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim.spec import Spec
from creditsim.tables import columns_where
from creditsim.task import Measure, RunReader
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.fitting.measured import in_studies
from creditsim_tasks.fitting.metrics import with_odds_times
from creditsim_tasks.fitting.predictions import Predictions, ScoredUnit
from creditsim_tasks.losses.spec import AMOUNTS, BY_LEVEL, Losses, loss_metric
from creditsim_tasks.portfolio.losses import Book
from creditsim_tasks.portfolio.moments import moments_from_pds

Row = dict[str, Any]

LOSS_EFFECTS = "loss_effects"
FIGURES = (
    *("alpha", "exposure", "expected_loss", "realised_loss"),
    *("var", "es", "granular_var", "concentration"),
)
DRIVERS = ("alpha", "exposure", "pd", "contribution", "share_of_es")
TOP_LOANS = 20
_TAIL_POINTS = 60


class _Portfolio(NamedTuple):
    tested: Predictions
    exposure: Floats
    lgd: Floats
    book: Book
    figures: list[Row]
    """There is a row for each level."""


@dataclass(frozen=True, eq=False)
class PortfolioLosses:
    settings: Losses
    amounts: Mapping[str, Floats] | None
    """Each of the book's loans has its exposure and its LGD here."""
    with_shared_pd: bool
    in_portfolio: Flags | None
    """Only these of the book's loans are held, or else all."""

    @classmethod
    def of(
        cls,
        run: RunReader[Spec],
        settings: Losses,
        *,
        with_shared_pd: bool = False,
        in_portfolio: Flags | None = None,
    ) -> PortfolioLosses:
        amounts = run.views.stored(AMOUNTS)
        columns = None if amounts is None else columns_where(amounts)
        return cls(settings, columns, with_shared_pd, in_portfolio)

    @property
    def columns(self) -> list[str]:
        return [*FIGURES, *(("shared_pd_var", "shared_pd_es") if self.with_shared_pd else ())]

    def measures(self, places: pa.Table, give_pds: Flags | None = None) -> dict[str, Measure]:
        settings = self.settings
        wanted = np.ones(len(places), dtype=bool) if give_pds is None else give_pds
        if settings.studies:
            wanted = wanted & in_studies(places, settings.studies)
        # The plain fit and the first replicate serve as examples.
        examples = wanted & (places["replicate"].to_numpy() <= 0)
        return {
            "losses": Measure(self._figures, [*self.columns, "loans"], wanted),
            LOSS_EFFECTS: Measure(self._effects, list(settings.declared_metrics()), wanted),
            "loss_drivers": Measure(self._drivers, ["rank", "loan", *DRIVERS], examples),
            "loss_tails": Measure(self._tail, ["loss", "chance"], examples),
        }

    def amounts_of(self, loans: NDArray[np.int32]) -> tuple[Floats, Floats]:
        if self.amounts is None:
            return np.ones(len(loans)), np.full(len(loans), self.settings.lgd)
        return self.amounts["exposure"][loans], self.amounts["lgd"][loans]

    def _portfolio(self, unit: ScoredUnit) -> _Portfolio:
        tested = unit.predictions
        if self.in_portfolio is not None:
            tested = tested.take(self.in_portfolio[tested.loans])
        exposure, lgd = self.amounts_of(tested.loans)
        book = Book.gaussian(tested.pd, exposure, lgd, self.settings.asset_correlation)
        realised = float((exposure * lgd) @ tested.defaults)
        figures = [figures_of(book, alpha, exposure, realised) for alpha in self.settings.alpha]
        return _Portfolio(tested, exposure, lgd, book, figures)

    def _figures(self, unit: ScoredUnit) -> Row:
        tested, exposure, lgd, _, rows = unit.once(self._portfolio)
        figures: Row = {name: [row[name] for row in rows] for name in FIGURES}
        if self.with_shared_pd:
            pd, rho = moments_from_pds(tested.pd)
            shared = Book.shared_pd(pd, exposure, lgd, rho)
            figures["shared_pd_var"] = [shared.var(alpha) for alpha in self.settings.alpha]
            figures["shared_pd_es"] = [shared.es(alpha) for alpha in self.settings.alpha]
        return figures | {"loans": len(exposure)}

    def _effects(self, unit: ScoredUnit) -> Row:
        tested, exposure, lgd, book, rows = unit.once(self._portfolio)
        raised_pd = with_odds_times(tested.pd, unit.pd_odds)
        raised = Book.gaussian(raised_pd, exposure, lgd, self.settings.asset_correlation)
        realised = rows[0]["realised_loss"]
        effects = {
            "expected_loss": raised.expected_loss - book.expected_loss,
            "realised_loss": realised * math.log(unit.odds) * (1 - tested.defaults.mean()),
        }
        for row in rows:
            # The tail is taken to move in proportion to the fine-grained VaR, which is cheap.
            rise = raised.granular_var(row["alpha"]) / (row["granular_var"] or math.inf) - 1
            effects |= {loss_metric(kind, row["alpha"]): rise * row[kind] for kind in BY_LEVEL}
        return effects

    def _drivers(self, unit: ScoredUnit) -> Row:
        tested, exposure, _, book, _ = unit.once(self._portfolio)
        alpha = max(self.settings.alpha)
        parts = book.contributions(alpha)
        top = np.argsort(-parts, kind="stable")[:TOP_LOANS]
        return {
            "rank": np.arange(1, len(top) + 1),
            "loan": tested.loans[top],
            "alpha": alpha,
            "exposure": exposure[top],
            "pd": tested.pd[top],
            "contribution": parts[top],
            "share_of_es": parts[top] / (parts.sum() or math.nan),
        }

    def _tail(self, unit: ScoredUnit) -> Row:
        book = unit.once(self._portfolio).book
        alpha = max(self.settings.alpha)
        losses = np.linspace(book.expected_loss, 1.1 * book.es(alpha), _TAIL_POINTS)
        return {"loss": losses, "chance": book.tail(alpha, losses)}


def figures_of(book: Book, alpha: float, exposure: Floats, realised: float) -> Row:
    var = book.var(alpha)
    granular_var = book.granular_var(alpha)
    return {
        "alpha": alpha,
        "exposure": exposure.sum(),
        "expected_loss": book.expected_loss,
        "realised_loss": realised,
        "var": var,
        "es": book.es(alpha),
        "granular_var": granular_var,
        "concentration": var - granular_var,
    }
