"""Which dates of a tape are snapshots of the whole book, and which of them a back-test judges.

Some tapes rate every obligor at each month's end, and others rate each on its own day. Where a
period has several snapshots, a back-test must take one, or it would count an obligor many times.
`snapshots_in` finds them when the tape is loaded, and `Snapshots.a_period_apart` chooses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.fitting.schemes.calendar import Calendar

MOST = 0.5
FEW = 0.05


class Choice(NamedTuple):
    """A Choice has the snapshots that count, one for each period."""

    times: Floats
    is_off: Flags
    """This marks those that are not a whole number of periods from the others."""


class Snapshots(NamedTuple):
    """These are a tape's snapshots in order. Each array but `of_row` has a value for each."""

    times: Floats
    periods: Indices
    sizes: Indices
    of_row: Floats
    """Each row has the time of its snapshot here, or NaN if its period has scattered dates."""

    @property
    def shares_its_period(self) -> Flags:
        return np.asarray(np.bincount(self.periods)[self.periods] > 1)

    def a_period_apart(self, labels: Sequence[int | str], calendar: Calendar) -> Choice:
        """Choose the earliest series that has most snapshots on time. A few strays start none."""
        first = self.periods[np.argmax(self.sizes > FEW * np.median(self.sizes))]
        steps = np.array(
            [calendar.steps_between(labels[first], labels[period]) for period in self.periods]
        )
        dues = (calendar.later(start, steps) for start in self.times[self.periods == first])
        choices = (self._nearest(due, calendar) for due in dues)
        return min(choices, key=lambda choice: int(choice.is_off.sum()))

    def _nearest(self, due: Floats, calendar: Calendar) -> Choice:
        """Choose each period's snapshot that is nearest to the time at which it is due."""
        order = np.lexsort((np.abs(self.times - due), self.periods))
        nearest = order[np.unique(self.periods[order], return_index=True)[1]]
        late_by = calendar.steps_in((self.times - due)[nearest])
        if late_by[-1] < 0 and nearest[-1] == len(self.times) - 1:
            # The tape ends before the last period's snapshot is due.
            nearest, late_by = nearest[:-1], late_by[:-1]
        return Choice(self.times[nearest], late_by != 0)


def snapshots_in(times: Floats, names: Indices, period: Indices, calendar: Calendar) -> Snapshots:
    """Find the dates that rate most of the book, in periods whose rows are mostly of such dates.

    `names` numbers what the rows rate, which is obligors or loans.
    """
    # `date` has each row's place among the distinct dates, and `period_of` each date's period.
    dates, first, date = np.unique(times, return_index=True, return_inverse=True)
    joined = _joined(dates, period[first], calendar.drift)
    dates, kept, position = np.unique(joined, return_index=True, return_inverse=True)
    date, period_of = position[date], period[first][kept]
    is_snapshot = _rates_the_book(date, names, period_of)
    rows = np.bincount(date)
    in_snapshots = np.bincount(period_of, rows * is_snapshot)
    has_snapshots = (in_snapshots > MOST * np.bincount(period_of, rows))[period_of]
    is_snapshot &= has_snapshots
    of_row = np.where(has_snapshots, dates, np.nan)[date]
    return Snapshots(dates[is_snapshot], period_of[is_snapshot], rows[is_snapshot], of_row)


def _joined(dates: Floats, periods: Indices, drift: int) -> Floats:
    """Take dates within a few days as one, such as a month's last day and its last business day."""
    starts_a_run = np.diff(dates, prepend=-np.inf) > drift
    first = np.flatnonzero(starts_a_run)[np.cumsum(starts_a_run) - 1]
    last = np.flatnonzero(np.roll(starts_a_run, -1))[np.cumsum(starts_a_run) - 1]
    is_one = (dates[last] - dates[first] <= drift) & (periods[last] == periods)
    return np.where(is_one, dates[last], dates)


def _rates_the_book(date: Indices, names: Indices, period_of: Indices) -> Flags:
    """Mark the dates that have most of their period's names, or repeat most of those then held.

    The second finds the snapshots of a book that grows or turns over quickly.
    """
    count = len(period_of)
    # From here on, each pair of a name and a date stands once, in the order of name and then date.
    name, date = np.divmod(np.unique(names.astype(np.int64) * count + date), count)
    period = period_of[date]
    is_first = np.diff(name, prepend=-1) != 0
    is_again = ~is_first & (np.diff(period, prepend=-1) == 0)
    is_repeated = is_again | np.roll(is_again, -1)
    rated, repeated, entered, left = (
        np.bincount(date, marks, count)
        for marks in (None, is_repeated, is_first, np.roll(is_first, -1))
    )
    # A name is held from its first date to its last. It is repeated if a period has it twice.
    held = np.cumsum(entered - left) + left
    share = rated / np.bincount(period, ~is_again)[period_of]
    mostly_repeats = (np.bincount(period, is_repeated) > MOST * np.bincount(period))[period_of]
    return np.asarray((share > MOST) | (mostly_repeats & (share > FEW) & (repeated > MOST * held)))
