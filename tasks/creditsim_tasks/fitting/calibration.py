"""Maps from a model's PDs to the default rates that held-out loans show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, checked_pds

Calibration = Literal["isotonic", "sigmoid"]

# Trees give PDs of exactly 0 and 1, whose log odds would otherwise decide the whole fit.
_MIN_PD = 1e-6


@dataclass(frozen=True)
class CalibratedAverage(FittedModel):
    """A model from each fold, with the calibration that its held-out loans gave."""

    members: Sequence[tuple[FittedModel, Callable[[Floats], Floats]]]

    def predict(self, values: Matrix) -> Floats:
        calibrated = [calibrate(checked_pds(raw, values)) for raw, calibrate in self.members]
        return np.asarray(np.mean(calibrated, axis=0)).clip(0, 1)


def fit_calibration(method: Calibration, pd: Floats, defaults: Flags) -> Callable[[Floats], Floats]:
    return _isotonic(pd, defaults) if method == "isotonic" else _sigmoid(pd, defaults)


def _isotonic(pd: Floats, defaults: Flags) -> Callable[[Floats], Floats]:
    from scipy.optimize import isotonic_regression

    distinct, position, loans = np.unique(pd, return_inverse=True, return_counts=True)
    rates = isotonic_regression(np.bincount(position, defaults) / loans, weights=loans).x
    return lambda given: np.interp(given, distinct, rates)


def _sigmoid(pd: Floats, defaults: Flags) -> Callable[[Floats], Floats]:
    """Platt's scaling of the log odds, with his smoothed targets."""
    from creditsim_tasks.learners.linear.newton import Objective, minimise

    bad = defaults.sum()
    good = (~defaults).sum()
    targets = np.where(defaults, (bad + 1) / (bad + 2), 1 / (good + 2))
    objective = Objective(_log_odds(pd)[:, None], targets, np.ones(len(pd)), 1e-9, is_lasso=False)
    intercept, slopes, _ = minimise(objective, max_iter=100, tol=1e-12)
    return lambda given: logistic(intercept + slopes[0] * _log_odds(given))


def _log_odds(pd: Floats) -> Floats:
    clipped = pd.clip(_MIN_PD, 1 - _MIN_PD)
    return np.asarray(np.log(clipped / (1 - clipped)))
