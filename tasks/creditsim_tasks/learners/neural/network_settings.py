"""The settings of `deep_net`, in a file of their own since it and its trainers all need them."""

from typing import Literal, Self

from pydantic import Field, model_validator

from creditsim import SettingError
from creditsim.spec import Count, Fraction, NonNegative, Positive
from creditsim_tasks.learners.base import WithBackends
from creditsim_tasks.learners.columns.scaling import ScalingChoice


class NetworkSettings(WithBackends):
    hidden_layer_sizes: tuple[Count, ...] = Field(default=(300, 200, 100), min_length=1)
    activation: Literal["relu", "tanh", "logistic"] = "relu"
    solver: Literal["adam", "sgd", "rmsprop"] = "adam"
    learning_rate_init: Positive = 1e-3
    alpha: NonNegative = 1e-4
    batch_size: Count = 256
    epochs: Count = 100
    early_stopping: bool = True
    """If true, the epoch with the least log loss on held-out training rows is kept."""
    validation_fraction: Fraction = 0.1
    n_iter_no_change: Count = 3
    precision: Literal["float32", "bfloat16"] = "float32"
    """Training is in float32 either way. `bfloat16` is accepted so that stored keys stay valid."""
    scaling: ScalingChoice = "standard"
    """`quantile` replaces each column by the normal scores of its ranks, which tames long tails."""

    def lacking_on_gpu(self) -> list[str]:
        return [] if self.precision == "float32" else ["precision"]

    @model_validator(mode="after")
    def _bfloat16_needs_the_kernel(self) -> Self:
        if self.precision != "float32" and self.backend != "kernel":
            raise SettingError(("precision",), "bfloat16 needs backend: kernel")
        return self
