"""Checks on the arguments of the public formulas in `irb` and `portfolio`.

Each gives its argument back as an array or a number, or raises a `ValueError` that names it.
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Flags, Floats


class DefaultCorrelation(float):
    """A float of this type is a default correlation, and warns if given as an asset correlation."""


def amounts(name: str, given: ArrayLike) -> Floats:
    values = np.asarray(given, dtype=np.float64)
    is_right = (values >= 0) & (values < np.inf)
    if not _all(is_right):
        raise ValueError(f"{name} must be a finite number, 0 or more; got {values[~is_right][0]:g}")
    return values


def fractions(name: str, given: ArrayLike) -> Floats:
    values = np.asarray(given, dtype=np.float64)
    if not _all((values >= 0) & (values <= 1)):
        largest = amounts(name, values).max()
        raise ValueError(
            f"{name} must lie between 0 and 1; got {largest:g}. If that is a percentage, write "
            f"{largest / 100:g}."
        )
    return values


def _all(flags: Flags) -> bool:
    """Do what `all` does. On a scale's few grades, this is several times as quick."""
    return bool(np.count_nonzero(flags) == flags.size)


def asset_correlations(given: ArrayLike) -> Floats:
    if isinstance(given, DefaultCorrelation):
        warnings.warn(
            f"asset_correlation was given {given:.4g}, the correlation between defaults. The asset "
            "correlation is several times as high, so this understates the risk. Use "
            "Moments.asset_correlation(), or portfolio.asset_correlation_from_counts.",
            stacklevel=4,
        )
    return fractions("asset_correlation", given)


def outcomes(given: ArrayLike) -> Flags:
    values = np.asarray(given)
    if values.ndim != 1 or not (values.dtype == bool or np.isin(values, (0, 1)).all()):
        raise ValueError("defaulted must have a 0 or a 1 for each loan")
    return values.astype(bool)


def default_counts(loans: ArrayLike, defaults: ArrayLike) -> tuple[Floats, Floats]:
    counts, bad = amounts("loans", loans), amounts("defaults", defaults)
    if counts.shape != bad.shape:
        counts, bad = np.broadcast_arrays(counts, bad)
    if not _all((counts >= 1) & (bad <= counts) & (counts % 1 + bad % 1 == 0)):
        raise ValueError(
            "loans and defaults must be whole numbers, with 0 ≤ defaults ≤ loans and a loan at "
            "least"
        )
    return counts, bad


def fraction(name: str, given: float) -> float:
    return float(given) if 0 <= given <= 1 else float(fractions(name, given))


def level(given: float, name: str = "alpha") -> float:
    if fraction(name, given) in (0, 1):
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {given:g}")
    return float(given)


def count(name: str, given: float) -> int:
    if not (given >= 1 and given % 1 == 0):
        raise ValueError(f"{name} must be a whole number, 1 or more; got {given}")
    return int(given)
