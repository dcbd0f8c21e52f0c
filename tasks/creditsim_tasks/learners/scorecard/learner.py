"""The scorecard that banks use: a logit on the weights of evidence of monotone bins."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from creditsim.spec import NonNegative, Positive, Share, Whole
from creditsim_tasks.arrays import Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, FitWarning, Learner
from creditsim_tasks.learners.monotone import Monotone
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import LargeMatrix

if TYPE_CHECKING:
    from creditsim_tasks.learners.linear.newton import Solution
    from creditsim_tasks.learners.scorecard.characteristics import Characteristic, Codes

_MAX_STEPS = 100
_TOLERANCE = 1e-9
_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class FittedScorecard(FittedModel):
    characteristics: Sequence[Characteristic]
    intercept: float
    slopes: Floats
    """Of the log odds of default in each weight of evidence. All are negative."""

    def predict(self, values: Matrix) -> Floats:
        log_odds = np.full(len(values), self.intercept)
        for characteristic, slope in zip(self.characteristics, self.slopes, strict=True):
            log_odds += (slope * characteristic.woe)[characteristic.bins_of(values)]
        return logistic(log_odds)


class Scorecard(Monotone, Learner):
    name = "scorecard"

    min_bin_share: Annotated[Share, Field(le=0.5)] = 0.05
    max_prebins: Annotated[Whole, Field(ge=2, le=255)] = 40
    min_iv: NonNegative = 0.02
    C: Positive = 1.0

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        from creditsim_tasks.learners.linear.newton import Objective, minimise

        chosen = self._informative(train)
        defaults = train.defaults.astype(np.float64)
        start: Solution | None = None
        while True:
            columns = _evidence(chosen, train)
            objective = Objective(columns, defaults, train.weights_or_ones(), 1 / self.C, False)
            solution = minimise(objective, _MAX_STEPS, _TOLERANCE, start)
            # A slope of the wrong sign would give the riskier bins more points, so it has to go.
            is_right = solution.slopes < 0
            if is_right.all():
                break
            chosen = [one for one, kept in zip(chosen, is_right, strict=True) if kept]
            start = solution._replace(slopes=solution.slopes[is_right])
        if not solution.converged:
            warnings.warn("did not converge; lower C", FitWarning, stacklevel=1)
        return FittedScorecard([one for one, _ in chosen], solution.intercept, solution.slopes)

    def cost(self, rows: int, features: int) -> float:
        return 2e-8 * rows * features

    def copy_bytes(self, *, sparse: bool) -> float:
        return 0

    def _informative(self, train: TrainingSet) -> list[tuple[Characteristic, Codes]]:
        """Of features that sort the loans into the same bins, the first."""
        from creditsim_tasks.learners.scorecard.characteristics import BinRules, characteristics

        rules = BinRules(self.min_bin_share, self.max_prebins)
        chosen: dict[bytes, list[tuple[Characteristic, Codes]]] = {}
        for one, codes in characteristics(train, rules, self.signs(train)):
            if one.iv.sum() >= max(self.min_iv, _TOLERANCE):
                alike = chosen.setdefault(one.counts.tobytes(), [])
                if not any(
                    np.array_equal(one.bin_of_code[codes], other.bin_of_code[its_codes])
                    for other, its_codes in alike
                ):
                    alike.append((one, codes))
        return [one for alike in chosen.values() for one in alike]


def _evidence(chosen: Sequence[tuple[Characteristic, Codes]], train: TrainingSet) -> Any:
    """Training rows × characteristics."""
    from creditsim_tasks.learners.linear.newton import Streamed

    by_code = [one.woe[one.bin_of_code] for one, _ in chosen]

    def part(start: int, end: int) -> Floats:
        evidence = np.empty((len(chosen), end - start))
        for row, table, (_, codes) in zip(evidence, by_code, chosen, strict=True):
            table.take(codes[start:end], out=row, mode="clip")
        return evidence.T

    def parts() -> Iterator[Floats]:
        for start in range(0, len(train), _ROWS_AT_ONCE):
            yield part(start, min(start + _ROWS_AT_ONCE, len(train)))

    if isinstance(train.values, LargeMatrix):
        return Streamed(parts, (len(train), len(chosen)))
    return part(0, len(train))
