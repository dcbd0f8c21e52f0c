"""The settings of the deep network, apart from its backends, which are slow to import."""

from typing import Literal

from pydantic import Field

from creditsim.spec import Count, Fraction, NonNegative, Positive
from creditsim_tasks.learners.base import WithBackends


class NetworkSettings(WithBackends):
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
