"""One draw: the loans to train on and the loans to test on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from creditsim.task import Draw
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.sampling import draw_groups, grouped_split
from creditsim_tasks.fitting.encoding import Encoding
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.learners.training import Heading, Origins, TooFewDefaults, TrainingSet
from creditsim_tasks.matrices import Features, take_columns, take_rows

GROUP = "group"
PERIOD = "period"
"""Keys of `Loans.columns`. Out of time, a loan's period is one of these:"""
UNUSED = 0
TRAINING = 1
TESTING = 2

EACH_LOAN_ONCE = "each_loan_once"
"""A setting of an out-of-time draw. Without it, the draw is a bootstrap sample."""
WHOLE_BOOK = "whole_book"
"""A setting of the draw that trains on every loan, and tests none."""
BOOTSTRAP = "bootstrap"
"""The `resampling` of such draws."""


@dataclass(frozen=True)
class Partition:
    draw: Draw
    loans: Loans
    train_loans: Indices
    train: TrainingSet
    test_loans: Indices
    test_values: Features
    encode: Callable[[Features], Features] = lambda values: values
    """From rows with the book's features to rows with the training set's columns."""

    @property
    def test_defaults(self) -> Flags:
        return self.loans.defaults[self.test_loans]

    @property
    def test_weights(self) -> Floats | None:
        return None if self.loans.weights is None else self.loans.weights[self.test_loans]

    def check_outcomes(self) -> None:
        if self.test_defaults.all() or not self.test_defaults.any():
            absent = "non-default" if self.test_defaults.any() else "default"
            raise TooFewDefaults(f"no {absent} among the test rows")
        if not self.train.has_both_outcomes():
            raise TooFewDefaults("the training rows all have the same outcome")

    def seen_by(self, model: PdModel) -> "Partition":
        """With only the columns that the model may use, and the loans that have them."""
        if model.column is not None:
            return self._showing_only(pd_column(model.column))
        if model.takes_frame:
            return self._as_in_the_file(model.places)
        if model.places is None:
            return self
        columns = np.flatnonzero(np.isin(self.train.origins.feature, model.places))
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
        loans = self.loans
        places = np.unique(self.train.origins.feature)
        places = places if allowed is None else places[np.isin(places, allowed)]
        if not len(places):
            raise TooFewDefaults("none of the model's features was drawn")
        values = take_columns(loans.values, places)
        every = headings(loans)
        origins = Origins.numbers(places)._replace(headings=[every[place] for place in places])
        return replace(
            self,
            train=replace(
                self.train, values=take_rows(values, self.train_loans), encoded_from=origins
            ),
            test_values=take_rows(values, self.test_loans),
            encode=lambda rows: take_columns(rows, places),
        )

    def _showing_only(self, column: str) -> "Partition":
        values = self.loans.columns[column].astype(np.float32)[:, None]
        has_value = ~np.isnan(values[:, 0])
        trained = np.flatnonzero(has_value[self.train_loans])
        tested = self.test_loans[has_value[self.test_loans]]
        train = replace(self.train, values=values[self.train_loans], encoded_from=None)
        return Partition(
            self.draw,
            self.loans,
            self.train_loans[trained],
            train.take(trained),
            tested,
            values[tested],
        )


def headings(loans: Loans) -> list[Heading]:
    return [
        Heading(name, loans.levels[name].to_pylist() if name in loans.levels else None)
        for name in loans.features
    ]


def _with_columns(train: TrainingSet, kept: tuple[int, ...]) -> TrainingSet:
    columns = np.array(kept)
    origins = Origins(train.origins.feature[columns], train.origins.level[columns])
    return replace(train, values=take_columns(train.values, columns), encoded_from=origins)


def draw_partition(loans: Loans, draw: Draw) -> Partition:
    groups = loans.columns.get(GROUP)
    if WHOLE_BOOK in draw.settings:
        train = np.arange(len(loans))
        test = train[:0]
    elif PERIOD in loans.columns:
        # A loan drawn twice is a group too: its copies must not lie in different folds.
        groups = np.arange(len(loans)) if groups is None else groups
        train, test = _sample_periods(loans.columns[PERIOD], groups, draw)
    else:
        train, test = _subsample_and_split(loans, groups, draw)
    places = np.arange(len(loans.features))
    if is_subset := (count := draw.settings["features"]) < len(places):
        rng = np.random.default_rng(draw.seed("features", count))
        places = np.sort(rng.permutation(len(places))[:count])

    def drawn(values: Features) -> Features:
        return take_columns(values, places) if is_subset else values

    values = drawn(loans.values)
    train_values = take_rows(values, train)
    encoding = Encoding(train_values, loans.is_text[places])
    training = TrainingSet(
        encoding.apply(train_values),
        loans.defaults[train],
        # With a mean of 1, a penalty or a least leaf means what it does without weights.
        None if loans.weights is None else loans.weights[train] / loans.weights[train].mean(),
        None if groups is None else groups[train],
        encoded_from=encoding.origins(places),
    )
    test_values = encoding.apply(take_rows(values, test))
    return Partition(
        draw, loans, train, training, test, test_values, lambda rows: encoding.apply(drawn(rows))
    )


def _subsample_and_split(
    loans: Loans, groups: Indices | None, draw: Draw
) -> tuple[Indices, Indices]:
    sample = np.arange(len(loans))
    if (size := draw.settings["rows"]) < len(loans):
        rng = np.random.default_rng(draw.seed("rows", size))
        sample = draw_groups(sample if groups is None else groups, size, rng, replace=False)
    train, test = grouped_split(
        loans.defaults[sample],
        None if groups is None else groups[sample],
        draw.settings["test_size"],
        np.random.default_rng(draw.seed("split")),
    )
    return sample[train], sample[test]


def _sample_periods(period: Indices, groups: Indices, draw: Draw) -> tuple[Indices, Indices]:
    size = draw.settings["rows"]
    with_replacement = EACH_LOAN_ONCE not in draw.settings
    rng = np.random.default_rng(draw.seed("bootstrap", size))
    earlier = np.flatnonzero(period == TRAINING)
    later = np.flatnonzero(period == TESTING)
    tested = round(size * len(later) / (len(earlier) + len(later)))
    return (
        earlier[draw_groups(groups[earlier], size - tested, rng, replace=with_replacement)],
        later[draw_groups(groups[later], tested, rng, replace=with_replacement)],
    )


def pd_column(name: str) -> str:
    """The key in `Loans.columns` of a column of PDs."""
    return f"pd:{name}"
