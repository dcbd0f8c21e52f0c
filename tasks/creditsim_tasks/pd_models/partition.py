"""One draw: the loans to train on and the loans to test on."""

from dataclasses import dataclass

import numpy as np

from creditsim.task import Draw
from creditsim_tasks.arrays import Flags, Indices, Matrix, take_rows
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.learners import TrainingSet
from creditsim_tasks.pd_models.encoding import one_hot
from creditsim_tasks.sampling import stratified_split


@dataclass(frozen=True)
class Partition:
    draw: Draw
    train: TrainingSet
    test_loans: Indices
    test_values: Matrix
    test_defaults: Flags


def split_loans(loans: Loans, draw: Draw) -> tuple[Indices, Indices]:
    """The training and the test loans."""
    rng = np.random.default_rng(draw.seed("split"))
    return stratified_split(loans.defaults, draw.settings["test_size"], rng)


def draw_partition(loans: Loans, draw: Draw) -> Partition:
    train, test = split_loans(loans, draw)
    train_values, test_values = one_hot(
        take_rows(loans.values, train), take_rows(loans.values, test), loans.is_text
    )
    training = TrainingSet(train_values, loans.defaults[train])
    return Partition(draw, training, test, test_values, loans.defaults[test])
