"""The losses on one unit's test loans."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Flags, Floats, PDs
from creditsim_tasks.fitting.metrics import with_odds_times
from creditsim_tasks.losses.spec import BY_LEVEL, Losses, loss_metric
from creditsim_tasks.portfolio.losses import Book
from creditsim_tasks.portfolio.moments import moments_from_pds

Row = dict[str, Any]
Places = Sequence[Mapping[str, Any]]

TOP_LOANS = 20
_TAIL_POINTS = 60


class Portfolio(NamedTuple):
    """One unit's test loans."""

    places: Places
    """Its study, model, replicate and factors, for each study that has it."""
    loans: NDArray[np.int32]
    defaults: Flags
    pd: PDs
    odds: float
    """How many times a standard error in the book's default rate raises the odds of default."""
    pd_odds: float
    """The same for the odds that the model gives."""


@dataclass(frozen=True)
class Measure:
    settings: Losses
    amounts: Mapping[str, Floats] | None
    """Each of the book's loans' exposure and LGD."""
    with_shared_pd: bool

    def __call__(self, given: tuple[Portfolio, bool]) -> Row:
        """The flag asks for the drivers and the tail too."""
        portfolio, is_example = given
        settings = self.settings
        exposure, lgd = self.amounts_of(portfolio.loans)
        book = Book.gaussian(portfolio.pd, exposure, lgd, settings.asset_correlation)
        raised_pd = with_odds_times(portfolio.pd, portfolio.pd_odds)
        raised = Book.gaussian(raised_pd, exposure, lgd, settings.asset_correlation)
        realised = float((exposure * lgd) @ portfolio.defaults)
        effects = {
            "expected_loss": raised.expected_loss - book.expected_loss,
            "realised_loss": realised * math.log(portfolio.odds) * (1 - portfolio.defaults.mean()),
        }
        pd, rho = moments_from_pds(portfolio.pd)
        shared = Book.shared_pd(pd, exposure, lgd, rho) if self.with_shared_pd else None
        rows = []
        for alpha in settings.alpha:
            row = figures_of(book, alpha, exposure, realised) | {"loans": len(exposure)}
            if shared:
                row |= {"shared_pd_var": shared.var(alpha), "shared_pd_es": shared.es(alpha)}
            rows.append(row)
            # The tail is taken to move in proportion to the fine-grained VaR, which is cheap.
            rise = raised.granular_var(alpha) / (row["granular_var"] or math.inf) - 1
            effects |= {loss_metric(kind, alpha): rise * row[kind] for kind in BY_LEVEL}
        example = self._example(portfolio, book, exposure) if is_example else {}
        return {"rows": rows, "effects": effects, **example}

    def amounts_of(self, loans: NDArray[np.int32]) -> tuple[Floats, Floats]:
        if self.amounts is None:
            return np.ones(len(loans)), np.full(len(loans), self.settings.lgd)
        return self.amounts["exposure"][loans], self.amounts["lgd"][loans]

    def _example(self, portfolio: Portfolio, book: Book, exposure: Floats) -> Row:
        alpha = max(self.settings.alpha)
        parts = book.contributions(alpha)
        drivers = [
            {
                "rank": rank,
                "loan": portfolio.loans[at],
                "alpha": alpha,
                "exposure": exposure[at],
                "pd": portfolio.pd[at],
                "contribution": parts[at],
                "share_of_es": parts[at] / (parts.sum() or math.nan),
            }
            for rank, at in enumerate(np.argsort(-parts, kind="stable")[:TOP_LOANS], start=1)
        ]
        losses = np.linspace(book.expected_loss, 1.1 * book.es(alpha), _TAIL_POINTS)
        chances = zip(losses, book.tail(alpha, losses), strict=True)
        return {"drivers": drivers, "tails": [{"loss": x, "chance": y} for x, y in chances]}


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
