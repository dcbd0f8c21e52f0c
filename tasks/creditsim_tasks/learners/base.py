"""What every learner promises."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from creditsim.spec.schema import Section
from creditsim_tasks.arrays import Floats, Matrix
from creditsim_tasks.learners.training import TrainingSet

Predictor = Callable[[Matrix], Floats]
"""PDs for loans with the training set's columns. No loan's PD depends on the other loans."""


class FitWarning(UserWarning):
    """The fit gave PDs, but not ones to rely on. It is stored with the unit."""


class Learner(Section):
    """A way to fit a PD model. Its fields are its settings, named as scikit-learn names them."""

    name: ClassVar[str]
    version: ClassVar[int] = 1
    """Part of the unit key. Raise it whenever the same settings would give other PDs."""

    @abstractmethod
    def fit(self, train: TrainingSet, seed: int) -> Predictor:
        """Fit on one thread; the same input and seed give the same bits.

        It leaves `train` unchanged, honours its weights, accepts missing values and constant or
        copied columns, and raises a `FitWarning` if it did not converge.
        """

    @abstractmethod
    def cost(self, rows: int, features: int) -> float:
        """Rough seconds for one fit; it only orders the work."""

    def check(self) -> None:
        """Raise `ValueError` for what the fields alone cannot show, before any work starts."""


def small_seed(seed: int) -> int:
    """For libraries that take a 32-bit seed."""
    return seed % (2**31 - 1)


def logistic(log_odds: Floats) -> Floats:
    return np.exp(-np.logaddexp(0.0, -log_odds))
