"""The trainer of `deep_net` with `backend: library`: PyTorch, on the processor or a GPU.

`fit_network` calls `step` for each minibatch, which sets the gradient and runs the optimiser.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as log_loss
from torch.optim.adam import adam
from torch.optim.rmsprop import rmsprop
from torch.optim.sgd import sgd

from creditsim_tasks.arrays import Floats, Indices, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel
from creditsim_tasks.learners.columns.scaling import Scaler
from creditsim_tasks.learners.neural.network_settings import NetworkSettings
from creditsim_tasks.learners.neural.network_training import Layer, Trainer, relative_weights
from creditsim_tasks.learners.neural.torch_network import Inputs, Network, inputs_of
from creditsim_tasks.learners.training import TrainingSet


@dataclass(frozen=True)
class TrainedNetwork(FittedModel):
    network: Network
    scaling: Scaler
    device: str

    def predict(self, values: Matrix) -> Floats:
        with fast_and_repeatable():
            log_odds = self.network.log_odds(inputs_of(values, self.scaling, self.device))
        return logistic(log_odds.cpu().double().numpy())


class TorchTrainer(Trainer):
    """This trains a network with PyTorch. Use it inside `fast_and_repeatable`."""

    def __init__(
        self, layers: Sequence[Layer], settings: NetworkSettings, scaling: Scaler, rows: TrainingSet
    ) -> None:
        self._device = settings.library_device
        if self._device == "cuda" and not torch.cuda.is_available():
            raise RuntimeError("device is cuda, and PyTorch finds no GPU")
        self.network = Network(layers, settings.activation, self._device)
        self._first_layers = layers
        self._settings = settings
        self._scaling = scaling
        self._rows = self._tensors(rows)
        self._update = optimiser(self.network, settings.solver, settings.learning_rate_init)

    def step(self, batch: Indices) -> None:
        inputs, defaults, weights = self._rows
        l2 = self._settings.alpha / len(batch)
        self.network.backpropagate(inputs.take(batch), defaults[batch], weights[batch], l2)
        self._update()

    def watch(self, held_out: TrainingSet) -> Callable[[], float]:
        inputs, defaults, weights = self._tensors(held_out)
        return lambda: log_loss(self.network.log_odds(inputs), defaults, weights).item()

    def model(self) -> FittedModel:
        copy = Network(self._first_layers, self._settings.activation, self._device)
        copy.parameters.copy_(self.network.parameters)
        return TrainedNetwork(copy, self._scaling, self._device)

    def _tensors(self, rows: TrainingSet) -> tuple[Inputs, Tensor, Tensor]:
        return (
            inputs_of(rows.values, self._scaling, self._device),
            torch.tensor(rows.defaults, dtype=torch.float32, device=self._device),
            torch.tensor(relative_weights(rows), device=self._device),
        )


def optimiser(network: Network, solver: str, rate: float) -> Callable[[], None]:
    """Make a function that takes one step of PyTorch's optimiser.

    The optimisers have their defaults, but `sgd` has scikit-learn's momentum. These are the
    functional forms: the classes import PyTorch's compiler, which takes a second in each worker and
    leaves a cache in the temp folder.
    """
    values = [network.parameters]
    gradient = [network.gradient]
    steps = [network.parameters.new_zeros(())]
    first, second = ([torch.zeros_like(network.parameters)] for _ in range(2))
    options: dict[str, Any] = {"lr": rate, "weight_decay": 0.0, "maximize": False}
    if solver == "adam":
        options |= {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "amsgrad": False, "fused": True}
        return lambda: adam(values, gradient, first, second, [], steps, **options)
    if solver == "sgd":
        options |= {"momentum": 0.9, "dampening": 0.0, "nesterov": True, "fused": True}
        return lambda: sgd(values, gradient, [*first], **options)
    options |= {"alpha": 0.99, "eps": 1e-8, "momentum": 0.0, "centered": False, "foreach": False}
    return lambda: rmsprop(values, gradient, second, [], [], steps, **options)


@contextmanager
def fast_and_repeatable() -> Iterator[None]:
    """Use one thread, and flush denormal numbers to zero, since they are slow to compute with.

    Flushing is a state of the processor: left on, it would change the next learner's arithmetic.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        with torch.inference_mode():
            yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)
