"""Reading the stored PDs of the test loans, unit by unit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim.tables import columns_where
from creditsim_tasks.arrays import Flags, Indices, PDs, Weights
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.scoring import COMPARED, book_weights, stored_loans
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import Place


class Predictions(NamedTuple):
    places: list[Place]
    """Several where studies share the unit."""
    loans: NDArray[np.int32]
    defaults: Flags
    pd: PDs
    weights: Weights = None
    is_score: bool = False
    """Then `pd` only ranks the loans, the riskiest highest."""

    @property
    def has_both_outcomes(self) -> bool:
        """Only a period may lack one."""
        return bool(self.defaults.any() and not self.defaults.all())

    def take(self, rows: Flags | Indices) -> Predictions:
        """A copy, which keeps no result file in memory."""
        weights = None if self.weights is None else self.weights[rows]
        return self._replace(
            loans=self.loans[rows], defaults=self.defaults[rows], pd=self.pd[rows], weights=weights
        )

    def alone(self) -> Predictions:
        """Without its places, as an input of `views.each`."""
        return self._replace(places=[])

    def each_loan_once(self) -> Predictions:
        """Without the copies that a bootstrap sample holds."""
        if (np.diff(self.loans) > 0).all():
            return self
        return self.take(np.unique(self.loans, return_index=True)[1])

    def with_more_defaults(self, odds: float, pd_odds: float) -> Predictions:
        """As if the odds of default were `odds` times as high, and the model's `pd_odds` times."""
        weights = np.where(self.defaults, odds, 1.0) * (1 if self.weights is None else self.weights)
        is_moved = pd_odds != 1 and not self.is_score
        return self._replace(
            pd=metrics.with_odds_times(self.pd, pd_odds) if is_moved else self.pd, weights=weights
        )


def stored_predictions(
    run: PdRun, wanted: Callable[[Place], bool] = bool, *, with_scores: bool = False
) -> Iterator[Predictions]:
    """The scored units of the plan, in no set order, on the loans that all models are judged on."""
    places = defaultdict(list)
    for row in run.table("plan").to_pylist():
        place = Place.of(row)
        if wanted(place) and (with_scores or run.spec.gives_pds(place.model)):
            places[row["unit"]].append(place)
    weights = run.views.once(book_weights)
    compared = run.views.once(compared_flags)
    for unit, loans, defaults, pd in stored_loans(run, places):
        own = places[unit]
        values = run.views.once(_scores)[own[0].model][loans] if pd is None else pd
        found = Predictions(
            own, loans, defaults, values, None if weights is None else weights[loans], pd is None
        )
        if compared is not None:
            found = found.take(compared[loans])
        if found.has_both_outcomes or (own[0].period is not None and len(found.loans)):
            yield found


def compared_flags(run: PdRun) -> Flags | None:
    """Which loans the models are judged on; `None` for all."""
    loans = run.table("loans")
    return loans[COMPARED].to_numpy() if COMPARED in loans.column_names else None


def _scores(run: PdRun) -> dict[str, PDs]:
    return columns_where(run.sql("from _scores"))
