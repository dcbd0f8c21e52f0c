"""Random partitions: each replicate splits the loans anew, with one default rate on both sides."""

from dataclasses import dataclass, replace

import numpy as np

from creditsim.task import Cell, Draw, Resampling, Settings
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.periods import warnings_of_periods
from creditsim_tasks.data.sampling import draw_groups, grouped_split, held_out_counts
from creditsim_tasks.fitting.partition import GROUP, Sides
from creditsim_tasks.fitting.schemes.base import Row, Run, Scheme, check_sides, group_settings

SUBSAMPLES = "subsamples"


@dataclass(frozen=True, kw_only=True)
class Partitions(Scheme):
    test_size: float = 0.2

    def prepared(self, loans: Loans, min_trained: int) -> Loans:
        groups = loans.columns.get(GROUP)
        trial = grouped_split(loans.defaults, groups, self.test_size, np.random.default_rng(0))
        how = f"test_size {self.test_size}"
        check_sides(loans, Sides(*trial, groups), min_trained, ("data",), how)
        return loans.noting(warnings_of_periods(loans))

    def planned(self, cell: Cell, loans: Loans) -> Cell:
        return replace(
            cell,
            draw={**cell.draw, **group_settings(loans), "test_size": self.test_size},
            resampling=resampling(len(loans), cell.draw["rows"], self.test_size),
        )

    @staticmethod
    def has_planned(draw: Settings) -> bool:
        return "test_size" in draw

    @staticmethod
    def sides(loans: Loans, draw: Draw) -> Sides:
        groups = loans.columns.get(GROUP)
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
        return Sides(sample[train], sample[test], groups)

    def in_words(self, run: Run, cell: Row, loans: str) -> str:
        count, folds = cell["replicates"], self.folds(cell)
        splits = f"Each of {count:,} random splits" if count > 1 else "One random split"
        if cell["resampling"] == SUBSAMPLES:
            return f"{splits} tests {self.test_size:.0%} of a sample from the {loans}."
        if folds > 1 and count >= folds:
            return f"All {loans} are tested, in {count:,} random folds of {self.test_size:.0%}."
        return f"{splits} tests {self.test_size:.0%} of the {loans}."

    def folds(self, cell: Row) -> int:
        """Say how many replicates in a row test each loan once, or 1 if each is split anew."""
        return 1


def resampling(pool: int, rows: int, test_size: float) -> Resampling:
    """Give the overlaps of `rows` loans that are drawn from a pool and then split.

    A statistic of n of the N loans varies between replicates by σ²(1/n − 1/N), and between pools by
    σ²/N: their ratio is n/(N − n). With the test loans as n, that is Nadeau and Bengio's
    correction; with the training loans, the delete-d jackknife's.
    """
    tested = held_out_counts(rows, 0, test_size)[0]
    test_overlap, train_overlap = (n / max(pool - n, 1) for n in (tested, rows - tested))
    name = "partitions" if rows == pool else SUBSAMPLES
    return Resampling(name, test_overlap, max(test_overlap, train_overlap))
