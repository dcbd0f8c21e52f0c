"""What each obligor's flags show over time: when it was in default, and how far a flag looks ahead.

A *flag* is a row's target, and says that the obligor defaults within a horizon. So the flags of
snapshots within one horizon are of the same default, and only a later one is a second default.
Loading a panel uses this to leave out the rows after a default, and to check `split.horizon`.
"""

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.fitting.schemes.calendar import Calendar

_MIN_RUNS = 5
_MIN_ALIKE = 0.7
"""This share of the runs of flags must have one length. Missing snapshots shorten the others."""
_DRIFTS_IN_A_STEP = 3
"""Snapshots closer together than this multiple of `Calendar.drift` count by their exact dates."""


class Histories:
    """This holds the snapshots of the obligors that were ever flagged, by obligor and time.

    An obligor's snapshot is its rows of one date, and is flagged if any of them is. Snapshots are
    sorted by obligor and then date, so `np.roll(marks, 1)` gives each the previous one's mark.
    """

    def __init__(self, times: Floats, obligors: Indices, flags: Flags, calendar: Calendar) -> None:
        self._calendar = calendar
        self._book_size = len(times)
        self._last = times.max()
        self._rows = np.flatnonzero(np.isin(obligors, obligors[flags]))
        self._dates, date = np.unique(times[self._rows], return_inverse=True)
        keys = obligors[self._rows].astype(np.int64) * len(self._dates) + date
        self._keys, self._snapshot_of = np.unique(keys, return_inverse=True)
        self._obligor, self._date = np.divmod(self._keys, max(len(self._dates), 1))
        self._flags = np.bincount(self._snapshot_of, flags[self._rows]) > 0
        self._is_first = np.diff(self._obligor, prepend=-1) != 0

    def until_cured(self, horizon: int) -> Flags:
        """Mark the rows at whose time the obligor's latest known outcome was a default.

        No row's own flag has a part in this, or the second defaults would be picked out.
        """
        return self._on_rows(self._latest_known(self._flags, horizon))

    def after_first_default(self, horizon: int) -> Flags:
        """Mark the rows at whose time any of the obligor's known outcomes was a default."""
        latest_flagged = np.maximum.accumulate(np.where(self._flags, self._obligor, -1))
        return self._on_rows(self._latest_known(latest_flagged == self._obligor, horizon))

    def newly_flagged(self) -> Flags:
        """Mark the rows of flagged snapshots that follow an unflagged one."""
        return self._on_rows(self._flags & ~np.roll(self._flags, 1) & ~self._is_first)

    def snapshots_in(self, horizon: int) -> float:
        """Count an obligor's usual snapshots within a horizon: at least 1, and at most 1 a step."""
        spacing = float(self._calendar.steps_in(self._spacing()))
        return max(horizon / max(spacing, 1), 1) if self._spacing() else 1

    def returns(self, horizon: int) -> tuple[int, int]:
        """Count the defaults that a snapshot follows, and those that it flags again."""
        is_after = self._latest_known(self._flags, horizon)
        is_next = is_after & ~np.roll(is_after, 1)
        return int(is_next.sum()), int(self._flags[is_next].sum())

    def look_ahead(self) -> int | None:
        """Give the calendar's steps that most defaults are flagged for, if over several snapshots.

        Only those runs of flags count whose start and end are both in the file.
        """
        time = self._dates[self._date]
        goes_on = self._flags & np.roll(self._flags, 1) & ~self._is_first
        starts = np.flatnonzero(self._flags & ~goes_on)
        ends = np.flatnonzero(self._flags & ~np.roll(goes_on, -1))
        is_whole = ~self._is_first[starts] & (time[ends] < self._last)
        starts, ends = starts[is_whole], ends[is_whole]
        steps = np.where(ends > starts, self._calendar.steps_in(time[ends] - time[starts - 1]), 0)
        lengths, counts = np.unique(steps, return_counts=True)
        if counts.max(initial=0) < max(_MIN_RUNS, _MIN_ALIKE * len(steps)):
            return None
        return int(lengths[counts.argmax()]) or None

    def _spacing(self) -> float:
        """Give the usual time between an obligor's snapshots, or 0 if none has two."""
        gaps = np.diff(self._dates[self._date])[~self._is_first[1:]]
        return float(np.median(gaps)) if len(gaps) else 0.0

    def _latest_known(self, marks: Flags, horizon: int) -> Flags:
        """Give each snapshot the mark of the obligor's latest one whose horizon had ended."""
        drift = self._calendar.drift
        if self._spacing() < _DRIFTS_IN_A_STEP * drift:
            drift = 0
        ends = self._calendar.later(self._dates, horizon) - drift
        latest_date = np.searchsorted(ends, self._dates, "right") - 1
        # This is the key that the same obligor would have on that date.
        wanted = self._keys - self._date + latest_date[self._date]
        latest = np.searchsorted(self._keys, wanted, "right") - 1
        return np.asarray((latest >= 0) & (self._obligor[latest] == self._obligor) & marks[latest])

    def _on_rows(self, marks: Flags) -> Flags:
        """Give each of the book's rows the mark of its snapshot, or false if it has none here."""
        by_row = np.zeros(self._book_size, dtype=bool)
        by_row[self._rows] = marks[self._snapshot_of]
        return by_row
