"""The measures of the `losses` block, which take one unit's test loans as a portfolio.

`PortfolioLosses` joins the unit's PDs to the loans' exposures and LGDs, and `HeldLoans` computes
VaR and expected shortfall (ES) from them. Each measure is a method that gives its columns by name.
`views.py` turns the measures into views.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim.spec import Spec
from creditsim.tables import columns_where
from creditsim.task import PLAIN_FIT, Measure, RunReader
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.fitting.measured import in_studies
from creditsim_tasks.fitting.metrics import with_odds_times
from creditsim_tasks.fitting.predictions import Predictions, ScoredUnit
from creditsim_tasks.losses.held_loans import (
    BY_LOAN,
    BY_SEGMENT,
    DRIVERS,
    FIGURES,
    SIZE,
    HeldLoans,
    Segment,
)
from creditsim_tasks.losses.spec import AMOUNTS, BY_LEVEL, CORRELATION, Losses, loss_metric
from creditsim_tasks.portfolio.losses import Book
from creditsim_tasks.portfolio.moments import moments_from_pds

Row = dict[str, Any]

LOSSES = "losses"
LOSS_EFFECTS = "loss_effects"
ES_BY_LOAN = "es_by_loan"
ES_BY_SEGMENT = "es_by_segment"
TOP_LOANS = 20
_TAIL_POINTS = 60


@dataclass(frozen=True, eq=False)
class PortfolioLosses:
    """This takes the measures of a `losses` block from each unit's test loans."""

    settings: Losses
    amounts: Mapping[str, Floats] | None
    """Each of the book's loans has its exposure, its LGD and any correlation of its own here."""
    with_shared_pd: bool
    """This adds VaR and ES as they would be if all the loans had one PD, drawn from a beta
    distribution with the mean and the variance of the model's PDs."""
    in_portfolio: Flags | None
    """This marks the book's loans that are held. If it is `None`, all are."""
    has_outcomes: bool = True
    obligors: Indices | None = None
    """Each of the book's loans has its obligor here, if an obligor's loans default together."""

    @classmethod
    def of(
        cls,
        run: RunReader[Spec],
        settings: Losses,
        *,
        with_shared_pd: bool = False,
        in_portfolio: Flags | None = None,
        has_outcomes: bool = True,
        obligors: Indices | None = None,
    ) -> PortfolioLosses:
        amounts = run.views.stored(AMOUNTS)
        columns = None if amounts is None else columns_where(amounts)
        return cls(settings, columns, with_shared_pd, in_portfolio, has_outcomes, obligors)

    @property
    def columns(self) -> list[str]:
        return [*FIGURES, *(("shared_pd_var", "shared_pd_es") if self.with_shared_pd else ())]

    def measures(
        self, places: pa.Table, give_pds: Flags | None = None, segments: Sequence[Segment] = ()
    ) -> dict[str, Measure]:
        """Give the measures for the units in `places`. `give_pds` is false for a mere score."""
        settings = self.settings
        wanted = np.ones(len(places), dtype=bool) if give_pds is None else give_pds
        if settings.studies:
            wanted = wanted & in_studies(places, settings.studies)
        replicates = places["replicate"].to_numpy()
        # The plain fit, which is replicate -1, and the first replicate serve as examples.
        examples = wanted & (replicates <= 0)
        # Only a plain fit tests a whole book. `whole_book.py` puts one together from random splits.
        whole_books = wanted & (replicates == PLAIN_FIT)
        measures = {
            LOSSES: Measure(self._figures, [*self.columns, *SIZE], wanted),
            LOSS_EFFECTS: Measure(self._effects, list(settings.declared_metrics()), wanted),
            "loss_drivers": Measure(self._drivers, ["rank", "loan", *DRIVERS], examples),
            "loss_tails": Measure(self._tail, ["loss", "chance"], examples),
            ES_BY_LOAN: Measure(self._by_loan, BY_LOAN, whole_books),
        }
        if segments:
            by_segment = partial(self._by_segment, segments)
            measures[ES_BY_SEGMENT] = Measure(by_segment, BY_SEGMENT, whole_books)
        return measures

    def amounts_of(self, loans: NDArray[np.int32]) -> tuple[Floats, Floats]:
        if self.amounts is None:
            return np.ones(len(loans)), np.full(len(loans), self.settings.lgd)
        return self.amounts["exposure"][loans], self.amounts["lgd"][loans]

    def held(self, tested: Predictions, has_own_pd: Flags) -> HeldLoans:
        """Make a portfolio. `has_own_pd` is false for an untested loan with a borrowed PD."""
        by_loan = (self.amounts or {}).get(CORRELATION)
        correlation = self.settings.asset_correlation if by_loan is None else by_loan[tested.loans]
        exposure, lgd = self.amounts_of(tested.loans)
        alphas, obligor_of = self.settings.alpha, self._obligor_of(tested.loans)
        return HeldLoans(tested, exposure, lgd, correlation, alphas, has_own_pd, obligor_of)

    def _obligor_of(self, loans: NDArray[np.int32]) -> Indices | None:
        """Number the obligors of these loans, which are in order, unless each has only one."""
        if self.obligors is None:
            return None
        # Each copy in a bootstrap sample is an obligor of its own.
        copy = np.arange(len(loans)) - np.searchsorted(loans, loans)
        distinct, position = np.unique(
            copy * len(self.obligors) + self.obligors[loans], return_inverse=True
        )
        return position if len(distinct) < len(loans) else None

    def _held_by(self, unit: ScoredUnit) -> HeldLoans:
        tested = unit.predictions
        if self.in_portfolio is not None:
            tested = tested.take(self.in_portfolio[tested.loans])
        return self.held(tested, np.ones(len(tested.loans), dtype=bool))

    def _figures(self, unit: ScoredUnit) -> Row:
        held = unit.once(self._held_by)
        if not self.has_outcomes:
            return held.figures | {"realised_loss": np.full(len(self.settings.alpha), np.nan)}
        if not self.with_shared_pd:
            return held.figures
        pd, rho = moments_from_pds(held.tested.pd)
        shared = Book.shared_pd(pd, held.exposure, held.lgd, rho)
        return held.figures | {
            "shared_pd_var": [shared.var(alpha) for alpha in self.settings.alpha],
            "shared_pd_es": [shared.es(alpha) for alpha in self.settings.alpha],
        }

    def _effects(self, unit: ScoredUnit) -> Row:
        """Give how far each loss moves with one standard error in the book's default rate.

        The predicted losses follow the PDs, whose odds rise by the factor `unit.pd_odds`. The
        realised loss follows the default rate, whose odds rise by `unit.odds`. To first order, that
        raises the rate by the share log(odds) × (1 − rate).
        """
        held = unit.once(self._held_by)
        figures = held.figures
        raised_pd = with_odds_times(held.tested.pd, unit.pd_odds)
        raised = replace(held, tested=replace(held.tested, pd=raised_pd)).book
        realised = figures["realised_loss"][0]
        effects = {
            "expected_loss": raised.expected_loss - held.book.expected_loss,
            "realised_loss": realised * math.log(unit.odds) * (1 - held.tested.defaults.mean()),
        }
        for level, alpha in enumerate(self.settings.alpha):
            # The tail is taken to move in proportion to the fine-grained VaR, which is cheap.
            rise = raised.granular_var(alpha) / (figures["granular_var"][level] or math.inf) - 1
            effects |= {loss_metric(kind, alpha): rise * figures[kind][level] for kind in BY_LEVEL}
        return effects

    def _by_loan(self, unit: ScoredUnit) -> Row:
        return unit.once(self._held_by).by_loan()

    def _by_segment(self, segments: Sequence[Segment], unit: ScoredUnit) -> Row:
        return unit.once(self._held_by).by_segment(segments)

    def _drivers(self, unit: ScoredUnit) -> Row:
        by_loan = unit.once(self._by_loan)
        return {name: by_loan[name][:TOP_LOANS] for name in ("rank", "loan", *DRIVERS)}

    def _tail(self, unit: ScoredUnit) -> Row:
        book = unit.once(self._held_by).book
        alpha = max(self.settings.alpha)
        losses = np.linspace(book.expected_loss, 1.1 * book.es(alpha), _TAIL_POINTS)
        return {"loss": losses, "chance": book.tail(alpha, losses)}
