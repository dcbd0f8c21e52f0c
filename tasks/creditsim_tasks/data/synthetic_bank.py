"""`synthetic: bank`: consumer loans with the shape that Alonso and Carbó (2021) give for theirs.

Eight drivers decide each loan's PD, through thresholds, a U shape and interactions that a linear
model cannot represent. Two of them are hidden activity levels, which also decide which of the
sparse columns are non-zero; so the columns are correlated, and the true PD is better than any
model of them can be.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from creditsim.task import named_seed
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.matrices import Values, check_room, gather

ROWS = 75_000
FEATURES = 370
DEFAULT_RATE = 0.0395
MIN_FEATURES = 10
MAX_FEATURES = 20_000
MAX_ROWS = 50_000_000

# So many of the paper's 370 columns have 2, 3 to 5, 6 to 10 and more distinct values.
_MIX = {(2, 2): 105, (3, 5): 99, (6, 10): 34, None: 132}
_MEASURED_DRIVERS = 6


def synthetic_bank(rows: int = ROWS, features: int = FEATURES, seed: int = 0) -> Loans:
    """Draw the book, with each loan's true PD in `columns["true_pd"]`."""
    check_room((rows, features))
    rng = np.random.default_rng(named_seed(seed, "synthetic bank"))
    activity = rng.standard_normal((2, rows))
    drivers = _drivers(activity, rng)
    true_pd = _with_mean(_log_odds(drivers, activity), DEFAULT_RATE)
    defaults = rng.random(rows) < true_pd

    sparse = _sparse_columns(activity, features, rng)
    values = gather(chain(drivers.values(), sparse), (rows, features))
    loans = Loans(
        features=[*drivers, *(f"x{column:03}" for column in range(_MEASURED_DRIVERS, features))],
        values=values,
        is_text=np.zeros(features, dtype=bool),
        defaults=defaults,
        rows=np.arange(1, rows + 1),
        columns={"true_pd": true_pd},
        synthetic=True,
    )
    return replace(loans, notes=[f"Synthetic bank, not real loans: {loans.describe()}."])


def _sparse_columns(activity: Floats, features: int, rng: np.random.Generator) -> Iterator[Values]:
    rows = activity.shape[1]
    propensity = np.exp(activity - 0.5)
    for column, levels in enumerate(_sparse_kinds(features), start=_MEASURED_DRIVERS):
        share = 0.002 * 100 ** rng.random()
        active = np.flatnonzero(rng.random(rows) < share * propensity[column % 2])
        values = np.zeros(rows, dtype=np.float32)
        if levels is None:
            values[active] = np.round(rng.lognormal(6, 1.2, len(active)), 2)
        else:
            count = rng.integers(levels[0], levels[1], endpoint=True)
            values[active] = rng.integers(1, count, len(active))
        yield values


def _drivers(activity: Floats, rng: np.random.Generator) -> dict[str, Floats]:
    rows = activity.shape[1]
    return {
        "age": np.round(18 + rng.gamma(4, 6, rows)),
        "income": np.round(np.exp(10.2 + 0.25 * activity[0] + 0.45 * rng.standard_normal(rows))),
        "utilisation": np.round(rng.beta(1.2, 2.2, rows), 3),
        "debt_to_income": np.round(rng.gamma(3, 0.1, rows), 3),
        "months_on_book": np.round(rng.exponential(40, rows)),
        "days_past_due": np.round(rng.exponential(20, rows)) * (rng.random(rows) < 0.12),
    }


def _log_odds(drivers: dict[str, Floats], activity: Floats) -> Floats:
    stretched = drivers["utilisation"] > 0.65
    log_odds: Floats = (
        0.9 * np.minimum(((drivers["age"] - 42) / 16) ** 2, 1.5)
        - 0.6 * np.log(drivers["income"] / 27_000)
        + 0.9 * stretched
        + 1.0 * (drivers["utilisation"] < 0.06)
        + 1.3 * stretched * (drivers["debt_to_income"] > 0.35)
        + 1.2 * (drivers["months_on_book"] < 12) * (drivers["debt_to_income"] > 0.25)
        + 1.5 * np.tanh(drivers["days_past_due"] / 15)
        - 0.45 * activity[0]
        + 0.45 * np.abs(activity[1])
    )
    return log_odds


def _with_mean(log_odds: Floats, rate: float) -> Floats:
    """Turn the log odds into PDs, after adding the intercept that gives them the mean `rate`."""
    from scipy.optimize import brentq
    from scipy.special import expit

    intercept = brentq(lambda shift: expit(log_odds + shift).mean() - rate, -30, 30)
    return np.asarray(expit(log_odds + intercept))


def _sparse_kinds(features: int) -> list[tuple[int, int] | None]:
    """Scale the paper's mix of columns, less the drivers, to this many features."""
    kinds = [kind for kind, count in _MIX.items() for _ in range(count)][:-_MEASURED_DRIVERS]
    wanted = features - _MEASURED_DRIVERS
    return [kinds[position * len(kinds) // wanted] for position in range(wanted)]
