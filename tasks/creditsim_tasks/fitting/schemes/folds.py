"""Repeated folds: each repeat deals the loans into k folds, and tests each of them once."""

from dataclasses import dataclass, replace

import numpy as np

from creditsim.task import Cell, Draw, Settings
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.sampling import fold_numbers
from creditsim_tasks.fitting.partition import GROUP, Sides
from creditsim_tasks.fitting.schemes.base import Row, group_settings
from creditsim_tasks.fitting.schemes.partitions import Partitions

FOLDS = "folds"


@dataclass(frozen=True, kw_only=True)
class Folds(Partitions):
    """This scheme makes each fold a replicate.

    With fewer rows than all, each replicate still has its own sample, since the folds of one sample
    would say less about the book.
    """

    @property
    def count(self) -> int:
        return round(1 / self.test_size)

    def planned(self, cell: Cell, loans: Loans) -> Cell:
        as_partitions = super().planned(cell, loans)
        if cell.draw["rows"] < len(loans):
            return as_partitions
        return replace(
            cell,
            draw={**cell.draw, **group_settings(loans), FOLDS: self.count},
            resampling=replace(as_partitions.resampling, name=FOLDS),
        )

    @staticmethod
    def has_planned(draw: Settings) -> bool:
        return FOLDS in draw

    @staticmethod
    def sides(loans: Loans, draw: Draw) -> Sides:
        groups = loans.columns.get(GROUP)
        repeat, fold = divmod(draw.replicate, draw.settings[FOLDS])
        rng = np.random.default_rng(replace(draw, replicate=repeat).seed(FOLDS))
        is_tested = fold_numbers(loans.defaults, groups, draw.settings[FOLDS], rng) == fold
        return Sides(np.flatnonzero(~is_tested), np.flatnonzero(is_tested), groups)

    def folds(self, cell: Row) -> int:
        return self.count if cell["resampling"] == FOLDS else 1
