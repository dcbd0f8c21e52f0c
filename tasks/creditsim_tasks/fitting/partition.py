"""One draw: the loans to train on and the loans to test on."""

from dataclasses import dataclass, replace

import numpy as np

from creditsim.task import Draw
from creditsim_tasks.arrays import Flags, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.sampling import draw_groups, grouped_split
from creditsim_tasks.fitting.encoding import Encoding
from creditsim_tasks.learners.training import TooFewDefaults, TrainingSet
from creditsim_tasks.matrices import Features, take_columns, take_rows

GROUP = "group"
PERIOD = "period"
"""Keys of `Loans.columns`. Out of time, a loan's period is one of these:"""
UNUSED = 0
TRAINING = 1
TESTING = 2

EACH_LOAN_ONCE = "each_loan_once"
"""A setting of an out-of-time draw. Without it, the draw is a bootstrap sample."""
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

    @property
    def test_defaults(self) -> Flags:
        return self.loans.defaults[self.test_loans]

    def check_outcomes(self) -> None:
        if self.test_defaults.all() or not self.test_defaults.any():
            absent = "non-default" if self.test_defaults.any() else "default"
            raise TooFewDefaults(f"no {absent} among the test rows")
        if not self.train.has_both_outcomes():
            raise TooFewDefaults("the training rows all have the same outcome")

    def showing_only(self, column: str) -> "Partition":
        """The same loans with one of `Loans.columns` in place of the features."""
        values = self.loans.columns[column].astype(np.float32)[:, None]
        train = replace(self.train, values=values[self.train_loans])
        return replace(self, train=train, test_values=values[self.test_loans])


def draw_partition(loans: Loans, draw: Draw) -> Partition:
    groups = loans.columns.get(GROUP)
    if PERIOD in loans.columns:
        # A loan drawn twice is a group too: its copies must not lie in different folds.
        groups = np.arange(len(loans)) if groups is None else groups
        train, test = _sample_periods(loans.columns[PERIOD], groups, draw)
    else:
        train, test = _subsample_and_split(loans, groups, draw)
    values = loans.values
    is_text = loans.is_text
    if (count := draw.settings["features"]) < len(is_text):
        rng = np.random.default_rng(draw.seed("features", count))
        features = np.sort(rng.permutation(len(is_text))[:count])
        values = take_columns(values, features)
        is_text = is_text[features]
    train_values = take_rows(values, train)
    encoding = Encoding(train_values, is_text)
    test_values = encoding.apply(take_rows(values, test))
    train_groups = None if groups is None else groups[train]
    training = TrainingSet(encoding.apply(train_values), loans.defaults[train], groups=train_groups)
    return Partition(draw, loans, train, training, test, test_values)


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
