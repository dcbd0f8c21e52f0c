"""The neural network of Ramos González (2023), which forecasts a cohort's ELBE curve.

It has three hidden layers, and an output for each horizon, which is here a month in default. A unit
trains it with PyTorch, and the views run it with NumPy alone. A PReLU layer multiplies what is
below zero by `slope`, which is fixed.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from creditsim_tasks.arrays import Floats, logistic
from creditsim_tasks.elbe_forecast.spec import Training

PRELU_LAYERS = {"A": 0, "B": 4, "C": 1, "D": 2}
"""So many layers, from the first, are PReLU (the thesis's Table 1). The rest are sigmoid."""

# Where a step would be longer, it is shortened: without sigmoids, descent can otherwise diverge.
_LONGEST_GRADIENT = 0.05


def predict(layers: Sequence[Floats], inputs: Floats, structure: str, slope: float) -> Floats:
    """Run the network without PyTorch. Each layer is its weights, with its biases as a last row."""
    for depth, layer in enumerate(layers):
        summed = inputs @ layer[:-1] + layer[-1]
        is_prelu = depth < PRELU_LAYERS[structure]
        inputs = np.where(summed < 0, slope * summed, summed) if is_prelu else logistic(summed)
    return inputs


def train(
    inputs: Floats, targets: Floats, structure: str, slope: float, training: Training, seed: int
) -> list[list[Floats]]:
    """Train a network for each of `targets` (networks × rows × horizons), all at once.

    It takes full-batch gradient descent with momentum, on the mean squared error over the cells
    that are not NaN.
    """
    import torch

    known = ~np.isnan(targets)
    share = torch.tensor(known / known.sum(axis=(1, 2), keepdims=True))
    wanted = torch.tensor(np.nan_to_num(targets))
    rows = torch.tensor(inputs).repeat(len(targets), 1, 1)
    initial = _initial_layers(inputs.shape[1], targets, structure, training, seed)
    layers = [
        torch.tensor(part, requires_grad=True)
        for layer in initial
        for part in (layer[:, :-1], layer[:, -1:])
    ]
    velocities = [torch.zeros_like(part) for part in layers]
    for _ in range(training.epochs):
        output: Any = rows
        for depth, (weights, biases) in enumerate(zip(layers[::2], layers[1::2], strict=True)):
            output = torch.baddbmm(biases, output, weights)
            is_prelu = depth < PRELU_LAYERS[structure]
            output = torch.nn.functional.leaky_relu(output, slope) if is_prelu else output.sigmoid()
        gradients = torch.autograd.grad(output, layers, 2 * share * (output.detach() - wanted))
        with torch.no_grad():
            length = torch.cat([part.flatten(1) for part in gradients], 1).norm(dim=1)
            scale = (_LONGEST_GRADIENT / length).clamp_(max=1).view(-1, 1, 1)
            for part, velocity, gradient in zip(layers, velocities, gradients, strict=True):
                velocity.mul_(training.momentum).addcmul_(gradient, scale)
                part.sub_(velocity, alpha=training.learning_rate)
    stacked = [
        torch.cat(pair, 1).detach().numpy() for pair in zip(layers[::2], layers[1::2], strict=True)
    ]
    return [list(network) for network in zip(*stacked, strict=True)]


def _initial_layers(
    inputs: int, targets: Floats, structure: str, training: Training, seed: int
) -> list[Floats]:
    """Give layers with Glorot's weights, and with output biases at each network's mean curve."""
    rng = np.random.default_rng(seed)
    layers = []
    for fan_in, fan_out in pairwise((inputs, *training.hidden_layer_sizes, targets.shape[2])):
        weights = rng.uniform(-1, 1, (fan_in, fan_out)) * np.sqrt(6 / (fan_in + fan_out))
        layers.append(np.tile(np.vstack([weights, np.zeros(fan_out)]), (len(targets), 1, 1)))
    mean = np.ma.masked_invalid(targets).mean(axis=1).filled(0.5).clip(0.01, 0.99)
    ends_in_prelu = PRELU_LAYERS[structure] == len(layers)
    layers[-1][:, -1] = mean if ends_in_prelu else np.log(mean / (1 - mean))
    return layers
