"""A tiny book with known answers, which a GPU must give before it is trusted with a unit.

The kernels give the same bits on every device, so the answers are hashes of the PDs. The book has
weights, gaps, text, a sparse column and more values than bins, and the fits use every kernel.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from creditsim_tasks.gpu.batches import fit_in_batches
from creditsim_tasks.gpu.device import Device
from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.learners.fits import Fit
from creditsim_tasks.matrices import Selection, take_columns, take_rows

_SETTINGS: Mapping[str, Mapping[str, Any]] = {
    "logit": {},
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
    "logit": "d2def9e6feeb9a78",
    "lasso": "00795f7f63025836",
    "cart": "f60735f7955033ac",
    "random_forest": "d61744b995157d4d",
    "xgboost": "091ef103285ddf12",
    "deep_net": "1f03f9a82e42ea7c",
}

_LOANS = 5_000
_TRAINED = 4_608


def trial_fits() -> list[Fit]:
    """Give two fits of each learner, of which the second is smaller and has no weights."""
    numbers = np.arange(_LOANS)

    def scattered(prime: int, count: int) -> Any:
        return numbers * numbers * prime % 7919 % count + numbers % 2 * (numbers * prime % 3)

    amount, age, job = scattered(31, 1000), scattered(57, 40), scattered(101, 2)
    has_gap = scattered(211, 9) == 0
    arrears = np.maximum(scattered(307, 50) - 44, 0)
    defaults = amount + 100 * (job + arrears + has_gap) + scattered(401, 1500) > 2000
    columns = [amount, np.where(has_gap, np.nan, age), arrears, job]
    book = Selection.of(np.array(columns, np.float32).T)
    values = take_columns(book, np.arange(3), [(3, 0.0), (3, 1.0), (3, 2.0)])
    weighted = TrainingSet(values, defaults, 0.5 + numbers % 3 / 2).take(numbers[:_TRAINED])
    plain = TrainingSet(values, defaults).take(numbers[:600])
    asked = [take_rows(values, numbers[_TRAINED:])]
    return [
        Fit([LEARNERS[name](**settings)], train, 1, asked)
        for name, settings in _SETTINGS.items()
        for train in (weighted, plain)
    ]


def answers_of(device: Device) -> dict[str, str]:
    hashes = {name: hashlib.sha256() for name in _SETTINGS}
    fits = trial_fits()
    for fit, answer in zip(fits, fit_in_batches(device, fits), strict=True):
        if isinstance(answer, Exception):
            raise answer
        hashes[fit.path[0].name].update(answer.pds[0][0].astype("<f4").tobytes())
    return {name: content.hexdigest()[:16] for name, content in hashes.items()}


def wrong_answers(device: Device) -> list[str]:
    """List the learners whose PDs on this device are not the known ones."""
    return [
        name for name, answer in answers_of(device).items() if answer != KNOWN_ANSWERS.get(name)
    ]
