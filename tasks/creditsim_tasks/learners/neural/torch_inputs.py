"""Standardised rows as tensors for the network's first layer, dense or sparse."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from creditsim_tasks.arrays import Indices
from creditsim_tasks.learners.columns.scaling import Scaler
from creditsim_tasks.matrices import Features


@dataclass(frozen=True)
class DenseInputs:
    values: Tensor

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Indices) -> Self:
        return type(self)(
            self.values.index_select(0, torch.from_numpy(rows).to(self.values.device))
        )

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
