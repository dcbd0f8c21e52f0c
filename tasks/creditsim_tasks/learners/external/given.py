"""The model `column`: PDs or scores that the data already hold, such as the incumbent model's."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from creditsim_tasks.arrays import Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, Learner
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import column_of


class FirstColumn(FittedModel):
    def predict(self, values: Matrix) -> Floats:
        return values[:, 0].astype(np.float64)


@dataclass(frozen=True)
class ScaledScore(FittedModel):
    """This gives numbers whose log odds are linear in a score. They are no PDs until calibrated."""

    middle: float
    slope: float

    def predict(self, values: Matrix) -> Floats:
        return logistic(self.slope * (values[:, 0].astype(np.float64) - self.middle))


class GivenPd(Learner):
    """This learner sees one column of PDs or scores, and no features, and passes it on."""

    name = "column"
    is_linear = True
    noise_decay = 0.85

    column: str
    score: Literal["higher_is_safer", "higher_is_riskier"] | None = None

    @property
    def direction(self) -> int:
        """Give the sign that makes riskier loans higher."""
        return -1 if self.score == "higher_is_safer" else 1

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        if self.score is None:
            return FirstColumn()
        scores = column_of(train.values, 0).astype(np.float64)
        return ScaledScore(float(scores.mean()), self.direction / (float(scores.std()) or 1.0))

    def cost(self, rows: int, features: int) -> float:
        return 1e-7 * rows

    def copy_bytes(self, *, sparse: bool) -> float:
        return 0

    def settings(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)
