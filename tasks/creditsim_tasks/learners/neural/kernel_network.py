"""The deep network with `backend: kernel`: its forward pass, and its step of training.

The parameters are one flat array, of which the layers are views, and so is the gradient. A step
runs the batch forward, and takes each layer's *error*, the loss's derivative in its sums, backward.
The products and the optimisers are in `kernel_arithmetic`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from creditsim_tasks.arrays import Floats, Indices, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel
from creditsim_tasks.learners.columns.scaling import Scaler
from creditsim_tasks.learners.compiled.vectors import PART
from creditsim_tasks.learners.neural import kernel_arithmetic as kernels
from creditsim_tasks.learners.neural.kernel_arithmetic import Singles, aligned_zeros
from creditsim_tasks.learners.neural.network_settings import NetworkSettings
from creditsim_tasks.learners.neural.network_training import Layer, Trainer, relative_weights
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Features

_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class Inputs:
    """The scaled rows are one usual row plus departures, which on a sparse book are mostly 0."""

    usual: Singles
    departures: Any
    """This is an array, or on a sparse book a CSR matrix."""

    def __len__(self) -> int:
        return int(self.departures.shape[0])

    def write_departures(self, rows: Indices, out: Singles) -> None:
        """Write these rows' departures into `out`. If it is wider, its other columns stay zero."""
        cells = self.departures
        if isinstance(cells, np.ndarray):
            out[:, : cells.shape[1]] = cells.take(rows, axis=0)
        else:
            out.fill(0)
            kernels.spread_rows(cells.indptr, cells.indices, cells.data, rows, out)


def inputs_of(values: Features, scaling: Scaler) -> Inputs:
    if not scaling.is_sparse:
        return Inputs(np.zeros(len(scaling.kept), np.float32), scaling.dense(values, np.float32))
    return Inputs(*scaling.usual_and_departures(values))


class Network:
    """Each layer is padded with units that have no weights, to a width that the kernels take."""

    def __init__(self, layers: Sequence[Layer], activation: str) -> None:
        self.sizes = [len(layers[0].weights), *(len(layer.biases) for layer in layers)]
        self.widths = [math.ceil(size / PART) * PART for size in self.sizes]
        self.activation = activation
        self.parameters = aligned_zeros(
            sum((rows + 1) * width for rows, width in pairwise(self.widths))
        )
        self.padded = self.layers_in(self.parameters)
        for own, given in zip(self.layers(), layers, strict=True):
            own.weights[:] = given.weights
            own.biases[:] = given.biases

    def layers(self) -> list[Layer]:
        """Give views of the layers without their padding."""
        shapes = pairwise(self.sizes)
        return [
            Layer(weights[:fan_in, :fan_out], biases[:fan_out])
            for (weights, biases), (fan_in, fan_out) in zip(self.padded, shapes, strict=True)
        ]

    def layers_in(self, flat: Singles) -> list[Layer]:
        layers = []
        for rows, width in pairwise(self.widths):
            block = flat[: (rows + 1) * width].reshape(rows + 1, width)
            layers.append(Layer(block[:-1], block[-1]))
            flat = flat[block.size :]
        return layers

    def log_odds(self, inputs: Inputs) -> Floats:
        outputs = [aligned_zeros(_ROWS_AT_ONCE, width) for width in self.widths]
        log_odds = np.empty(len(inputs))
        for start in range(0, len(inputs), _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(inputs)))
            log_odds[rows] = self.forward(inputs, rows, [one[: len(rows)] for one in outputs])
        return log_odds

    def forward(self, inputs: Inputs, rows: Indices, outputs: Sequence[Singles]) -> Singles:
        """Fill `outputs` with the inputs' departures and each layer's output; give the log odds."""
        inputs.write_departures(rows, outputs[0])
        for depth, (weights, biases) in enumerate(self.padded, start=1):
            shared = inputs.usual @ weights[: len(inputs.usual)] if depth == 1 else 0
            outputs[depth][:] = biases + shared
            kernels.add_product(outputs[depth], outputs[depth - 1], weights)
            if depth < len(self.padded):
                self._activate(outputs[depth], self.sizes[depth])
        return outputs[-1][:, 0]

    def _activate(self, output: Singles, units: int) -> None:
        if self.activation == "relu":
            kernels.relu(output.reshape(-1))
        elif self.activation == "tanh":
            np.tanh(output, out=output)
        else:
            output[:, :units] = (1 + np.tanh(output[:, :units] / 2)) / 2


@dataclass(frozen=True)
class TrainedNetwork(FittedModel):
    network: Network
    scaling: Scaler

    def predict(self, values: Matrix) -> Floats:
        return logistic(self.network.log_odds(inputs_of(values, self.scaling)))


class KernelTrainer(Trainer):
    def __init__(
        self, layers: Sequence[Layer], settings: NetworkSettings, scaling: Scaler, rows: TrainingSet
    ) -> None:
        self.network = network = Network(layers, settings.activation)
        self._settings = settings
        self._scaling = scaling
        self._inputs = inputs_of(rows.values, scaling)
        self._defaults = rows.defaults
        self._weights = relative_weights(rows)
        self._gradient = aligned_zeros(len(network.parameters))
        self._gradients = network.layers_in(self._gradient)
        self._moments = aligned_zeros(2, len(network.parameters))
        self._steps = 0
        batch = min(settings.batch_size, len(rows))
        self._outputs = [aligned_zeros(batch, width) for width in network.widths]
        self._errors = [aligned_zeros(batch, width) for width in network.widths[1:]]
        self._transposed = [aligned_zeros(*layer.weights.T.shape) for layer in network.padded[1:]]
        self._usual = [aligned_zeros(width) for width in network.widths[:-1]]
        self._usual[0][: len(self._inputs.usual)] = self._inputs.usual

    def watch(self, held_out: TrainingSet) -> Callable[[], float]:
        inputs = inputs_of(held_out.values, self._scaling)
        signs = np.where(held_out.defaults, -1.0, 1.0)
        weights = relative_weights(held_out)
        return lambda: float(
            (np.logaddexp(0, signs * self.network.log_odds(inputs)) * weights).mean()
        )

    def model(self) -> FittedModel:
        copy = Network(self.network.layers(), self.network.activation)
        return TrainedNetwork(copy, self._scaling)

    def step(self, batch: Indices) -> None:
        network = self.network
        outputs = [output[: len(batch)] for output in self._outputs]
        errors = [error[: len(batch)] for error in self._errors]
        log_odds = network.forward(self._inputs, batch, outputs)
        pd = logistic(log_odds.astype(np.float64))
        errors[-1][:, 0] = (pd - self._defaults[batch]) * self._weights[batch] / len(batch)
        l2 = np.float32(self._settings.alpha / len(batch))
        for depth in reversed(range(len(errors))):
            layer = network.padded[depth].weights
            of_weights, of_biases = self._gradients[depth]
            kernels.sum_rows(errors[depth], of_biases)
            kernels.start_gradient(of_weights, layer, l2, self._usual[depth], of_biases)
            kernels.add_transposed_product(of_weights, outputs[depth], errors[depth])
            if depth:
                kernels.transpose(layer, self._transposed[depth - 1])
                errors[depth - 1].fill(0)
                kernels.add_product(errors[depth - 1], errors[depth], self._transposed[depth - 1])
                self._through_activation(errors[depth - 1], outputs[depth])
        self._steps += 1
        solver = _SOLVERS[self._settings.solver]
        rate = float(self._settings.learning_rate_init)
        solver(network.parameters, self._gradient, self._moments, rate, self._steps)

    def _through_activation(self, error: Singles, output: Singles) -> None:
        if self._settings.activation == "relu":
            kernels.relu_backward(error, output)
        elif self._settings.activation == "tanh":
            error *= 1 - output * output
        else:
            error *= output * (1 - output)


_SOLVERS = {"adam": kernels.adam, "sgd": kernels.sgd, "rmsprop": kernels.rmsprop}
