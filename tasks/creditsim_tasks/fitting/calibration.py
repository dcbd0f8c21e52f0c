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
    """This averages the folds' models, each calibrated on the loans that its fold held out."""

    members: Sequence[tuple[FittedModel, Callable[[Floats], Floats]]]

    def predict(self, values: Matrix) -> Floats:
        return average_pd([calibrate(checked_pds(raw, values)) for raw, calibrate in self.members])


def average_pd(calibrated: Sequence[Floats]) -> Floats:
    return np.asarray(np.mean(calibrated, axis=0)).clip(0, 1)


def fit_calibration(
    method: Calibration, pd: Floats, defaults: Flags, weights: Floats | None = None
) -> Callable[[Floats], Floats]:
    fit = _isotonic if method == "isotonic" else _sigmoid
    return fit(pd, defaults, np.ones(len(pd)) if weights is None else weights)


def _isotonic(pd: Floats, defaults: Flags, weights: Floats) -> Callable[[Floats], Floats]:
    from scipy.optimize import isotonic_regression

    distinct, position = np.unique(pd, return_inverse=True)
    loans = np.bincount(position, weights)
    rates = isotonic_regression(np.bincount(position, weights * defaults) / loans, weights=loans).x
    return lambda given: np.interp(given, distinct, rates)


def _sigmoid(pd: Floats, defaults: Flags, weights: Floats) -> Callable[[Floats], Floats]:
    """Fit Platt's scaling of the log odds, with his smoothed targets."""
    from creditsim_tasks.learners.linear.newton import Objective, minimise

    bad = defaults.sum()
    good = (~defaults).sum()
    # Each outcome gives about one loan's weight to the other, of the lighter kind.
    bad_weight, good_weight = (weights[side].mean() for side in (defaults, ~defaults))
    lighter = min(bad_weight, good_weight)
    kept_by_defaults = (bad + 2 - lighter / bad_weight) / (bad + 2)
    targets = np.where(defaults, kept_by_defaults, lighter / good_weight / (good + 2))
    objective = Objective(_log_odds(pd)[:, None], targets, weights, 1e-9, is_lasso=False)
    intercept, slopes, *_ = minimise(objective, max_iter=100, tol=1e-12)
    return lambda given: logistic(intercept + slopes[0] * _log_odds(given))


def _log_odds(pd: Floats) -> Floats:
    clipped = pd.clip(_MIN_PD, 1 - _MIN_PD)
    return np.asarray(np.log(clipped / (1 - clipped)))
