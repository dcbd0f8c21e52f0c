"""One unit's test loans and their PDs, read from its stored outputs.

The measures are taken of these. Some also give a metric's shift, which widens its corrected
interval. For that, a `ScoredUnit` says by what factors the odds of default and the odds of the PDs
would rise if the book's default rate were one standard error higher.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim_tasks.arrays import Flags, Indices, PDs, Weights
from creditsim_tasks.fitting.ranked import Ranked

T = TypeVar("T")
Label = int | str | None
"""A period's label, such as 2009 or "2009Q2", is `None` in a run without periods."""

FACTS = ("model", "replicate", "pd_odds")
"""A unit's measures depend on these columns of its place. `ScoredUnit` has a field for each."""


@dataclass(frozen=True, eq=False)
class Predictions:
    loans: NDArray[np.int32]
    """These are the test loans' positions in the book."""
    defaults: Flags
    pd: PDs
    weights: Weights = None
    is_score: bool = False
    """If this is true, `pd` only ranks the loans, the riskiest highest."""
    order: Indices | None = None
    """These are the rows by rising PD, where they are known already."""

    @staticmethod
    def joined(units: Sequence[Predictions]) -> Predictions:
        """Put one model's units end to end."""
        weights = [unit.weights for unit in units if unit.weights is not None]
        return Predictions(
            np.concatenate([unit.loans for unit in units]),
            np.concatenate([unit.defaults for unit in units]),
            np.concatenate([unit.pd for unit in units]),
            np.concatenate(weights) if weights else None,
            units[0].is_score,
        )

    @cached_property
    def has_both_outcomes(self) -> bool:
        """Say whether there are defaults and good loans. A walk or back-test may lack one."""
        return bool(self.defaults.any() and not self.defaults.all())

    @cached_property
    def ranked(self) -> Ranked:
        return Ranked(self.defaults, self.pd, self.weights, self.order)

    def take(self, rows: Flags | Indices) -> Predictions:
        """Give a copy of these rows, which keeps no result file in memory."""
        weights = None if self.weights is None else self.weights[rows]
        return Predictions(
            self.loans[rows], self.defaults[rows], self.pd[rows], weights, self.is_score
        )

    def with_pds(self, pd: PDs) -> Predictions:
        """Give the same loans with other PDs, which must keep the loans' order."""
        return self if pd is self.pd else replace(self, pd=pd, order=self.ranked.order)

    def each_loan_once(self) -> Predictions:
        """Leave out the copies that a bootstrap sample holds."""
        if (self.loans[1:] > self.loans[:-1]).all():
            return self
        return self.take(np.unique(self.loans, return_index=True)[1])


@dataclass(frozen=True, eq=False)
class ScoredUnit:
    """All the measures of a unit are given this, so that they share its sorting."""

    predictions: Predictions
    odds: float
    """One standard error in the book's default rate multiplies its odds of default by this."""
    model: str
    replicate: int
    pd_odds: float
    """The same error multiplies the odds of the model's PDs by this. It equals `odds` if the model
    learns their level from its training loans, and is 1 if not, as for a column of given PDs."""
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def once(self, derive: Callable[..., T], *arguments: Hashable) -> T:
        """Give `derive(self, *arguments)`, computed once for all the unit's measures.

        The value must not hold the unit: such a cycle would keep its arrays in memory.
        """
        key = (derive, *arguments)
        if key not in self._derived:
            self._derived[key] = derive(self, *arguments)
        result: T = self._derived[key]
        return result


@dataclass(frozen=True)
class UnitReader:
    """This reads a unit's outputs, and adds what they leave out, such as the loans' weights."""

    odds: float
    weights: Weights = None
    compared: Flags | None = None
    """This flags the loans that every model can score, if some lack a model's column."""
    scores: Mapping[str, PDs] = field(default_factory=dict)
    """A model that is a score stores no PDs, and has its score for every loan here."""
    needs_both_outcomes: bool = True
    """This is false in a walk or a back-test, whose units are judged even with only one outcome."""

    def __call__(self, outputs: pa.RecordBatch, facts: Mapping[str, Any]) -> ScoredUnit | None:
        predictions = self.predictions(outputs, facts["model"])
        return ScoredUnit(predictions, self.odds, **facts) if predictions else None

    def predictions(self, outputs: pa.RecordBatch | pa.Table, model: str) -> Predictions | None:
        """Read the first row of `outputs`. It gives `None` for a unit that cannot be judged."""
        if not outputs["loan"][0].is_valid:
            return None
        loans = np.asarray(outputs["loan"][0].values)
        is_score = not outputs["pd"][0].is_valid
        tested = Predictions(
            loans,
            np.asarray(outputs["defaulted"][0].values),
            self.scores[model][loans] if is_score else np.asarray(outputs["pd"][0].values),
            None if self.weights is None else self.weights[loans],
            is_score,
        )
        if self.compared is not None:
            tested = tested.take(self.compared[loans])
        can_be_judged = tested.has_both_outcomes if self.needs_both_outcomes else len(tested.loans)
        return tested if can_be_judged else None
