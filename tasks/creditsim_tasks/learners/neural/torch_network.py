"""A multilayer perceptron in PyTorch, whose parameters and gradients are each one tensor.

The backward pass is written out, into that one tensor: on small batches, autograd's bookkeeping
and fresh allocations cost as much as the arithmetic.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from creditsim_tasks.learners.neural.network_training import Layer
from creditsim_tasks.learners.neural.torch_inputs import DenseInputs, Inputs

# Each activation in place, and the gradient before it from the gradient after it and its output.
_ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor], Tensor]]] = {
    "relu": (torch.relu_, lambda after, out: torch.ops.aten.threshold_backward(after, out, 0)),
    "tanh": (torch.tanh_, torch.ops.aten.tanh_backward),
    "logistic": (torch.sigmoid_, torch.ops.aten.sigmoid_backward),
}
_ROWS_AT_ONCE = 1024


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
