"""Synthetic books with one column of a kind that banks have and textbooks do not.

But for `interaction`, the true log odds are a sum over the columns, so a good scorecard leaves a
boosted model nothing to gain.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from creditsim_tasks.arrays import Floats, logistic

Column = tuple[Any, Floats]
"""Its values, and what each adds to the log odds."""


def _sub_grades(rng: Generator, loans: int, _income: Floats) -> Column:
    step = rng.integers(35, size=loans)
    return [f"{chr(65 + one // 5)}{1 + one % 5}" for one in step], (step - 17) / 10


def _rating_ends(rng: Generator, loans: int, _income: Floats) -> Column:
    ratings = {"AAA": -5, "AA": -4, "A": -2.5, "BBB": -1.5, "BB": -0.5, "B": 0.5, "CCC": 2.5}
    drawn = rng.choice(list(ratings), loans, p=[0.025, 0.045, 0.2, 0.35, 0.22, 0.125, 0.035])
    return drawn, np.array([ratings[one] for one in drawn])


def _rare_flag(rng: Generator, loans: int, _income: Floats) -> Column:
    flag = rng.binomial(1, 0.03, loans)
    return flag, 3.5 * flag - 0.5


def _safe_level(rng: Generator, loans: int, _income: Floats) -> Column:
    security = rng.choice(["deposit", "car", "unsecured"], loans)
    return security, np.where(security == "deposit", -30.0, 0.4)


def _special_codes(rng: Generator, loans: int, _income: Floats) -> Column:
    months = rng.choice([-9, -7, 0], loans, p=[0.1, 0.3, 0.6])
    months = np.where(months < 0, months, rng.integers(72, size=loans))
    return months, np.select([months == -9, months == -7], [2.0, -1.2], 1.4 - months / 36)


def _valley(rng: Generator, loans: int, _income: Floats) -> Column:
    growth = rng.uniform(-1, 1, loans)
    return growth.round(3), 3 * growth**2 - 1.2


def _mostly_missing(rng: Generator, loans: int, _income: Floats) -> Column:
    score = np.where(rng.random(loans) < 0.09, rng.standard_normal(loans), np.nan)
    return (500 + 60 * score).round(), -2.5 * np.nan_to_num(score)


def _interaction(rng: Generator, loans: int, income: Floats) -> Column:
    is_self_employed = rng.binomial(1, 0.5, loans)
    return is_self_employed, (2 * is_self_employed - 1) * 0.7 * income


COLUMNS: dict[str, Callable[[Generator, int, Floats], Column]] = {
    "sub_grades": _sub_grades,
    "rating_ends": _rating_ends,
    "rare_flag": _rare_flag,
    "safe_level": _safe_level,
    "special_codes": _special_codes,
    "valley": _valley,
    "mostly_missing": _mostly_missing,
    "interaction": _interaction,
}


def awkward_book(kind: str, rng: Generator, loans: int = 12_000) -> tuple[dict[str, Any], Floats]:
    """The columns of a loan file, with that kind of column as `awkward`, and the true PDs."""
    income, debt = rng.standard_normal((2, loans))
    values, effect = COLUMNS[kind](rng, loans, income)
    true_pd = logistic(-2.7 + effect - 0.25 * income + 0.35 * debt)
    columns = {
        "awkward": values,
        "income": np.exp(10 + income / 2).round(),
        "debt_ratio": logistic(debt / 2 - 1).round(4),
        "default": rng.binomial(1, true_pd),
    }
    return columns, true_pd
