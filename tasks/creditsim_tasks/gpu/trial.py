"""A tiny book with known answers, which a GPU must give before it is trusted with a unit.

The kernels give the same bits on every device, so the answers are hashes of the PDs. The book has
weights, gaps, text, a sparse column and more values than bins, and the fits use every kernel.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from creditsim_tasks.gpu.batches import answers
from creditsim_tasks.gpu.device import Gpu
from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.learners.fits import Fit
from creditsim_tasks.matrices import Selection, take_columns, take_rows

_SETTINGS: Mapping[str, Mapping[str, Any]] = {
    "logit": {"C": 1e4},  # With the flags of a text column, that needs the precise Hessian.
    "lasso": {"C": 0.05},
    "cart": {"max_depth": 3, "criterion": "entropy"},
    "random_forest": {"n_estimators": 3, "max_depth": 4},
    "xgboost": {
        "n_estimators": 3,
        "max_depth": 3,
        "subsample": 0.75,
        "colsample_bynode": 0.75,
        "monotone": {"0": "increasing"},
    },
    "deep_net": {"hidden_layer_sizes": (70, 5), "epochs": 2, "batch_size": 1500},
}
KNOWN_ANSWERS = {
    "logit": "be36e6b5ed061c0a",
    "lasso": "d0057c2dcac5ed00",
    "cart": "f60735f7955033ac",
    "random_forest": "274cb4e31ba560ea",
    "xgboost": "47acd93f67341600",
    "deep_net": "84b68687b4f34a0f",
}

_LOANS = 5_000
_TRAINED = 4_608


def trial_fits() -> list[Fit]:
    """Give two fits of each learner. The second is smaller, and has no weights and no text."""
    numbers = np.arange(_LOANS)

    def scattered(prime: int, count: int) -> Any:
        return numbers * numbers * prime % 7919 % count + numbers % 2 * (numbers * prime % 3)

    amount, age, job = scattered(31, 1000), scattered(57, 40), scattered(101, 2)
    has_gap = scattered(211, 9) == 0
    arrears = np.maximum(scattered(307, 50) - 44, 0)
    defaults = amount + 100 * (job + arrears + has_gap) + scattered(401, 1500) > 2000
    columns = [amount, np.where(has_gap, np.nan, age), arrears, job]
    book = Selection.of(np.array(columns, np.float32).T)
    values = take_columns(book, np.arange(3), [(3, level) for level in np.unique(job)])
    weighted = TrainingSet(values, defaults, 0.5 + numbers % 3 / 2)
    plain = TrainingSet(take_columns(book, np.arange(3)), defaults)
    return [
        Fit(
            [LEARNERS[name](**settings)],
            whole.take(numbers[:rows]),
            1,
            [take_rows(whole.values, numbers[_TRAINED:])],
        )
        for name, settings in _SETTINGS.items()
        for whole, rows in ((weighted, _TRAINED), (plain, 600))
    ]


def answers_of(device: Gpu) -> dict[str, str]:
    hashes = {name: hashlib.sha256() for name in _SETTINGS}
    fits = trial_fits()
    for fit, answer in zip(fits, answers(device, fits), strict=True):
        hashes[fit.path[0].name].update(answer.pds[0][0].astype("<f4").tobytes())
    return {name: content.hexdigest()[:16] for name, content in hashes.items()}


def wrong_answers(device: Gpu) -> list[str]:
    """List the learners whose PDs on this device are not the known ones."""
    given = answers_of(device)
    return [name for name in given if given[name] != KNOWN_ANSWERS.get(name)]
