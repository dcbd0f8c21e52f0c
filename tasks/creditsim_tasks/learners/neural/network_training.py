"""Training the network by minibatch gradient descent."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as log_loss
from torch.optim.adam import adam
from torch.optim.rmsprop import rmsprop
from torch.optim.sgd import sgd

from creditsim_tasks.arrays import Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, FitWarning
from creditsim_tasks.learners.neural.network import Network
from creditsim_tasks.learners.neural.network_inputs import Inputs, inputs_of
from creditsim_tasks.learners.neural.network_settings import NetworkSettings
from creditsim_tasks.learners.scaling import Scaler, scaler
from creditsim_tasks.learners.training import TrainingSet

_MIN_IMPROVEMENT = 1e-4


def fit_network(settings: NetworkSettings, train: TrainingSet, seed: int) -> FittedModel:
    scaling = train.derived(scaler)
    rng = np.random.default_rng(seed)
    rate = train.default_rate()
    device = "cuda" if settings.device == "cuda" else "cpu"
    if device == "cuda" and not torch.cuda.is_available():
        raise RuntimeError("device is cuda, and PyTorch finds no GPU")
    with _fast_and_repeatable():
        sizes = (len(scaling.kept), *settings.hidden_layer_sizes)
        network = Network(sizes, settings.activation, rng, device)
        # Starting from the default rate saves the first epoch from learning just that.
        network.layers[-1][1].fill_(math.log(rate / (1 - rate)))
        if settings.early_stopping:
            fitted, held_out = train.holding_out(settings.validation_fraction, rng)
            epochs = _epochs(network, settings, _tensors(fitted, scaling, device), rng)
            _stop_early(epochs, network, settings, _tensors(held_out, scaling, device))
        else:
            list(_epochs(network, settings, _tensors(train, scaling, device), rng))
    return TrainedNetwork(network, scaling, device)


@dataclass(frozen=True)
class TrainedNetwork(FittedModel):
    network: Network
    scaling: Scaler
    device: str

    def predict(self, values: Matrix) -> Floats:
        with _fast_and_repeatable():
            log_odds = self.network.log_odds(inputs_of(values, self.scaling, self.device))
        return logistic(log_odds.cpu().double().numpy())


class _Rows(NamedTuple):
    inputs: Inputs
    defaults: Tensor
    weights: Tensor


def _tensors(rows: TrainingSet, scaling: Scaler, device: str) -> _Rows:
    weights = rows.weights_or_ones()
    return _Rows(
        inputs_of(rows.values, scaling, device),
        torch.tensor(rows.defaults, dtype=torch.float32, device=device),
        torch.tensor(weights / weights.mean(), dtype=torch.float32, device=device),
    )


def _epochs(
    network: Network, settings: NetworkSettings, rows: _Rows, rng: np.random.Generator
) -> Iterator[int]:
    """Train, pausing after each epoch."""
    step = optimiser(network, settings.solver, settings.learning_rate_init)
    for epoch in range(settings.epochs):
        order = rng.permutation(len(rows.inputs))
        for start in range(0, len(order), settings.batch_size):
            batch = order[start : start + settings.batch_size]
            inputs = rows.inputs.take(batch)
            l2 = settings.alpha / len(batch)
            network.backpropagate(inputs, rows.defaults[batch], rows.weights[batch], l2)
            step()
        yield epoch


def _stop_early(
    epochs: Iterator[int], network: Network, settings: NetworkSettings, held_out: _Rows
) -> None:
    best_loss = math.inf
    best_epoch = 0
    best = network.parameters
    for epoch in epochs:
        loss = log_loss(
            network.log_odds(held_out.inputs), held_out.defaults, held_out.weights
        ).item()
        if loss < best_loss - _MIN_IMPROVEMENT:
            best_loss = loss
            best_epoch = epoch
            best = network.parameters.clone()
        elif epoch - best_epoch >= settings.n_iter_no_change:
            break
    else:
        message = f"did not converge in {settings.epochs} epochs; raise epochs"
        warnings.warn(message, FitWarning, stacklevel=1)
    network.parameters.copy_(best)


def optimiser(network: Network, solver: str, rate: float) -> Callable[[], None]:
    """One step of PyTorch's optimiser, with its defaults; `sgd` has scikit-learn's momentum.

    These are its functional forms: the classes import PyTorch's compiler, which takes a second
    in each worker and leaves a cache in the temp folder.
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
def _fast_and_repeatable() -> Iterator[None]:
    """One thread, and no denormal numbers, which are slow to compute with.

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
