"""Permutation importance, effect curves and training AUC of one fit.

Predicting costs far less than fitting, but not when it is done once for each of 369 features. So
only the rows that a shuffle changes are predicted again, and of a sample that suits the budget.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices, Matrix
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.roles import Role
from creditsim_tasks.learners.base import FittedModel, checked_pds
from creditsim_tasks.matrices import Values, column_of, plain, take_rows
from creditsim_tasks.pd_models.stored.details import Details

Predict = Callable[[Matrix], Floats]

EXPLAINS = Role("EXPLAIN", "explains")

_PREDICTIONS_PER_TRAINING_ROW = 3
_MIN_ROWS = 400
_MAX_CELLS = 2**22
_MAX_TRAINING_ROWS = 5_000
_CURVE_LOANS = 200
_CURVE_POINTS = 9
_ROWS_FOR_A_GRID = 20_000


def explain(partition: Partition, model: FittedModel, curves: int) -> Details:
    def predict(values: Matrix) -> Floats:
        return checked_pds(model, partition.encode(values))

    loans = partition.loans
    rng = np.random.default_rng(partition.draw.seed("explain"))
    positions = np.unique(partition.train.origins.feature)
    tested = _sample(partition.test_loans, loans.defaults, _affordable(partition, positions), rng)
    importance = _importance(loans, tested, positions, predict, rng)
    trained = _sample(partition.train_loans, loans.defaults, _MAX_TRAINING_ROWS, rng)
    training_pds = checked_pds(model, partition.encode(take_rows(loans.values, trained)))
    # Twice as many as are shown, since the leaders differ between partitions.
    leading = positions[np.argsort(-importance, kind="stable")[: 2 * curves]]
    return {
        "places": positions.tolist(),
        "importance": importance.tolist(),
        "train_auc": _auc(loans, trained, training_pds),
        "test_auc": _auc(loans, partition.test_loans, checked_pds(model, partition.test_values)),
        "curves": [_curve(loans, position, predict) for position in leading.tolist()],
    }


def _auc(loans: Loans, rows: Indices, pd: Floats) -> float:
    weights = None if loans.weights is None else loans.weights[rows]
    # In single precision, as stored: a product's last bits must not break a tie.
    return metrics.auc(loans.defaults[rows], pd.astype(np.float32), weights)


def _sample(rows: Indices, defaults: Flags, size: int, rng: np.random.Generator) -> Indices:
    """Sample the two outcomes as evenly as they allow. That steadies the AUC, with no bias."""
    rarer, commoner = sorted((rows[defaults[rows] == side] for side in (True, False)), key=len)
    first = rng.permutation(rarer)[: size // 2]
    return np.sort(np.append(first, rng.permutation(commoner)[: size - len(first)]))


def _affordable(partition: Partition, positions: Indices) -> int:
    """Give the number of test loans that the budget of predictions allows to be shuffled."""
    some = plain(take_rows(partition.loans.values, partition.test_loans[:_MIN_ROWS]))[:, positions]
    changes_per_row = _differs(some, np.roll(some, len(some) // 2, axis=0)).sum() / len(some)
    rows = _PREDICTIONS_PER_TRAINING_ROW * len(partition.train) / max(changes_per_row, 1)
    return max(_MIN_ROWS, int(min(rows, _MAX_CELLS / len(partition.loans.features))))


def _differs(first: Values, second: Values) -> Flags:
    """Compare the values' bits, so that a missing value equals itself."""
    return np.asarray(first.view(np.uint32) != second.view(np.uint32))


def _importance(
    loans: Loans, rows: Indices, positions: Indices, predict: Predict, rng: np.random.Generator
) -> Floats:
    """Give the AUC that is lost when each feature takes the values of other test loans."""
    values = plain(take_rows(loans.values, rows))
    pd = predict(values)
    # The values come from loans as the book has them, and not in the sample's mix of outcomes.
    weights = np.ones(len(rows)) if loans.weights is None else loans.weights[rows].copy()
    rate = np.average(loans.defaults, weights=loans.weights)
    for side, share in ((loans.defaults[rows], rate), (~loans.defaults[rows], 1 - rate)):
        weights[side] *= share / weights[side].sum()
    donors = rng.choice(len(rows), len(rows), p=weights / weights.sum())
    unshuffled_auc = _auc(loans, rows, pd)
    lost = []
    for changed, changed_pd in _after_shuffling(values, positions, donors, predict):
        shuffled = pd.copy()
        shuffled[changed] = changed_pd
        lost.append(unshuffled_auc - _auc(loans, rows, shuffled) if len(changed) else 0.0)
    return np.array(lost)


def _after_shuffling(
    values: Matrix, positions: Indices, donors: Indices, predict: Predict
) -> Iterator[tuple[Indices, Floats]]:
    """Give the rows that each feature's shuffle changes, and their PDs, predicted in batches."""
    changes = [
        np.flatnonzero(_differs(values[:, feature], values[donors, feature]))
        for feature in positions
    ]
    batches = np.cumsum([len(rows) for rows in changes]) * values.shape[1] // _MAX_CELLS
    for batch in np.unique(batches):
        members = np.flatnonzero(batches == batch)
        changed = [changes[member] for member in members]
        stacked = plain(take_rows(values, np.concatenate(changed)))
        ends = np.cumsum(list(map(len, changed)))
        for feature, rows, end in zip(positions[members], changed, ends, strict=True):
            stacked[end - len(rows) : end, feature] = values[donors[rows], feature]
        pds = predict(stacked) if len(stacked) else np.empty(0)
        yield from zip(changed, np.split(pds, ends[:-1]), strict=True)


def _curve(loans: Loans, position: int, predict: Predict) -> dict[str, Any]:
    """Give the mean PD of a sample of loans if all had each value of a feature in turn.

    The sample is the same in every partition.
    """
    rng = np.random.default_rng(0)
    chances = None if loans.weights is None else loans.weights / loans.weights.sum()
    rows = rng.choice(len(loans), _CURVE_LOANS, p=chances)
    grid = _grid(column_of(loans.values, position), bool(loans.is_text[position]))
    stacked = plain(take_rows(loans.values, np.tile(rows, len(grid))))
    stacked[:, position] = np.repeat(grid, len(rows))
    pds = predict(stacked).reshape(len(grid), len(rows)) if len(grid) else np.empty((0, len(rows)))
    return {
        "place": position,
        "values": grid.tolist(),
        "pd": pds.mean(axis=1).tolist(),
        "error": (pds.std(axis=1, ddof=1) / np.sqrt(len(rows))).tolist(),
    }


def _grid(column: Values, is_text: bool) -> Values:
    """Choose a curve's values: the commonest levels, or common numbers and quantiles of others."""
    column = column[:: 1 + len(column) // _ROWS_FOR_A_GRID]
    column = column[~np.isnan(column)]
    distinct, counts = np.unique(column, return_counts=True)
    if is_text or len(distinct) <= _CURVE_POINTS:
        return np.sort(distinct[np.argsort(-counts, kind="stable")[:_CURVE_POINTS]])
    usual = distinct[counts > len(column) / _CURVE_POINTS / 2]
    others = column[~np.isin(column, usual)]
    shares = np.linspace(0.05, 0.95, max(_CURVE_POINTS - len(usual), 2))
    quantiles = np.quantile(others, shares, method="lower") if len(others) else others
    return np.unique(np.append(usual, quantiles))
