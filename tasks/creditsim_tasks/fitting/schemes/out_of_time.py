"""One cut in time: the earlier loans are trained on, and the later ones tested.

There is only one such split, so the replicates resample the loans on each side of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim.task import Cell, Draw, Note, Resampling, Settings
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.loans import Loans, hash_arrays
from creditsim_tasks.data.periods import warnings_of_unseen_values
from creditsim_tasks.data.sampling import draw_groups
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.partition import GROUP, Sides
from creditsim_tasks.fitting.schemes.base import (
    EACH_LOAN_ONCE,
    Row,
    Run,
    Scheme,
    check_sides,
    group_settings,
)
from creditsim_tasks.fitting.schemes.calendar import DATE, Moment, date_column, time_of, times_of
from creditsim_tasks.fitting.scoring import compared_loans

_PERIOD = "period"
"""Under this key, `Loans.columns` gives each loan one of the three codes below."""
_UNUSED = 0
_TRAINING = 1
_TESTING = 2

BOOTSTRAP = "bootstrap"
_LATER = "_later_loans"
"""This stored table says of each loan whether it is one to test on."""


@dataclass(frozen=True, kw_only=True)
class OutOfTime(Scheme):
    date: str
    test_from: Moment

    tests_later_loans = True

    def side_columns(self) -> dict[str, SideColumn]:
        return super().side_columns() | date_column(self.date, self.test_from)

    def prepared(self, loans: Loans, min_trained: int) -> Loans:
        is_earlier = times_of(loans.columns[DATE]) < time_of(self.test_from)
        period = np.where(is_earlier, _TRAINING, _TESTING)
        groups = loans.columns.get(GROUP)
        if groups is not None:
            period[~is_earlier & np.isin(groups, groups[is_earlier])] = _UNUSED
        sides = Sides(np.flatnonzero(is_earlier), np.flatnonzero(period == _TESTING), groups)
        how = f"test_from {self.test_from}"
        check_sides(loans, sides, min_trained, ("split", "test_from"), how)
        note = (
            f"Out of time: {len(sides.train):,} loans before {self.test_from} to train on and "
            f"{len(sides.test):,} to test on. Estimates come from one fit on them all, and "
            "intervals from bootstrap samples of both."
        )
        if unused := np.count_nonzero(period == _UNUSED):
            note += f" Later loans left out because their group has an earlier one: {unused:,}."
        notes = [note, *warnings_of_unseen_values(loans, sides.train, sides.test)]
        if unused > len(sides.test):
            notes.append(
                Note.warning(
                    f"split.group leaves only {len(sides.test):,} of the "
                    f"{unused + len(sides.test):,} later loans to test on, all of new customers. "
                    "To test those who return too, walk forward: add split.every."
                )
            )
        return replace(loans, columns={**loans.columns, _PERIOD: period}).noting(notes)

    def tables(self, loans: Loans) -> Mapping[str, pa.Table]:
        return {_LATER: pa.table({"is_tested": loans.columns[_PERIOD] == _TESTING})}

    def usable_rows(self, loans: Loans) -> int:
        return int(np.count_nonzero(loans.columns[_PERIOD]))

    def planned(self, cell: Cell, loans: Loans) -> Cell:
        draw = {**cell.draw, **group_settings(loans), _PERIOD: hash_arrays(loans.columns[_PERIOD])}
        each_once = {**draw, EACH_LOAN_ONCE: True}
        if left_out := self.usable_rows(loans) - draw["rows"]:
            subsamples = Resampling("subsamples", draw["rows"] / left_out)
            return replace(cell, draw=each_once, resampling=subsamples)
        # A bootstrap's spread is itself the standard error. With a random subset of the features,
        # no single fit could stand for the cell.
        plain_draw = each_once if draw["features"] == len(loans.features) else None
        bootstrap = Resampling(BOOTSTRAP, 1.0)
        return replace(cell, draw=draw, resampling=bootstrap, plain_draw=plain_draw)

    @staticmethod
    def has_planned(draw: Settings) -> bool:
        return _PERIOD in draw

    @staticmethod
    def sides(loans: Loans, draw: Draw) -> Sides:
        # A loan drawn twice is a group too: its copies must not lie in different folds.
        groups = loans.columns.get(GROUP, np.arange(len(loans)))
        size = draw.settings["rows"]
        with_replacement = EACH_LOAN_ONCE not in draw.settings
        rng = np.random.default_rng(draw.seed("bootstrap", size))
        earlier = np.flatnonzero(loans.columns[_PERIOD] == _TRAINING)
        later = np.flatnonzero(loans.columns[_PERIOD] == _TESTING)
        tested = round(size * len(later) / (len(earlier) + len(later)))
        return Sides(
            earlier[draw_groups(groups[earlier], size - tested, rng, replace=with_replacement)],
            later[draw_groups(groups[later], tested, rng, replace=with_replacement)],
            groups,
        )

    def judged_loans(self, run: Run) -> pa.Table:
        return run.views.once(_tested_loans)

    def in_words(self, run: Run, cell: Row, loans: str) -> str:
        new = f", leaving out any {self.group} with an earlier loan" if self.group else ""
        return (
            f"The models are fitted where {self.date} is before {self.test_from}, and tested on "
            f"{loans} from then on{new}."
        )


def later_flags(run: Run) -> Flags | None:
    """Say which loans are there to test on. Other schemes and old folders give `None`."""
    later = run.views.stored(_LATER)
    return None if later is None else np.asarray(later["is_tested"])


def _tested_loans(run: Run) -> pa.Table:
    loans = run.views.once(compared_loans)
    if (is_later := later_flags(run)) is not None:
        return loans.filter(is_later[loans["loan"].to_numpy()])
    # An old folder knows only the later loans that some unit has tested.
    tested = run.sql("select distinct unnest(loan) from _records semi join plan using (unit)")
    return loans.filter(pc.is_in(loans["loan"], tested[0].combine_chunks()))
