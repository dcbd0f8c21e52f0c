"""Walking forward: each period is tested by a fit on the outcomes that were known when it began.

The plain fits give the estimates, and each replicate walks again with a sample of the obligors. A
period's key holds a hash of its own rows, so appending a year to the book refits no earlier one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from creditsim import SettingError
from creditsim.task import PERIOD, Cell, Draw, Period, Resampling, Settings
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Indices
from creditsim_tasks.data.loans import Loans, hash_arrays
from creditsim_tasks.data.periods import warnings_of_unseen_values
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.partition import GROUP, Sides
from creditsim_tasks.fitting.schemes.base import EACH_LOAN_ONCE, Row, Run, Scheme
from creditsim_tasks.fitting.schemes.calendar import date_column
from creditsim_tasks.fitting.schemes.walk import OUTCOME_KNOWN, TIME, Bounds, Walk, resampled
from creditsim_tasks.fitting.scoring import compared_loans

PANEL = "_panel"
"""This stored table says of each loan whether it is in its obligor's first snapshot of the period.
A walk's also says whether the loan is tested, and which period it is in."""
PERIOD_NUMBER = "period_number"
CONTENT = "content"
"""This setting of a draw is a hash that identifies its loans."""

_BOUNDS = "walk"
_ROW_HASH = "row_hash"


@dataclass(frozen=True, kw_only=True)
class WalkForward(Scheme):
    date: str
    walk: Walk

    tests_later_loans = True
    groups_are_obligors = True
    needs_both_outcomes = False

    @property
    def period_column(self) -> Mapping[str, type]:
        return {PERIOD: str if self.walk.calendar.has_dates else int}

    def side_columns(self) -> dict[str, SideColumn]:
        return super().side_columns() | date_column(self.date, self.walk.test_from)

    def prepared(self, loans: Loans, min_trained: int) -> Loans:
        groups = [loans.columns[GROUP]] if GROUP in loans.columns else []
        times = self.walk.times(loans)
        known = self.walk.calendar.later(times, self.walk.horizon)
        added = {TIME: times, OUTCOME_KNOWN: known, _ROW_HASH: loans.row_hashes(*groups)}
        loans = replace(loans, columns={**loans.columns, **added})
        by_label = self.walk.periods(loans)
        labels = list(by_label)
        first = by_label[labels[0]].sides(loans)
        horizon = self.walk.calendar.span(self.walk.horizon)
        bad = int(loans.defaults[first.train].sum())
        if min(bad, len(first.train) - bad) < min_trained:
            raise SettingError(
                ("split", "test_from"),
                f"when period {labels[0]} begins, the horizon of {horizon} has ended for "
                f"{len(first.train):,} loans to train on, with {bad:,} defaults. It takes "
                f"{min_trained} of each outcome. Start later, or check split.horizon and "
                "split.window.",
            )
        tested = [bounds.tested(loans) for bounds in by_label.values()]
        unranked = [
            str(label)
            for label, rows in zip(labels, tested, strict=True)
            if len(np.unique(loans.defaults[rows])) < 2
        ]
        if len(unranked) == len(labels):
            raise SettingError(
                ("split", "test_from"),
                f"no period from {labels[0]} on has both defaults and good loans to test on",
            )
        window = self.walk.window and f" in the last {self.walk.calendar.span(self.walk.window)}"
        notes = [
            f"Walking forward: {len(labels):,} periods from {labels[0]} to {labels[-1]}, with "
            f"{sum(map(len, tested)):,} loans to test on. An outcome is taken to be known after "
            f"{horizon} (split.horizon). Each period trains on those that became known"
            f"{window or ''} before it began: {len(first.train):,} loans for the first.",
            *self.walk.notes_on_snapshots(loans),
            *warnings_of_unseen_values(loans, first.train, first.test),
        ]
        if unranked:
            notes.append(f"Periods with only one outcome, and so no AUC: {listing(unranked)}.")
        return loans.noting(notes)

    def tables(self, loans: Loans) -> Mapping[str, pa.Table]:
        is_tested = np.zeros(len(loans), dtype=bool)
        for bounds in self.walk.periods(loans).values():
            is_tested[bounds.tested(loans)] = True
        is_first = self.walk.first_snapshots(loans)
        numbers = self.walk.period_numbers(loans).astype(np.int16)
        columns = {"is_tested": is_tested, "is_first": is_first, PERIOD_NUMBER: numbers}
        return {PANEL: pa.table(columns)}

    def planned(self, cell: Cell, loans: Loans) -> Cell:
        for factor, everything in (("rows", len(loans)), ("features", len(loans.features))):
            if cell.draw[factor] != everything:
                raise SettingError(
                    ("studies", cell.study, factor),
                    f"walking forward uses all the {factor}. Remove this key; split.window gives "
                    "the models less to train on",
                )
        by_label = self.walk.periods(loans)
        periods = [Period(label, _draw_of(bounds, loans)) for label, bounds in by_label.items()]
        # The blocks' own units take this draw. They store codes of levels, which any row can move.
        last = {**periods[-1].draw, "book": loans.content_hash()}
        draw = {**last, "features": len(loans.features)}
        return replace(
            cell,
            draw=draw,
            plain_draw={**draw, EACH_LOAN_ONCE: True},
            resampling=Resampling("walk_forward", 1.0),
            periods=[replace(period, draw={**period.draw, "book": None}) for period in periods],
        )

    def loans_of(self, period: Period, loans: Loans) -> Indices:
        sides = Bounds(*period.draw[_BOUNDS]).sides(loans)
        return np.concatenate([sides.train, sides.test])

    @staticmethod
    def has_planned(draw: Settings) -> bool:
        return _BOUNDS in draw

    @staticmethod
    def sides(loans: Loans, draw: Draw) -> Sides:
        sides = Bounds(*draw.settings[_BOUNDS]).sides(loans)
        return sides if EACH_LOAN_ONCE in draw.settings else resampled(sides, draw)

    def judged_loans(self, run: Run) -> pa.Table:
        return run.views.once(_tested_loans)

    def held_loans(self, run: Run) -> Flags:
        return run.views.once(first_snapshots)

    def in_words(self, run: Run, cell: Row, loans: str) -> str:
        periods = self.periods(run)
        return (
            f"Each period of {self.date} from {periods[0]} to {periods[-1]} is tested by a fit on "
            f"what was known when it began, with a horizon of "
            f"{self.walk.calendar.span(self.walk.horizon)}: {loans} in all."
        )


def _draw_of(bounds: Bounds, loans: Loans) -> Settings:
    """Identify a period by its own loans. Units store their positions, so those count too."""
    hashes, sides = loans.columns[_ROW_HASH], bounds.sides(loans)
    rows = [side.astype(np.int64) for side in (sides.train, sides.test)]
    content = hash_arrays(loans.is_text, *rows, *(hashes[side] for side in rows))
    return {_BOUNDS: list(bounds), CONTENT: content}


def first_snapshots(run: Run) -> Flags:
    """Mark the rows of each obligor's first date in a period, in a walk or a back-test."""
    return np.asarray(run.sql(f"from {PANEL}")["is_first"])


def _tested_loans(run: Run) -> pa.Table:
    loans = run.views.once(compared_loans)
    return loans.filter(run.sql(f"from {PANEL}")["is_tested"].take(loans["loan"]))
