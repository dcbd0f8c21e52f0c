"""Roughly how much memory a worker needs."""

from collections.abc import Collection, Iterable

import numpy as np

from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.balancing import Balance, resamples
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.learners.columns.profile import SPARSE_BELOW
from creditsim_tasks.matrices import LargeMatrix, columns_of, take_rows

LIBRARY_BYTES = 500 * 2**20

_BYTES_PER_LOAN = 100
_PLAIN_BYTES_PER_CELL = 16
_RESAMPLED_BYTES_PER_CELL = 32
_BYTES_PER_SPARSE_CELL = 40
_SAMPLED_ROWS = 2_000


def worker_bytes(
    loans: Loans, rows: int, models: Iterable[PdModel], balances: Collection[Balance]
) -> int:
    """Estimate a worker's memory in bytes, for draws of at most `rows` of the loans."""
    per_cell: float = _PLAIN_BYTES_PER_CELL
    if isinstance(loans.values, LargeMatrix):
        unusual = _unusual_share(loans)
        copies = max(model.learner.copy_bytes(sparse=unusual < SPARSE_BELOW) for model in models)
        sparse_cells = _BYTES_PER_SPARSE_CELL * unusual if unusual < SPARSE_BELOW else 0
        bins = 1 + 2 * unusual
        per_cell = bins + sparse_cells + copies
    if any(map(resamples, balances)):
        per_cell += _RESAMPLED_BYTES_PER_CELL
    return int(LIBRARY_BYTES + rows * (_BYTES_PER_LOAN + per_cell * len(loans.features)))


def _unusual_share(loans: Loans) -> float:
    """Give the share of the book's values that differ from their column's commonest value."""
    rows = np.linspace(0, len(loans) - 1, _SAMPLED_ROWS).astype(np.intp)
    columns = columns_of(take_rows(loans.values, rows))
    usual = [np.unique(column, return_counts=True)[1].max() for column in columns]
    return 1 - float(np.mean(usual)) / _SAMPLED_ROWS
