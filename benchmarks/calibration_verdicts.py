"""How often the report's first page doubts or fails PDs that are true, and PDs that are wrong.

The books are synthetic. Each is tested on three repeats of five stratified folds, and once as a
whole, as the later loans of a split in time are.
"""

from collections import Counter
from itertools import product

import numpy as np
from sklearn.model_selection import RepeatedStratifiedKFold

from creditsim_tasks.arrays import Flags, Floats, logistic
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.pd_models.blocks.capital.validation import (
    CalibrationTests,
    calibration_verdict,
)

BOOKS = 400
DESIGNS = [(2_000, -2.4), (2_000, -4.4), (20_000, -3.6)]
"""The loans, and their mean log odds."""


def in_folds(defaults: Flags, pd: Floats, seed: int) -> str:
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=3, random_state=seed)
    units = (
        Predictions(rows.astype(np.int32), defaults[rows], pd[rows].astype(np.float32))
        for _, rows in folds.split(pd, defaults)
    )
    return calibration_verdict([CalibrationTests(unit, 0.2).p_values() for unit in units])


def at_once(defaults: Flags, pd: Floats, _seed: int) -> str:
    unit = Predictions(np.arange(len(pd), dtype=np.int32), defaults, pd.astype(np.float32))
    return calibration_verdict([CalibrationTests(unit, None).p_values()])


def main() -> None:
    for verdict, (loans, level) in product((in_folds, at_once), DESIGNS):
        found: Counter[tuple[str, str]] = Counter()
        for seed in range(BOOKS):
            rng = np.random.default_rng(seed)
            true = logistic(level + rng.standard_normal(loans))
            defaults = rng.random(loans) < true
            for kind, pd in (("true", true), ("halved", true / 2)):
                found[kind, verdict(defaults, pd, seed)] += 1
        shares = (f"{' '.join(key)} {count / BOOKS:.1%}" for key, count in sorted(found.items()))
        print(
            f"{verdict.__name__}, {loans:,} loans, {true.mean():.1%} defaults:", *shares, sep="  "
        )


if __name__ == "__main__":
    main()
