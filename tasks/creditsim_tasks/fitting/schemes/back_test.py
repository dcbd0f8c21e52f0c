"""The back-test, `resampling: none`: nothing is fitted, and every row is judged once.

With `split.date`, a `Walk` divides the rows into periods, and each model has one unit for each
period. Otherwise it has one unit on all the rows. There are no replicates and no training loans.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from creditsim import SettingError
from creditsim.task import PERIOD, Cell, Draw, Period, Resampling, Settings
from creditsim_tasks.arrays import Indices
from creditsim_tasks.data.loans import Loans, hash_arrays
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.partition import Sides
from creditsim_tasks.fitting.schemes.base import Row, Run, Scheme
from creditsim_tasks.fitting.schemes.calendar import date_column
from creditsim_tasks.fitting.schemes.walk import TIME, Bounds, Walk, rows_between
from creditsim_tasks.fitting.schemes.walk_forward import CONTENT, PANEL

NONE = "none"
BACK_TEST = "back_test"
"""This setting of a draw has the times between which its rows lie, or nothing for all rows."""


@dataclass(frozen=True, kw_only=True)
class BackTest(Scheme):
    date: str | None = None
    walk: Walk | None = None
    starts_with_the_book: bool = True
    """This is true unless the spec has a `test_from`."""

    groups_are_obligors = True
    needs_both_outcomes = False

    @property
    def period_column(self) -> Mapping[str, type]:
        return {PERIOD: str if self.walk.calendar.has_dates else int} if self.walk else {}

    def side_columns(self) -> dict[str, SideColumn]:
        if self.date is None or self.walk is None:
            return super().side_columns()
        return super().side_columns() | date_column(self.date, self.walk.test_from, "every")

    def prepared(self, loans: Loans, min_trained: int) -> Loans:
        if self.walk is None:
            return loans
        loans = self._with_times(loans)
        walk = self._walk_of(loans)
        labels = list(walk.periods(loans))
        count = f"{len(labels):,} periods of {self.date}, from {labels[0]} to {labels[-1]}"
        periods = count if len(labels) > 1 else f"one period of {self.date}, {labels[0]}"
        notes = walk.notes_on_snapshots(loans, tests_the_first=False)
        return loans.noting([f"The book has {periods}.", *notes])

    def periods_in(self, loans: Loans) -> tuple[Indices, list[int | str]]:
        """Give each loan's place among the periods that have loans, and the labels of those."""
        loans = self._with_times(loans)
        by_label = self._walk_of(loans).periods(loans)
        starts = [bounds.tested_from for bounds in by_label.values()]
        return np.searchsorted(starts, loans.columns[TIME], "right") - 1, list(by_label)

    def tables(self, loans: Loans) -> Mapping[str, pa.Table]:
        if self.walk is None:
            return {}
        return {PANEL: pa.table({"is_first": self._walk_of(loans).first_snapshots(loans)})}

    def planned(self, cell: Cell, loans: Loans) -> Cell:
        draw = {BACK_TEST: [], "features": 0}
        by_label = self._walk_of(loans).periods(loans) if self.walk else {}
        return replace(
            cell,
            replicates=0,
            draw=draw,
            plain_draw={**draw, "has_target": loans.has_target},
            resampling=Resampling(NONE, math.nan),
            periods=[Period(label, _draw_of(bounds, loans)) for label, bounds in by_label.items()],
        )

    def loans_of(self, period: Period, loans: Loans) -> Indices:
        return rows_between(loans, *period.draw[BACK_TEST])

    @staticmethod
    def has_planned(draw: Settings) -> bool:
        return BACK_TEST in draw

    @staticmethod
    def sides(loans: Loans, draw: Draw) -> Sides:
        times = draw.settings[BACK_TEST]
        rows = rows_between(loans, *times) if times else np.arange(len(loans))
        return Sides(rows[:0], rows, None, is_period=True)

    def in_words(self, run: Run, cell: Row, loans: str) -> str:
        if self.walk is None:
            return f"Nothing is fitted, and all {loans} count once."
        first, last = (self.periods(run)[end] for end in (0, -1))
        if first == last:
            return f"Nothing is fitted, and all {loans} of the period {last} count once."
        return (
            f"Nothing is fitted, and all {loans} from {first} to {last} count once. The AUC is the "
            "mean of the periods that have one."
        )

    def _with_times(self, loans: Loans) -> Loans:
        assert self.walk is not None
        return replace(loans, columns={**loans.columns, TIME: self.walk.times(loans)})

    def _walk_of(self, loans: Loans) -> Walk:
        """Give the walk. Without `test_from`, it starts with the period of the earliest loan."""
        assert self.walk is not None
        if not self.starts_with_the_book:
            return self.walk
        calendar, earliest = self.walk.calendar, float(loans.columns[TIME].min())
        if not calendar.has_dates and earliest % 1:
            raise SettingError(("split", "date"), f"{earliest:g} is not a period's number")
        start = float(calendar.period_starts(earliest, self.walk.every))
        return replace(self.walk, test_from=calendar.moment(start))


def _draw_of(bounds: Bounds, loans: Loans) -> Settings:
    """Identify a period by its own rows, so that appending a year leaves the others' keys alone."""
    rows = bounds.tested(loans)
    weights = () if loans.weights is None else (loans.weights[rows],)
    content = hash_arrays(rows.astype(np.int64), loans.defaults[rows], *weights)
    return {BACK_TEST: [bounds.tested_from, bounds.tested_before], CONTENT: content}
