"""The training loop of `deep_net`, which is the same for either backend.

`fit_network` draws the first weights, shuffles the rows into minibatches for each epoch, and stops
early by the loss on held-out rows. A `Trainer` does the arithmetic, in PyTorch or in our kernel.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Indices
from creditsim_tasks.learners.base import FittedModel, FitWarning
from creditsim_tasks.learners.columns.scaling import Scaler, chosen_scaler
from creditsim_tasks.learners.neural.network_settings import NetworkSettings
from creditsim_tasks.learners.training import TrainingSet

_MIN_IMPROVEMENT = 1e-4


class Layer(NamedTuple):
    weights: NDArray[np.float32]
    biases: NDArray[np.float32]


class Trainer(ABC):
    """A step lowers a batch's summed log loss, plus `alpha` / 2 × the squared layer weights."""

    @abstractmethod
    def __init__(
        self, layers: Sequence[Layer], settings: NetworkSettings, scaling: Scaler, rows: TrainingSet
    ) -> None: ...

    @abstractmethod
    def step(self, batch: Indices) -> None: ...

    @abstractmethod
    def watch(self, held_out: TrainingSet) -> Callable[[], float]:
        """Make a function that gives the present mean log loss of these rows."""

    @abstractmethod
    def model(self) -> FittedModel:
        """Give a copy of the network as it stands."""


def fit_network(
    backend: type[Trainer], settings: NetworkSettings, train: TrainingSet, seed: int
) -> FittedModel:
    scaling = chosen_scaler(train, settings.scaling)
    rng = np.random.default_rng(seed)
    layers = first_layers(settings, len(scaling.kept), train.default_rate(), rng)
    held_out = None
    if settings.early_stopping:
        train, held_out = train.holding_out(settings.validation_fraction, rng)
    trainer = backend(layers, settings, scaling, train)
    held_out_loss = None if held_out is None else trainer.watch(held_out)
    stopping = EarlyStopping(settings)
    best = None
    for epoch in range(settings.epochs):
        order = rng.permutation(len(train))
        for start in range(0, len(train), settings.batch_size):
            trainer.step(order[start : start + settings.batch_size])
        if held_out_loss and stopping.is_best(epoch, held_out_loss()):
            best = trainer.model()
        if stopping.has_stopped:
            break
    if settings.early_stopping and not stopping.has_stopped:
        warnings.warn(stopping.not_converged(), FitWarning, stacklevel=1)
    return best or trainer.model()


def first_layers(
    settings: NetworkSettings, inputs: int, default_rate: float, rng: np.random.Generator
) -> list[Layer]:
    layers = []
    for shape in pairwise((inputs, *settings.hidden_layer_sizes, 1)):
        bound = math.sqrt(6 / sum(shape))  # Glorot and Bengio's range.
        weights = rng.uniform(-bound, bound, shape).astype(np.float32)
        layers.append(Layer(weights, np.zeros(shape[1], np.float32)))
    # Starting from the default rate saves the first epoch from learning just that.
    layers[-1].biases[:] = math.log(default_rate / (1 - default_rate))
    return layers


def relative_weights(rows: TrainingSet) -> NDArray[np.float32]:
    weights = rows.weights_or_ones()
    return np.asarray(weights / weights.mean(), np.float32)


class EarlyStopping:
    """This follows the held-out loss from epoch to epoch, and says when to stop."""

    def __init__(self, settings: NetworkSettings) -> None:
        self._settings = settings
        self._best_loss = math.inf
        self._best_epoch = 0
        self.has_stopped = False

    def is_best(self, epoch: int, loss: float) -> bool:
        """Record an epoch's loss, and say whether its network is the one to keep so far."""
        if loss < self._best_loss - _MIN_IMPROVEMENT:
            self._best_loss = loss
            self._best_epoch = epoch
            return True
        self.has_stopped = epoch - self._best_epoch >= self._settings.n_iter_no_change
        return False

    def not_converged(self) -> str:
        return f"did not converge in {self._settings.epochs} epochs; raise epochs"
