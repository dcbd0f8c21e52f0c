"""Each trainer of networks against the plainest thing that could replace it.

All run on one thread, on synthetic data, for a fixed number of epochs.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import torch

from creditsim.execution.threads import one_thread
from creditsim_tasks.data.synthetic_bank import synthetic_bank
from creditsim_tasks.elbe_forecast import network as forecast
from creditsim_tasks.elbe_forecast.spec import Training
from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.learners.columns.scaling import scaler

REPEATS = 3
Work = Callable[[], object]


def seconds(work: Work) -> float:
    """The best of a few, after one call that imports and compiles."""
    times = []
    for _ in range(1 + REPEATS):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times[1:])


def plain_pytorch(train: TrainingSet, hidden: tuple[int, ...], epochs: int) -> None:
    inputs = torch.from_numpy(train.derived(scaler).dense(train.values, np.float32))
    defaults = torch.tensor(train.defaults, dtype=torch.float32)
    layers: list[torch.nn.Module] = []
    for fan_in, fan_out in pairwise((inputs.shape[1], *hidden)):
        layers += [torch.nn.Linear(fan_in, fan_out), torch.nn.ReLU()]
    model = torch.nn.Sequential(*layers, torch.nn.Linear(hidden[-1], 1))
    optimiser = torch.optim.Adam(model.parameters(), fused=True)
    for _ in range(epochs):
        for batch in torch.split(torch.randperm(len(inputs)), 256):
            optimiser.zero_grad()
            log_odds = model(inputs[batch])[:, 0]
            loss = torch.nn.functional.binary_cross_entropy_with_logits(log_odds, defaults[batch])
            torch.autograd.backward(loss)
            optimiser.step()


def races() -> dict[str, tuple[Work, Work]]:
    books = synthetic_bank(5_000, 10), synthetic_bank(30_000)
    small, wide = (TrainingSet(book.values, book.defaults) for book in books)
    mlp = LEARNERS["mlp"].parse({"max_iter": 50, "n_iter_no_change": 50})
    as_deep_net = {"hidden_layer_sizes": [16], "batch_size": 200, "epochs": 50}
    shallow = LEARNERS["deep_net"].parse({**as_deep_net, "early_stopping": False})
    deep = LEARNERS["deep_net"].parse({"epochs": 4, "early_stopping": False})
    kernel = LEARNERS["deep_net"].parse({"epochs": 4, "early_stopping": False, "backend": "kernel"})
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((69, 17))
    targets = rng.random((6, 69, 17))
    train = partial(forecast.train, inputs, structure="D", slope=0.5, training=Training(), seed=0)
    return {
        "mlp, against deep_net's trainer": (
            partial(mlp.fit, small, 0),
            partial(shallow.fit, small, 0),
        ),
        "deep_net, against PyTorch's modules": (
            partial(deep.fit, wide, 0),
            partial(plain_pytorch, wide, (300, 200, 100), 4),
        ),
        "deep_net's kernel, against its PyTorch trainer": (
            partial(kernel.fit, wide, 0),
            partial(deep.fit, wide, 0),
        ),
        "the forecast's six folds at once, against one by one": (
            partial(train, targets),
            lambda: [train(one[None]) for one in targets],
        ),
    }


def main() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    with one_thread():
        for name, contenders in races().items():
            ours, theirs = map(seconds, contenders)
            print(f"{name}: {ours:.2f} s and {theirs:.2f} s, {theirs / ours:.1f}×", flush=True)


if __name__ == "__main__":
    main()
