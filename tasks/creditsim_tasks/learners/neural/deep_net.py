"""The deep network's settings. `network_training` fits it."""

from itertools import pairwise
from typing import Literal

from pydantic import Field

from creditsim.spec.schema import Count, Fraction, NonNegative, Positive
from creditsim_tasks.learners.base import Learner, OnDevice, Predictor
from creditsim_tasks.learners.training import TrainingSet


class DeepNet(OnDevice, Learner):
    """A multilayer perceptron in PyTorch, on standardised columns."""

    name = "deep_net"

    hidden_layer_sizes: tuple[Count, ...] = Field(default=(300, 200, 100), min_length=1)
    activation: Literal["relu", "tanh", "logistic"] = "relu"
    solver: Literal["adam", "sgd", "rmsprop"] = "adam"
    learning_rate_init: Positive = 1e-3
    alpha: NonNegative = 1e-4
    batch_size: Count = 256
    epochs: Count = 100
    early_stopping: bool = True
    """Keep the epoch with the least log loss on a slice of the training rows."""
    validation_fraction: Fraction = 0.1
    n_iter_no_change: Count = 3

    def fit(self, train: TrainingSet, seed: int) -> Predictor:
        from creditsim_tasks.learners.neural.network_training import fit_network

        return fit_network(self, train, seed)

    def cost(self, rows: int, features: int) -> float:
        weights = sum(a * b for a, b in pairwise((features, *self.hidden_layer_sizes)))
        epochs = min(self.epochs, 6) if self.early_stopping else self.epochs
        return 1e-10 * rows * weights * epochs
