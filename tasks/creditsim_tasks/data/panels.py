"""Recognising a panel: snapshots of the same obligors in several periods."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.borrowers import borrower_column
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.periods import counts_months_or_days, period_features
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.repeats import repeated_id

_MIN_SNAPSHOTS = 4
_MIN_ROWS_PER_SNAPSHOT = 20
_MIN_MOVING = 0.5
"""The share of the rows that repeat an obligor and have a period that is new for it."""
_TRAINING_SHARE = 1 / 3
_MIN_DEFAULTS = 25
_DAYS_IN_A_YEAR = 365


def walk_for(
    loans: Loans, table: Table, id_name: str | None, dropped: Iterable[str]
) -> dict[str, Any] | None:
    """The `split` that walks forward over this book, if it is a panel that is long enough."""
    dates = [name for name in period_features(loans) if loans.kinds[name] != "text"]
    named = repeated_id(loans, table, id_name)
    group = named[0] if named else borrower_column(loans, table, dropped)
    if not group:
        return None
    obligors = table.codes(group)[loans.rows - 1]
    for name in (one for one in dates if one != group):
        times = np.asarray(table.interpret(name)[1])[loans.rows - 1]
        if np.isnan(times + obligors).any() or not _are_snapshots(times, obligors):
            continue
        has_dates = loans.kinds[name] == "date" or counts_months_or_days(times)
        if has_dates:
            times = table.dates(name)[loans.rows - 1].astype("M8[D]").astype(np.float64)
        if (start := _first_tested(times, loans.defaults, has_dates)) is not None:
            every = "year" if has_dates else 1
            return {"date": name, "test_from": start, "every": every, "group": group}
    return None


def _are_snapshots(times: Floats, obligors: Floats) -> bool:
    count = len(np.unique(obligors))
    moves = len(np.unique(np.column_stack([obligors, times]), axis=0)) - count
    snapshots = len(np.unique(times))
    is_regular = _MIN_SNAPSHOTS <= snapshots <= len(times) / _MIN_ROWS_PER_SNAPSHOT
    return is_regular and moves > _MIN_MOVING * (len(times) - count)


def _first_tested(times: Floats, defaults: Flags, has_dates: bool) -> datetime.date | int | None:
    """The first period with a third of the periods before it, and enough known defaults."""
    years = times.astype(np.int64).astype("M8[D]").astype("M8[Y]")
    periods = years if has_dates else times
    labels = np.unique(periods)
    for label in labels[max(1, round(_TRAINING_SHARE * len(labels))) :]:
        began = times[periods == label].min()
        if defaults[times <= began - (_DAYS_IN_A_YEAR if has_dates else 1)].sum() >= _MIN_DEFAULTS:
            return label.astype("M8[D]").item() if has_dates else int(label)
    return None
