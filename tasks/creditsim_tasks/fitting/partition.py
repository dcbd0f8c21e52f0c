"""One draw: the loans to train on and the loans to test on.

A scheme chooses the `Sides`. A worker turns them into one `Partition` for all the draw's models,
with text encoded by the training rows, and `seen_by` cuts that down to what one model may use.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from creditsim.task import Draw
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.encoding import Encoding
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.learners.training import Heading, Origins, TooFewDefaults, TrainingSet
from creditsim_tasks.matrices import Features, take_columns, take_rows

GROUP = "group"
"""Each loan's group has this key in `Loans.columns`, and this column in the view `loans`."""


class Sides(NamedTuple):
    """This is how a scheme splits one draw. Each side lists its loans in ascending order."""

    train: Indices
    test: Indices
    groups: Indices | None
    """Each of the book's loans has its group here, which stays together in a model's folds."""
    is_period: bool = False
    """If this is true, the test loans are a period, whose PDs count even if it has no default."""


@dataclass(frozen=True)
class Partition:
    draw: Draw
    loans: Loans
    train_loans: Indices
    train: TrainingSet
    test_loans: Indices
    test_values: Features
    encode: Callable[[Features], Features] = lambda values: values
    """This turns rows with the book's features into rows with the training set's columns."""
    is_period: bool = False

    @property
    def test_defaults(self) -> Flags:
        return self.loans.defaults[self.test_loans]

    @property
    def test_weights(self) -> Floats | None:
        return None if self.loans.weights is None else self.loans.weights[self.test_loans]

    def check_outcomes(self, *, to_rank: bool = True) -> None:
        defaults = np.count_nonzero(self.test_defaults)
        if not len(self.test_loans) or (to_rank and defaults in (0, len(self.test_loans))):
            absent = "non-default" if defaults else "default"
            raise TooFewDefaults(f"no {absent} among the test rows")
        if not self.train.has_both_outcomes():
            raise TooFewDefaults("the training rows all have the same outcome")

    def seen_by(self, model: PdModel) -> "Partition":
        """Keep only the columns that the model may use, and the loans that have them."""
        if model.column is not None:
            return self._showing_only(pd_column(model.column))
        if model.takes_frame:
            return self._as_in_the_file(model.positions)
        if model.positions is None:
            return self
        columns = np.flatnonzero(np.isin(self.train.origins.feature, model.positions))
        if not len(columns):
            raise TooFewDefaults("none of the model's features was drawn")
        train = self.train.derived(_with_columns, tuple(columns.tolist()))
        return replace(
            self,
            train=train,
            test_values=take_columns(self.test_values, columns),
            encode=lambda values: take_columns(self.encode(values), columns),
        )

    def _as_in_the_file(self, allowed: list[int] | None) -> "Partition":
        """Give the partition with its text columns not encoded, for a model that takes a frame."""
        loans = self.loans
        positions = np.unique(self.train.origins.feature)
        positions = positions if allowed is None else positions[np.isin(positions, allowed)]
        if not len(positions):
            raise TooFewDefaults("none of the model's features was drawn")
        values = take_columns(loans.values, positions)
        book_headings = headings(loans)
        origins = Origins.numbers(positions)._replace(
            headings=[book_headings[position] for position in positions]
        )
        return replace(
            self,
            train=replace(
                self.train, values=take_rows(values, self.train_loans), encoded_from=origins
            ),
            test_values=take_rows(values, self.test_loans),
            encode=lambda rows: take_columns(rows, positions),
        )

    def _showing_only(self, column: str) -> "Partition":
        """Give the partition with one column of PDs or scores as its only feature."""
        values = self.loans.columns[column].astype(np.float32)[:, None]
        has_value = ~np.isnan(values[:, 0])
        train = replace(self.train, values=values[self.train_loans], encoded_from=None)
        trained, tested = self.train_loans, self.test_loans
        if not has_value.all():
            rows = np.flatnonzero(has_value[trained])
            train, trained, tested = train.take(rows), trained[rows], tested[has_value[tested]]
        return Partition(
            self.draw, self.loans, trained, train, tested, values[tested], is_period=self.is_period
        )


def headings(loans: Loans) -> list[Heading]:
    return [
        Heading(name, loans.levels[name].to_pylist() if name in loans.levels else None)
        for name in loans.features
    ]


def _with_columns(train: TrainingSet, kept: tuple[int, ...]) -> TrainingSet:
    return train.with_columns(np.array(kept))


def partition_of(loans: Loans, draw: Draw, sides: Sides) -> Partition:
    train, test, groups, is_period = sides
    positions = np.arange(len(loans.features))
    if is_subset := (count := draw.settings["features"]) < len(positions):
        rng = np.random.default_rng(draw.seed("features", count))
        positions = np.sort(rng.permutation(len(positions))[:count])

    def drawn(values: Features) -> Features:
        return take_columns(values, positions) if is_subset else values

    values = drawn(loans.values)
    train_values = take_rows(values, train)
    encoding = Encoding(train_values, loans.is_text[positions])
    weights = loans.weights[train] if loans.weights is not None and len(train) else None
    training = TrainingSet(
        encoding.apply(train_values),
        loans.defaults[train],
        # With a mean of 1, a penalty or a least leaf means what it does without weights.
        None if weights is None else weights / weights.mean(),
        None if groups is None else groups[train],
        encoded_from=encoding.origins(positions),
    )
    test_values = encoding.apply(take_rows(values, test))
    return Partition(
        draw,
        loans,
        train,
        training,
        test,
        test_values,
        lambda rows: encoding.apply(drawn(rows)),
        is_period,
    )


def pd_column(name: str) -> str:
    """Give the key in `Loans.columns` of a column of PDs."""
    return f"pd:{name}"
