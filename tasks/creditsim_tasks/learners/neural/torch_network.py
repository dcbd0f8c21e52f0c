"""The deep network's forward and backward pass in PyTorch, on dense or sparse inputs.

The parameters are one tensor, of which the layers are views, and so is the gradient. The backward
pass is written out, into that tensor: on small batches, autograd's bookkeeping and fresh
allocations cost as much as the arithmetic.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from creditsim_tasks.arrays import Indices
from creditsim_tasks.learners.columns.scaling import Scaler
from creditsim_tasks.learners.neural.network_training import Layer
from creditsim_tasks.matrices import Features

# Each activation in place, and the gradient before it from the gradient after it and its output.
_ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor], Tensor]]] = {
    "relu": (torch.relu_, lambda after, out: torch.ops.aten.threshold_backward(after, out, 0)),
    "tanh": (torch.tanh_, torch.ops.aten.tanh_backward),
    "logistic": (torch.sigmoid_, torch.ops.aten.sigmoid_backward),
}
_ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class DenseInputs:
    values: Tensor

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Indices) -> Self:
        on_device = torch.from_numpy(rows).to(self.values.device)
        return type(self)(self.values.index_select(0, on_device))

    def times(self, weights: Tensor, biases: Tensor) -> Tensor:
        return torch.addmm(biases, self.values, weights)

    def set_gradient(self, gradient: Tensor, error: Tensor, weights: Tensor, l2: float) -> None:
        """Set `gradient` to inputsᵀ × error + l2 × weights."""
        torch.addmm(weights, self.values.T, error, beta=l2, out=gradient)


@dataclass(frozen=True)
class SparseInputs:
    """The inputs are held as one usual row, plus a CSR matrix of each row's departures from it."""

    usual: Tensor
    departures: Any

    def __len__(self) -> int:
        return int(self.departures.shape[0])

    def take(self, rows: Indices) -> Self:
        return type(self)(self.usual, self.departures[rows])

    def times(self, weights: Tensor, biases: Tensor) -> Tensor:
        return _product(self.departures, weights).add_(torch.addmv(biases, weights.T, self.usual))

    def set_gradient(self, gradient: Tensor, error: Tensor, weights: Tensor, l2: float) -> None:
        torch.addr(weights, self.usual, error.sum(0), beta=l2, out=gradient)
        gradient.add_(_product(self.departures.tocsc(), error))


Inputs = DenseInputs | SparseInputs


def inputs_of(values: Features, scaling: Scaler, device: str) -> Inputs:
    if not scaling.is_sparse or device != "cpu":
        return DenseInputs(torch.from_numpy(scaling.dense(values, np.float32)).to(device))
    usual, departures = scaling.usual_and_departures(values)
    return SparseInputs(torch.tensor(usual), departures)


def _product(cells: Any, dense: Tensor) -> Tensor:
    """Multiply a CSR matrix, or a CSC matrix's transpose, by `dense`.

    A weighted bag of embeddings is that product, and is PyTorch's quickest form of it.
    """
    columns, starts, values = map(torch.from_numpy, (cells.indices, cells.indptr, cells.data))
    return embedding_bag(
        columns, dense, starts, mode="sum", per_sample_weights=values, include_last_offset=True
    )


class Network:
    def __init__(self, layers: Sequence[Layer], activation: str, device: str = "cpu") -> None:
        self._activate, self._gradient_before = _ACTIVATIONS[activation]
        self._shapes = [layer.weights.shape for layer in layers]
        count = sum((fan_in + 1) * fan_out for fan_in, fan_out in self._shapes)
        self.parameters = torch.zeros(count, dtype=torch.float32, device=device)
        self.gradient = torch.zeros_like(self.parameters)
        self.layers = self.layers_in(self.parameters)
        self._gradients = self.layers_in(self.gradient)
        for own, given in zip(self.layers, layers, strict=True):
            for part, values in zip(own, given, strict=True):
                part.copy_(torch.from_numpy(values))

    def layers_in(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Give views of each layer's weights and biases."""
        layers = []
        start = 0
        for fan_in, fan_out in self._shapes:
            block = flat[start : start + (fan_in + 1) * fan_out].view(fan_in + 1, fan_out)
            layers.append((block[:-1], block[-1]))
            start += block.numel()
        return layers

    def log_odds(self, inputs: Inputs) -> Tensor:
        blocks = np.split(np.arange(len(inputs)), range(_ROWS_AT_ONCE, len(inputs), _ROWS_AT_ONCE))
        # Copy, not slice: the last bits of a product depend on its input's alignment in memory.
        return torch.cat([self._forward(inputs.take(rows))[-1][:, 0] for rows in blocks])

    def backpropagate(self, inputs: Inputs, defaults: Tensor, weights: Tensor, l2: float) -> None:
        """Set `gradient` for the mean weighted log loss + `l2`/2 × the squared layer weights."""
        *hidden, log_odds = self._forward(inputs)
        error = ((log_odds[:, 0].sigmoid() - defaults) * weights / len(inputs))[:, None]
        for depth in reversed(range(len(self.layers))):
            layer = self.layers[depth][0]
            of_layer, of_biases = self._gradients[depth]
            below = DenseInputs(hidden[depth - 1]) if depth else inputs
            below.set_gradient(of_layer, error, layer, l2)
            torch.sum(error, 0, out=of_biases)
            if depth:
                error = self._gradient_before(error @ layer.T, hidden[depth - 1])

    def _forward(self, inputs: Inputs) -> list[Tensor]:
        """Give each hidden layer's output, then the log odds."""
        outputs = [inputs.times(*self.layers[0])]
        for weights, biases in self.layers[1:]:
            outputs.append(torch.addmm(biases, self._activate(outputs[-1]), weights))
        return outputs
