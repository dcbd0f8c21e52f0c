"""PDs that the data already hold, such as the incumbent model's."""

from typing import Any

import numpy as np

from creditsim_tasks.arrays import Floats, Matrix
from creditsim_tasks.learners.base import FittedModel, Learner
from creditsim_tasks.learners.training import TrainingSet


class FirstColumn(FittedModel):
    def predict(self, values: Matrix) -> Floats:
        return values[:, 0].astype(np.float64)


class GivenPd(Learner):
    """It is shown that one column in place of the features, and repeats it."""

    name = "column"

    column: str

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        return FirstColumn()

    def cost(self, rows: int, features: int) -> float:
        return 1e-7 * rows

    def copy_bytes(self, *, sparse: bool) -> float:
        return 0

    def settings(self) -> dict[str, Any]:
        return {"column": self.column}
