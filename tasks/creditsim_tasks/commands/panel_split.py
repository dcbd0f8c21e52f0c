"""The `split` that `init` writes for a panel, or for a tape to back-test.

It chooses the length of a period, the horizon and, for a walk, the first period to test. The clock
is the column that dates the rows. Lengths are in months for dates, and else in its own numbers.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from creditsim.task import Note
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.borrowers import repeated_id
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.panels import MIN_ROWS_PER_SNAPSHOT, Panel
from creditsim_tasks.data.periods import Clock, clocks_in
from creditsim_tasks.data.reading import Table
from creditsim_tasks.fitting.schemes.calendar import MONTHS, Calendar, Moment
from creditsim_tasks.fitting.schemes.histories import Histories

_MIN_SNAPSHOTS = 4
_TRAINING_SHARE = 1 / 3
_MIN_DEFAULTS = 25
_PERIODS_IN_A_YEAR = (4, 12)


def split_for(panel: Panel, flags: Flags, target: str) -> tuple[dict[str, Any], list[str]]:
    """Give `split` and notes. It walks if the panel is long enough, and else splits by obligor."""
    date, _, has_dates = panel.clock
    calendar = Calendar(has_dates)
    usual = _usual_period(panel.clock)
    horizon = _horizon_of(panel, flags, target, usual)
    notes = []
    if horizon != usual:
        notes.append(
            f"Most defaults are flagged for {calendar.span(horizon)} on end, so that is taken as "
            "split.horizon. If they were in default by then, see split.after_default."
        )
    notes += warnings_of_same_start(panel, "the models train on the future")
    lengths: dict[int | str, int] = {usual: usual}
    if has_dates:
        lengths = {name: MONTHS[name] for name in ("year", "quarter")}
    for every, steps in lengths.items():
        if (start := _first_tested(panel, flags, steps, horizon)) is not None:
            keys = {"date": date, "test_from": start, "every": every, "group": panel.group}
            return keys | {"horizon": calendar.setting(horizon)}, notes
    too_short = Note.warning(
        f"this is a panel of {panel.group} by {date}, with too few periods or early defaults to "
        "walk forward. It is split at random by obligor, so the models are not tested out of time. "
        "To test them so all the same, set split.date, split.test_from and split.every."
    )
    return {"group": panel.group}, [too_short]


def tape_split(
    table: Table, loans: Loans, panel: Panel | None, id_name: str | None, target: str
) -> dict[str, Any]:
    """Give the `split` of a back-test. A tape that is no panel may still have dates or obligors."""
    if panel:
        clock, keys = panel.clock, {"group": panel.group}
    else:
        named = repeated_id(loans, table, id_name)
        keys = {"group": named[0]} if named else {}
        most = len(loans) / MIN_ROWS_PER_SNAPSHOT
        calendars = [other for other in clocks_in(loans, table) if other.is_calendar]
        snapshots = [other for other in calendars if 1 < len(np.unique(other.times)) <= most]
        if len(snapshots) != 1:
            return keys
        [clock] = snapshots
    usual = _usual_period(clock)
    horizon = _horizon_of(panel, loans.defaults, target, usual) if panel else usual
    return {
        "date": clock.name,
        "every": "year" if clock.has_dates else usual,
        **keys,
        "horizon": Calendar(clock.has_dates).setting(horizon),
    }


def _usual_period(clock: Clock) -> int:
    """Give a year for dates, and else the least gap between two of the clock's numbers."""
    return MONTHS["year"] if clock.has_dates else int(np.diff(np.unique(clock.times)).min())


def warnings_of_same_start(panel: Panel | None, harm: str) -> Iterator[str]:
    if panel and panel.may_count_age:
        yield Note.warning(
            f"every {panel.group} starts at the same {panel.clock.name}. If that counts its own "
            f"age, {harm}. Name a column of the calendar in split.date."
        )


def _horizon_of(panel: Panel, flags: Flags, target: str, usual: int) -> int:
    """Give how far the target's flags look ahead, if that is clear, and else `usual`.

    Obligors that stay in default for a fixed time leave the same runs of flags. So their length
    must be in the target's name, or be a year of months or quarters. The run warns of any other.
    """
    calendar = Calendar(panel.clock.has_dates)
    histories = Histories(panel.clock.times, panel.obligors, flags, calendar)
    ahead = histories.look_ahead() or 0
    named = [int(number) for number in re.findall(r"[0-9]{1,3}", target)]
    expected = [*named, *(MONTHS["year"] * years for years in named if calendar.has_dates)]
    return ahead if ahead > usual and ahead in (*expected, *_PERIODS_IN_A_YEAR) else usual


def _first_tested(panel: Panel, flags: Flags, every: int, horizon: int) -> Moment | None:
    """Give the first period with a third of the periods before it, and enough known defaults."""
    _, times, has_dates = panel.clock
    calendar, dates = Calendar(has_dates), np.unique(times)
    if len(dates) < _MIN_SNAPSHOTS:
        return None
    starts, firsts = np.unique(calendar.period_starts(dates, every), return_index=True)
    known, defaulted = calendar.later(times[flags], horizon), panel.obligors[flags]
    for number in range(max(1, round(_TRAINING_SHARE * len(starts))), len(starts)):
        began = dates[firsts[number]]
        has_enough = len(np.unique(defaulted[known <= began])) >= _MIN_DEFAULTS
        if has_enough and flags[times >= began].any():
            return calendar.moment(starts[number])
    return None
