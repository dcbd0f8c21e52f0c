"""The deep network's trainer, against PyTorch's own."""

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss

from creditsim_tasks.learners import TrainingSet
from creditsim_tasks.learners.base import FitWarning
from creditsim_tasks.learners.columns.scaling import scaler
from creditsim_tasks.learners.neural.deep_net import DeepNet
from creditsim_tasks.learners.neural.network_training import first_layers
from creditsim_tasks.learners.neural.torch_network import (
    DenseInputs,
    Network,
    SparseInputs,
    inputs_of,
)
from creditsim_tasks.learners.neural.torch_training import optimiser
from helpers import book

ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh, "logistic": torch.sigmoid}
OPTIMISERS = {
    "adam": torch.optim.Adam,
    "sgd": lambda values, lr: torch.optim.SGD(values, lr, momentum=0.9, nesterov=True),
    "rmsprop": torch.optim.RMSprop,
}


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("solver", OPTIMISERS)
@pytest.mark.parametrize("kind", [DenseInputs, SparseInputs])
def test_steps_match_autograd_and_pytorchs_optimisers(activation, solver, kind):
    rng = np.random.default_rng(0)
    values, outcomes = book(80, 40, sparse=kind is SparseInputs)
    values[::2, 5] = np.nan
    values[7] = 0
    scaling, batch = scaler(TrainingSet(values + 2, outcomes)), np.arange(64)[::-1].copy()
    ours = inputs_of(values + 2, scaling, "cpu").take(batch)
    assert isinstance(ours, kind)
    inputs = torch.from_numpy(scaling.dense(values + 2, np.float32)[batch])
    defaults = torch.tensor(outcomes[batch], dtype=torch.float32)
    weights = torch.tensor(rng.uniform(0.5, 2, 64), dtype=torch.float32)
    network = Network(
        first_layers(DeepNet(hidden_layer_sizes=[8, 5]), inputs.shape[1], 0.5, rng), activation
    )
    reference = network.parameters.clone().requires_grad_()
    our_step, theirs = optimiser(network, solver, 0.01), OPTIMISERS[solver]([reference], 0.01)
    for _ in range(5):
        layers, output = network.layers_in(reference), inputs
        for matrix, biases in layers[:-1]:
            output = ACTIVATIONS[activation](output @ matrix + biases)
        log_odds = (output @ layers[-1][0] + layers[-1][1])[:, 0]
        loss = torch.nn.functional.binary_cross_entropy_with_logits(log_odds, defaults, weights)
        theirs.zero_grad()
        (loss + 0.03 / 2 * sum(matrix.square().sum() for matrix, _ in layers)).backward()
        network.backpropagate(ours, defaults, weights, 0.03)
        torch.testing.assert_close(network.log_odds(ours), log_odds.detach())
        torch.testing.assert_close(network.gradient, reference.grad)
        our_step()
        theirs.step()
    torch.testing.assert_close(network.parameters, reference.detach())


@pytest.mark.parametrize("backend", ["library", "kernel"])
def test_early_stopping_is_the_default_and_prevents_overfitting(backend):
    values, defaults = book(1600, 30)
    train = TrainingSet(values[:600], defaults[:600])
    losses = [
        log_loss(
            defaults[600:],
            DeepNet(epochs=60, backend=backend, **settings).fit(train, 0).predict(values[600:]),
        )
        for settings in ({}, {"early_stopping": False})
    ]
    assert losses[0] < 0.6 * losses[1]


def test_running_out_of_epochs_is_reported_and_the_processor_is_restored():
    with pytest.warns(FitWarning, match="did not converge in 2 epochs"):
        DeepNet(epochs=2).fit(TrainingSet(*book()), 0)
    assert np.float32(1e-38) / np.float32(10) > 0
