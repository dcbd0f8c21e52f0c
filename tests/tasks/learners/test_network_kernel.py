"""The deep network's kernel, against NumPy and the trainer in PyTorch."""

import numpy as np
import pytest

from creditsim import SettingError
from creditsim_tasks.learners import TrainingSet
from creditsim_tasks.learners.columns.scaling import scaler
from creditsim_tasks.learners.neural.deep_net import DeepNet
from creditsim_tasks.learners.neural.kernel_arithmetic import add_product, add_transposed_product
from creditsim_tasks.learners.neural.kernel_network import KernelTrainer
from creditsim_tasks.learners.neural.network_training import first_layers
from creditsim_tasks.learners.neural.torch_training import TorchTrainer
from helpers import book


@pytest.mark.parametrize("width", range(16, 321, 16))
def test_the_products_are_numpys(width):
    rng = np.random.default_rng(width)
    rows = rng.integers(1, 200)
    inner = 16 * rng.integers(1, 12)
    left = (rng.normal(size=(rows, inner)) * (rng.random((rows, inner)) < 0.4)).astype(np.float32)
    for product, factor in ((add_product, left), (add_transposed_product, left.T)):
        right = rng.normal(size=(factor.shape[1], width)).astype(np.float32)
        out = np.ones((len(factor), width), np.float32)
        product(out, left, right)
        np.testing.assert_allclose(out, 1 + factor.astype(float) @ right, atol=1e-4)


@pytest.mark.parametrize("sparse", [False, True])
def test_bfloat16_gives_the_pds_of_float32_and_keeps_its_own_key(sparse):
    values, defaults = book(1201, 40, sparse=sparse)
    single, halved = (
        DeepNet(backend="kernel", epochs=3, early_stopping=False, precision=precision)
        for precision in ("float32", "bfloat16")
    )
    train = TrainingSet(values, defaults)
    np.testing.assert_array_equal(
        halved.fit(train, 0).predict(values), single.fit(train, 0).predict(values)
    )
    assert "precision" not in single.key_settings()
    assert halved.key_settings() == {**single.key_settings(), "precision": "bfloat16"}


def test_the_library_refuses_bfloat16():
    with pytest.raises(SettingError, match="bfloat16 needs backend: kernel"):
        DeepNet(precision="bfloat16")


@pytest.mark.parametrize("activation", ["relu", "tanh", "logistic"])
@pytest.mark.parametrize("solver", ["adam", "sgd", "rmsprop"])
@pytest.mark.parametrize("sparse", [False, True])
def test_its_steps_are_the_librarys(activation, solver, sparse):
    rng = np.random.default_rng(0)
    values, defaults = book(100, 40, sparse=sparse)
    values[::2, 5] = np.nan
    values[7] = 0
    train = TrainingSet(values + 2, defaults, rng.uniform(0.5, 2, 100))
    scaling = scaler(train)
    assert scaling.is_sparse == sparse
    settings = DeepNet(
        hidden_layer_sizes=[70, 5],
        activation=activation,
        solver=solver,
        learning_rate_init=0.01,
        alpha=2,
    )
    layers = first_layers(settings, len(scaling.kept), 0.2, rng)
    ours = KernelTrainer(layers, settings, scaling, train)
    theirs = TorchTrainer(layers, settings, scaling, train)
    for size in (80, 80, 20, 80, 1):
        batch = rng.permutation(100)[:size]
        ours.step(batch)
        theirs.step(batch)
    trained = zip(ours.network.layers(), theirs.network.layers, layers, strict=True)
    for own, (weights, biases), first in trained:
        assert np.abs(own.weights - first.weights).max() > 1e-3
        np.testing.assert_allclose(own.weights, weights, atol=5e-5)
        np.testing.assert_allclose(own.biases, biases, atol=5e-5)
    assert ours.watch(train)() == pytest.approx(theirs.watch(train)(), rel=1e-4)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_short_fit_gives_the_librarys_pds(sparse):
    values, defaults = book(1200, 40, sparse=sparse)
    settings = {"hidden_layer_sizes": [20, 7], "learning_rate_init": 0.03, "activation": "tanh"}
    kernel, library = (
        DeepNet(backend=backend, **settings).fit(TrainingSet(values + 2, defaults), 0)
        for backend in ("kernel", "library")
    )
    assert kernel.predict(values + 2) == pytest.approx(library.predict(values + 2), abs=1e-4)
