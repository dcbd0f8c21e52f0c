"""The scorecard that banks use: a logit on the weights of evidence of bins."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import compress
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field

from creditsim.spec import Levels, NonNegative, Positive, Share, Whole
from creditsim_tasks.arrays import Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, FitWarning
from creditsim_tasks.learners.monotone import Monotone
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import column_of

if TYPE_CHECKING:
    from creditsim_tasks.learners.scorecard.characteristics import Binned, Characteristic
    from creditsim_tasks.learners.scorecard.evidence import Evidence

_NO_INFORMATION = 1e-9
_SAMPLED = 101


def _ascending(values: list[float]) -> list[float]:
    """Without those that single precision, which the features have, cannot tell apart."""
    return sorted({float(np.float32(value)): value for value in values}.values())


_Value = Annotated[float, Field(ge=-3e38, le=3e38)]
_Values = Annotated[Levels[_Value], Field(max_length=50), AfterValidator(_ascending)]


class Reason(StrEnum):
    """Why a feature was left out."""

    ONE_VALUE = "it has only one value"
    WEAK = "beyond chance, its information value is below min_iv"
    COPY = "it divides the loans as another feature does"
    WRONG_SIGN = "beside the other features, its riskier bins would get more points"


class LeftOut(NamedTuple):
    feature: int
    reason: Reason


@dataclass(frozen=True)
class FittedScorecard(FittedModel):
    characteristics: Sequence[Characteristic]
    intercept: float
    slopes: Floats
    """Of the log odds of default in each weight of evidence. All are negative."""
    left_out: Sequence[LeftOut]

    def predict(self, values: Matrix) -> Floats:
        log_odds = np.full(len(values), self.intercept)
        for characteristic, slope in zip(self.characteristics, self.slopes, strict=True):
            log_odds += (slope * characteristic.woe)[characteristic.bins_of(values)]
        return logistic(log_odds)


class Scorecard(Monotone):
    name = "scorecard"
    settling = 0.85
    version = 2
    by_feature = ("monotone", "special", "bins")

    min_bin_share: Annotated[Share, Field(le=0.5)] = 0.05
    max_prebins: Annotated[Whole, Field(ge=2, le=255)] = 40
    min_iv: NonNegative = 0.02
    C: Positive = 1.0
    small_bins: bool = True
    """Whether a bin below `min_bin_share` stands where the evidence supports it."""
    special: dict[str, _Values] = Field(default_factory=dict)
    bins: dict[str, _Values] = Field(default_factory=dict)

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        from creditsim_tasks.learners.scorecard.regression import fit_logit

        candidates, left_out = self._informative(train)
        is_kept, solution = fit_logit(candidates, train, self.C)
        if not solution.converged:
            warnings.warn("did not converge; lower C", FitWarning, stacklevel=1)
        left_out += [
            LeftOut(one.characteristic.feature, Reason.WRONG_SIGN)
            for one in compress(candidates, ~is_kept)
        ]
        kept = [one.characteristic for one in compress(candidates, is_kept)]
        return FittedScorecard(kept, solution.intercept, solution.slopes, sorted(left_out))

    def cost(self, rows: int, features: int) -> float:
        return 2e-8 * rows * features

    def copy_bytes(self, *, sparse: bool) -> float:
        return 0

    def _informative(self, train: TrainingSet) -> tuple[list[Binned], list[LeftOut]]:
        chosen = []
        left_out = []
        by_weights: dict[bytes, list[Binned]] = defaultdict(list)
        for feature, found in self._binned(train):
            if isinstance(found, Reason):
                left_out.append(LeftOut(feature, found))
                continue
            information = found.characteristic.iv.sum()
            alike = by_weights[found.characteristic.woe.tobytes()]
            if information < max(self.min_iv, _NO_INFORMATION):
                left_out.append(LeftOut(feature, Reason.WEAK))
            elif any(np.array_equal(found.bins(), other.bins()) for other in alike):
                left_out.append(LeftOut(feature, Reason.COPY))
            else:
                alike.append(found)
                chosen.append(found)
        return chosen, left_out

    def _binned(self, train: TrainingSet) -> Iterator[tuple[int, Binned | Reason]]:
        from creditsim_tasks.learners.scorecard.evidence import Evidence
        from creditsim_tasks.learners.scorecard.levels import binned_text
        from creditsim_tasks.learners.scorecard.numbers import Wishes, binned_number

        evidence = Evidence(train, self.min_bin_share, allows_small_bins=self.small_bins)
        hopeless = self._hopeless(train, evidence)
        yield from ((int(train.origins.feature[at]), why) for at, why in hopeless.items())
        kept = np.delete(np.arange(train.values.shape[1]), list(hopeless))
        train = train.with_columns(kept) if hopeless else train
        signs = self.signs(train)
        for feature in np.unique(train.origins.feature).tolist():
            columns = np.flatnonzero(train.origins.feature == feature)
            if np.isnan(train.origins.level[columns[0]]):
                wishes = Wishes(
                    self.max_prebins,
                    int(signs[columns[0]]),
                    self.special.get(str(feature), ()),
                    self.bins.get(str(feature)),
                )
                found = binned_number(train, int(columns[0]), evidence, wishes)
            else:
                found = binned_text(train, columns, evidence)
            if found is None:
                yield feature, Reason.ONE_VALUE
            else:
                in_the_whole = replace(found.characteristic, columns=kept[columns])
                yield feature, found._replace(characteristic=in_the_whole)

    def _hopeless(self, train: TrainingSet, evidence: Evidence) -> dict[int, Reason]:
        """The numeric columns that are too near constant to be worth sorting, if there are many,
        as in a sparse book. Otherwise none, since the trees share the bins of all the columns."""
        found = {}
        for at in np.flatnonzero(np.isnan(train.origins.level)).tolist():
            column = column_of(train.values, at)
            sample = np.sort(column[:_SAMPLED])
            differs = column != sample[len(sample) // 2]
            if not differs.any():
                found[at] = Reason.ONE_VALUE
            elif (
                np.count_nonzero(differs) < len(train) / 10
                and evidence.most_information(np.flatnonzero(differs)) < self.min_iv
            ):
                found[at] = Reason.WEAK
        return found if len(found) > train.values.shape[1] / 3 else {}
