"""The interface of a scheme, which is a way to split a book into training and test loans.

A scheme is used three times. The driver checks the book and plans each cell's draws with it. A
worker splits the loans of one draw. A reader of the run asks which loans were judged. The
intervals that suit each scheme are in the folder `inference`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from creditsim import SettingError
from creditsim.spec import KeyPath, Spec
from creditsim.task import PERIOD, Cell, Draw, Period, RunReader, Settings
from creditsim_tasks.arrays import Flags, Indices
from creditsim_tasks.data.loans import Loans, hash_arrays
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.partition import GROUP, Sides
from creditsim_tasks.fitting.scoring import compared_loans

Row = Mapping[str, Any]
"""This is a row of the view `cells`."""
Run = RunReader[Spec]
EACH_LOAN_ONCE = "each_loan_once"
"""A draw out of time or in a walk has this setting unless it is a bootstrap sample."""


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A scheme plans the draws of a cell, and splits the loans of each draw."""

    group: str | None = None
    """Loans with the same value in this column, such as a borrower's, belong together."""

    tests_later_loans: ClassVar[bool] = False
    """The test loans come after the training loans, and so may have drifted."""
    groups_are_obligors: ClassVar[bool] = False
    """A group is judged as one obligor. Otherwise it only keeps its loans on one side."""
    needs_both_outcomes: ClassVar[bool] = True
    """A draw is judged only if its test loans have both defaults and good loans."""

    @property
    def period_column(self) -> Mapping[str, type]:
        """Give the name and type of the views' period column, if there are periods."""
        return {}

    # Planning.

    def side_columns(self) -> dict[str, SideColumn]:
        """Name the columns that the scheme needs from the file, beside the features."""
        if self.group is None:
            return {}
        return {GROUP: SideColumn(self.group, "label", ("split", "group"))}

    @abstractmethod
    def prepared(self, loans: Loans, min_trained: int) -> Loans:
        """Give the book with all that its draws need.

        Refuse a book that cannot be split so that each outcome is tested, and is trained on
        `min_trained` times.
        """

    def tables(self, loans: Loans) -> Mapping[str, pa.Table]:
        """Give the tables to store with the run."""
        return {}

    def usable_rows(self, loans: Loans) -> int:
        return len(loans)

    @abstractmethod
    def planned(self, cell: Cell, loans: Loans) -> Cell:
        """Complete a cell's draw, which has only `rows` and `features`, and set its resampling."""

    def loans_of(self, period: Period, loans: Loans) -> Indices:
        """Give the loans that one of the cell's periods trains or tests on."""
        raise NotImplementedError

    def draw_of_everything(self, loans: Loans) -> Settings:
        """Give the settings of one split that has every feature, and every usable loan once."""
        sizes = {"rows": self.usable_rows(loans), "features": len(loans.features)}
        cell = self.planned(Cell("", {}, 1, sizes, {}), loans)
        return cell.plain_draw or cell.draw

    # On a worker, which has only the draw's settings.

    @staticmethod
    @abstractmethod
    def has_planned(draw: Settings) -> bool:
        """Say whether a draw with these settings belongs to this scheme."""

    @staticmethod
    @abstractmethod
    def sides(loans: Loans, draw: Draw) -> Sides:
        """Give the draw's training loans and its test loans."""

    # Reading a run.

    def judged_loans(self, run: Run) -> pa.Table:
        """Give the rows of the view `loans` on which the models are judged."""
        return run.views.once(compared_loans)

    def held_loans(self, run: Run) -> Flags | None:
        """Mark one row for each loan and period, where the test rows can repeat a loan."""
        return None

    def periods(self, run: Run) -> list[Any]:
        """List the labels of the periods in order. A run without periods has the one label None."""
        return run.views.once(_periods) if self.period_column else [None]

    @abstractmethod
    def in_words(self, run: Run, cell: Row, loans: str) -> str:
        """Say how the cell split the book. `loans` counts the `judged_loans`, in words."""


def group_settings(loans: Loans) -> Settings:
    """Give what the groups add to a draw's settings, and so to its key."""
    return {GROUP: hash_arrays(loans.columns[GROUP])} if GROUP in loans.columns else {}


def check_sides(loans: Loans, sides: Sides, min_trained: int, at: KeyPath, how: str) -> None:
    """Refuse a split that leaves too few defaults or good loans on either side.

    `how` names the setting that made these sides, with its value.
    """
    for outcome, value in (("defaults", True), ("non-defaults", False)):
        in_training = np.sum(loans.defaults[sides.train] == value)
        in_test = np.sum(loans.defaults[sides.test] == value)
        if in_test < 1 or in_training < min_trained:
            raise SettingError(
                at,
                f"too few {outcome} to split: {np.sum(loans.defaults == value):,} among "
                f"{len(loans):,} loans. With {how}, {in_test:,} would be tested and "
                f"{in_training:,} trained on, where at least 1 and {min_trained} are needed.",
            )


def _periods(run: Run) -> list[Any]:
    query = f"select distinct {PERIOD} from plan where {PERIOD} is not null order by all"
    return list(run.sql(query)[0].to_pylist())
