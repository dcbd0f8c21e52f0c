"""Which dated rows have an outcome that counts, and what to tell the user of the others.

A row's *flag* is its target: it says that the obligor defaults within the horizon. When a book with
a `split.date` is loaded, `Outcomes.counted` leaves out the rows whose horizon had not ended by
`split.as_of`, and those after a default if `split.after_default` says so. Where the spec lacks
those keys, it warns of flags that look as if they were needed. Today's date has no part in this.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from creditsim import SettingError
from creditsim.task import Note
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.fitting.schemes.calendar import MONTHS, Calendar, Moment, time_of
from creditsim_tasks.fitting.schemes.histories import Histories

AfterDefault = Literal["keep", "until_cured", "drop"]

_MIN_REDEFAULT_RATE = 0.2
_MAX_ODDS_OF_CURED = 6
"""A cured obligor may well default at `_MIN_REDEFAULT_RATE`, or at this many times the others'
odds. Only clearly more than both is warned of."""
_SIGNIFICANCE = 0.01
_MIN_EXPECTED = 5
"""With fewer defaults to expect, having none is ordinary."""
_SHARE_OF_LOWEST = 0.5
_SIGNIFICANCE_OF_A_FALL = 0.001
_LEAVE_OUT = "set split.after_default to until_cured or drop"


class Counted(NamedTuple):
    rows: Flags
    notes: list[str]


@dataclass(frozen=True)
class Outcomes:
    """This holds what a spec says of its flags. The horizon counts the calendar's steps."""

    calendar: Calendar
    horizon: int
    after_default: AfterDefault | None = None
    as_of: Moment | None = None
    test_to: Moment | None = None
    is_horizon_assumed: bool = False
    """A single split in time needs no horizon. If it states none, the flags' own is taken."""

    def counted(
        self, times: Floats, obligors: Indices | None, flags: Flags, in_default: Flags | None = None
    ) -> Counted:
        """Find the rows that count. `in_default` marks those that are known not to."""
        kept, notes = self._finished(times)
        performing = kept if in_default is None else kept & ~in_default
        if not performing.any():
            return Counted(performing, notes)
        if obligors is not None and self.after_default in ("until_cured", "drop"):
            histories = Histories(times, obligors, flags, self.calendar)
            horizon = self._horizon_for(histories)
            is_final = self.after_default == "drop"
            after = (histories.after_first_default if is_final else histories.until_cured)(horizon)
            notes.append(
                f"Rows left out as following an obligor's default (split.after_default): "
                f"{np.sum(performing & after):,}, with {np.sum(performing & after & flags):,} "
                f"flags. They begin {self.calendar.span(horizon)} after its first flag."
            )
            performing = performing & ~after
        times, flags = times[performing], flags[performing]
        remaining = None
        if obligors is not None:
            remaining = Histories(times, obligors[performing], flags, self.calendar)
        if remaining and self.after_default in (None, "keep"):
            notes += self._notes_on_defaulted(remaining, flags)
        if self.as_of is None:
            notes += self._notes_on_last_flags(times, flags, remaining)
        return Counted(performing, notes)

    def _finished(self, times: Floats) -> Counted:
        """Keep the rows whose horizon had ended by `as_of`."""
        if self.as_of is None:
            return Counted(np.ones(len(times), dtype=bool), [])
        dates = np.unique(times)
        data_end = self.calendar.with_drift(time_of(self.as_of))
        open_dates = dates[self.calendar.later(dates, self.horizon) > data_end]
        is_open = times >= open_dates.min(initial=np.inf)
        horizon = self.calendar.span(self.horizon)
        if is_open.all():
            raise SettingError(
                ("split", "as_of"),
                f"by {self.as_of}, the horizon of {horizon} has ended for no row. The first is "
                f"from {self.calendar.moment(times.min())}",
            )
        if not is_open.any():
            return Counted(~is_open, [])
        first = times[is_open].min()
        end = self.calendar.moment(float(self.calendar.later(first, self.horizon)))
        note = (
            f"Rows left out because their horizon of {horizon} ends after {self.as_of} "
            f"(split.as_of): {is_open.sum():,}, from {self.calendar.moment(first)} on. The first "
            f"needs data up to {end}."
        )
        return Counted(~is_open, [note])

    def _horizon_for(self, histories: Histories) -> int:
        """Give the horizon. One that is only assumed grows to what the flags seem to look ahead."""
        ahead = histories.look_ahead() if self.is_horizon_assumed else None
        return max(self.horizon, ahead or 0)

    def _notes_on_defaulted(self, histories: Histories, flags: Flags) -> Iterator[str]:
        """Say how the rows after an obligor's default count, and warn if their flags look wrong."""
        from scipy.special import bdtrc

        horizon = self._horizon_for(histories)
        stayed, again = histories.returns(horizon)
        if not stayed:
            return
        span = self.calendar.span(horizon)
        if again and (ahead := histories.look_ahead() or 0) > horizon:
            yield Note.warning(
                f"most defaults are flagged for {self.calendar.span(ahead)} on end, and "
                f"split.horizon is {span}. If the flag looks that far ahead, set split.horizon: "
                f"{self.calendar.setting(ahead)}, or models train on the defaults that they are "
                "tested on, and each counts several times. If the obligors were in default "
                f"already, {_LEAVE_OUT}."
            )
            return
        if self.after_default == "keep":
            return
        after = histories.after_first_default(horizon)
        rate = flags[~after].mean()
        max_cured_rate = _MAX_ODDS_OF_CURED * rate / (1 + (_MAX_ODDS_OF_CURED - 1) * rate)
        # Snapshots within one horizon are one chance to default.
        chances = after.sum() / histories.snapshots_in(horizon)
        plausible_rate = max(max_cured_rate, _MIN_REDEFAULT_RATE)
        if again and bdtrc(again - 1, stayed, plausible_rate) < _SIGNIFICANCE:
            yield Note.warning(
                f"{stayed:,} defaults stay in the file {span} after their flag, and {again:,} of "
                "them are flagged again, which inflates the default rate and the AUC. If the flag "
                "looks further ahead, raise split.horizon. If the obligors were in default "
                f"already, {_LEAVE_OUT}; if they did cure and default again, set it to keep."
            )
        elif not flags[after].any() and rate * chances >= _MIN_EXPECTED:
            yield Note.warning(
                f"{after.sum():,} rows follow an obligor's default, and none is flagged, so they "
                "all count as good loans. If the obligors were in default already, set "
                "split.after_default to drop; if they did cure, set it to keep."
            )
        else:
            yield (
                f"{after.sum():,} rows follow an obligor's default. They count as cured, and their "
                f"{flags[after].sum():,} flags as new defaults (split.after_default)."
            )

    def _notes_on_last_flags(
        self, times: Floats, flags: Flags, histories: Histories | None
    ) -> Iterator[str]:
        """Warn if the last rows have too few defaults, as when their horizon has not ended."""
        start = _too_few_defaults_from(times, flags, self.calendar, self.horizon)
        if histories and histories.snapshots_in(self.horizon) > 1:
            # Overlapping flags fade slowly as the data end, but new ones stop a horizon before.
            is_new = histories.newly_flagged()
            start = _too_few_defaults_from(times, is_new, self.calendar, self.horizon) or start
        until = np.inf if self.test_to is None else time_of(self.test_to)
        last = times[times <= until].max(initial=times.min())
        if start is None or start > last:
            if not self.is_horizon_assumed:
                end = float(self.calendar.later(last, self.horizon))
                yield (
                    "Every outcome is taken to be complete, which needs data up to "
                    f"{self.calendar.moment(end)} (split.as_of)."
                )
            return
        is_late = times >= start
        yield Note.warning(
            f"the {is_late.sum():,} rows from {self.calendar.moment(start)} on have a default rate "
            f"of {flags[is_late].mean():.2%}, against {flags[~is_late].mean():.2%} before. If "
            f"their horizon of {self.calendar.span(self.horizon)} has not ended, the default rates "
            "are too low. Say when the data end in split.as_of."
        )


def _too_few_defaults_from(
    times: Floats, flags: Flags, calendar: Calendar, horizon: int
) -> float | None:
    """Give the time from which the flags look unfinished, if there is one.

    From then on there is no default, although every earlier year had some. Or the rate is clearly
    under half of the best earlier year's. A horizon that is half over looks like a good year.
    """
    from scipy.special import pdtr

    dates, rows = np.unique(times, return_counts=True)
    defaults = np.bincount(np.searchsorted(dates, times[flags]), minlength=len(dates))
    if not defaults.any():
        return None
    year = max(horizon, MONTHS["year"] if calendar.has_dates else 1)

    def usual_rates(end: int) -> tuple[float, float]:
        """Give the mean rate and the lowest yearly one, of the dates before this position."""
        mean = defaults[:end].sum() / rows[:end].sum()
        years_back = calendar.steps_in(dates[end - 1] - dates[:end]) // year
        spans = np.unique(years_back, return_inverse=True)[1]
        sizes, bad = (np.bincount(spans, counts[:end]) for counts in (rows, defaults))
        telling = (bad / sizes)[mean * sizes >= _MIN_EXPECTED]
        return mean, telling.min() if len(telling) else 0.0

    # The recent dates are those whose horizon ends after the last date.
    horizon_ends = calendar.later(dates, horizon)
    first_recent = int(np.searchsorted(horizon_ends, dates[-1] + calendar.drift, "right"))
    first_empty = int(np.flatnonzero(defaults)[-1]) + 1
    suspects = []
    mean, lowest = usual_rates(first_empty)
    if lowest and mean * rows[first_empty:].sum() >= _MIN_EXPECTED:
        suspects.append(first_empty)
    if first_recent:
        later_rows, later_defaults = (
            counts[::-1].cumsum()[::-1][first_recent:] for counts in (rows, defaults)
        )
        p = pdtr(later_defaults, _SHARE_OF_LOWEST * usual_rates(first_recent)[1] * later_rows)
        if p.min(initial=1) < _SIGNIFICANCE_OF_A_FALL:
            suspects.append(first_recent + int(p.argmin()))
    return float(dates[min(suspects)]) if suspects else None
