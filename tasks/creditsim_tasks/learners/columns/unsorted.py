"""A quick way to standardise a dense book, for a logit with `solver: fast`.

The usual `scaler` sorts every column. This needs no sort of the whole book: it takes each mean and
deviation in a pass, in single precision, and judges sparsity from a sample of the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Matrix
from creditsim_tasks.learners.columns.profile import SPARSE_BELOW
from creditsim_tasks.learners.columns.scaling import Scaler
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Values

_ROWS_FOR_SPARSITY = 128
_ROWS_FOR_A_MEDIAN = 4096
_SAFE_TO_SQUARE = (1e-15, 1e15)


class Standardised(NamedTuple):
    scaling: Scaler
    columns: Matrix


def standardised(train: TrainingSet) -> Standardised | None:
    """Scale the columns as `scaler` would.

    The result is `None` if the book is too sparse, is too large to copy, or has no column that
    varies.
    """
    values = train.values
    if not isinstance(values, np.ndarray) or _seems_sparse(values):
        return None
    given = list(values.T)
    # Where no training row has a gap, the median serves only new loans, and a sample's will do.
    median = _middle(_sample(values, _ROWS_FOR_A_MEDIAN))
    flagged = np.flatnonzero(np.isnan(values.min(axis=0)))
    for feature in flagged:
        is_missing = np.isnan(given[feature])
        median[feature] = 0 if is_missing.all() else np.median(given[feature][~is_missing])
        given[feature] = np.where(is_missing, median[feature], given[feature])
        given.append(is_missing.astype(np.float32))
    lines = np.empty((len(given), len(values)), np.float32)
    mean, sd = np.array(list(map(_standardise, given, lines))).T
    if not len(kept := np.flatnonzero(sd)):
        return None
    unused = np.zeros(len(given), np.float32)
    scaling = Scaler(median, flagged, kept, unused, mean, sd, is_sparse=False)
    return Standardised(scaling, (lines if len(kept) == len(lines) else lines[kept]).T)


def _seems_sparse(values: Matrix) -> bool:
    sample = _sample(values, _ROWS_FOR_SPARSITY)
    return bool(np.mean(sample == _middle(sample)) > 1 - SPARSE_BELOW)


def _sample(values: Matrix, rows: int) -> Matrix:
    """Take at least so many evenly spaced rows, or all there are, and sort each column."""
    return np.sort(values[:: max(1, len(values) // rows)], axis=0)


def _middle(ordered: Matrix) -> Values:
    return np.asarray(ordered[(len(ordered) - 1) // 2] / 2 + ordered[len(ordered) // 2] / 2)


def _standardise(column: Values, out: Values) -> tuple[float, float]:
    mean = np.float32(column.mean(dtype=np.float64))
    np.subtract(column, mean, out)
    with np.errstate(over="ignore"):
        sd = math.sqrt(float(out @ out) / len(out))
    if not _SAFE_TO_SQUARE[0] < sd < _SAFE_TO_SQUARE[1]:
        sd = float(out.std(dtype=np.float64))
    out /= np.float32(sd or 1)
    return float(mean), sd
