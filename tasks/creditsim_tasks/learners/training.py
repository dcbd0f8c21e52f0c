"""The rows that a learner may learn from, and the ways to split them further.

All the models of a draw get the same `TrainingSet`, and share its bins and scaling through
`derived`. Tuning cuts it into `folds`, and early stopping holds out a part of it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.sampling import fold_numbers, grouped_split
from creditsim_tasks.matrices import Features, take_columns, take_rows

T = TypeVar("T")

_MAX_KEPT_FOLD_CELLS = 2**25


class TooFewDefaults(Exception):
    """This draw cannot be fitted or scored. That is a fact about the draw, not a failure."""


class Heading(NamedTuple):
    """This describes a feature as the file has it."""

    name: str
    levels: list[str] | None
    """Only text has levels. Its column then holds the position of each loan's level."""


class Origins(NamedTuple):
    """This says where in the book each column of a training set comes from."""

    feature: Indices
    """This is the position of the column's feature."""
    level: Floats
    """This is the level's code for the 0/1 column of a text level, and NaN for a number."""
    headings: Sequence[Heading] = ()
    """These are given only for a model that takes the features as they are."""

    @classmethod
    def numbers(cls, features: Indices) -> Origins:
        return cls(features, np.full(len(features), np.nan))


class Resampled(NamedTuple):
    """This holds the rows before over- or undersampling, and the function that did it."""

    original: TrainingSet
    resample: Callable[[TrainingSet], TrainingSet]


@dataclass(frozen=True, eq=False)
class TrainingSet:
    values: Features
    defaults: Flags
    weights: Floats | None = None
    groups: Indices | None = None
    """Rows with the same number stay together in every split."""
    resampled: Resampled | None = None
    encoded_from: Origins | None = None
    """This is `None` where the columns are the book's features as they are."""
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.defaults)

    def derived(self, derive: Callable[..., T], *arguments: Hashable) -> T:
        """Give `derive(self, *arguments)`, computed once for all the models of these rows."""
        key = (derive, *arguments)
        if key not in self._derived:
            self._derived[key] = derive(self, *arguments)
        result: T = self._derived[key]
        return result

    @property
    def origins(self) -> Origins:
        return self.encoded_from or Origins.numbers(np.arange(self.values.shape[1]))

    def weights_or_ones(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights.astype(np.float64)

    def default_rate(self) -> float:
        return float(np.average(self.defaults, weights=self.weights))

    def has_both_outcomes(self) -> bool:
        return bool(self.defaults.any() and not self.defaults.all())

    def take(self, rows: Indices) -> TrainingSet:
        weights = None if self.weights is None else self.weights[rows]
        groups = None if self.groups is None else self.groups[rows]
        values = take_rows(self.values, rows)
        return TrainingSet(values, self.defaults[rows], weights, groups, None, self.encoded_from)

    def with_columns(self, columns: Indices) -> TrainingSet:
        origins = Origins(self.origins.feature[columns], self.origins.level[columns])
        return replace(self, values=take_columns(self.values, columns), encoded_from=origins)

    def weighted_to(self, default_share: float) -> TrainingSet:
        """Give a copy with weights of mean 1, of which the defaults have this share."""
        rate = self.default_rate()
        weights = np.where(self.defaults, default_share / rate, (1 - default_share) / (1 - rate))
        if self.weights is not None:
            weights *= self.weights / self.weights.mean()
        return replace(self, weights=weights)

    def holding_out(
        self, share: float, rng: np.random.Generator
    ) -> tuple[TrainingSet, TrainingSet]:
        """Give rows to fit on, and held-out rows among which is no copy or blend of those."""
        source = self.resampled.original if self.resampled else self
        fitted, held = map(source.take, grouped_split(source.defaults, source.groups, share, rng))
        if self.resampled:
            fitted = self.resampled.resample(fitted)
            held = held.weighted_to(fitted.default_rate()) if held.has_both_outcomes() else held
        return fitted, held

    def folds(self, count: int, seed: int) -> Iterable[Fold]:
        """Give stratified folds. Small ones are kept, so that models share their bins too."""
        if self.values.size * count > _MAX_KEPT_FOLD_CELLS:
            return _folds(self, count, seed, range(count))
        return self.derived(_kept_folds, count, seed)

    def fold(self, count: int, seed: int, number: int) -> Fold:
        """Give just one of those folds."""
        if self.values.size * count > _MAX_KEPT_FOLD_CELLS:
            return next(_folds(self, count, seed, [number]))
        return self.derived(_kept_folds, count, seed)[number]


class Fold(NamedTuple):
    train: TrainingSet
    held_out: TrainingSet


def _folds(rows: TrainingSet, count: int, seed: int, wanted: Iterable[int]) -> Iterator[Fold]:
    numbers = fold_numbers(rows.defaults, rows.groups, count, np.random.default_rng(seed))
    for members in (rows.defaults, ~rows.defaults):
        if len(np.unique(numbers[members])) < count:
            raise TooFewDefaults(f"too few defaults or non-defaults to train on for {count} folds")
    for number in wanted:
        held_out = numbers == number
        yield Fold(rows.take(np.flatnonzero(~held_out)), rows.take(np.flatnonzero(held_out)))


def _kept_folds(rows: TrainingSet, count: int, seed: int) -> list[Fold]:
    return list(_folds(rows, count, seed, range(count)))
