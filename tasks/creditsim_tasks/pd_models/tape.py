"""From a back-test's tape to the rows that it judges: one for each loan and period."""

from collections.abc import Iterator, Mapping

import numpy as np

from creditsim import SettingError
from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.data.source import HAS_OUTCOME
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.fitting.schemes import Split
from creditsim_tasks.fitting.schemes.calendar import DATE, MONTHS, times_of
from creditsim_tasks.fitting.schemes.histories import Histories
from creditsim_tasks.fitting.schemes.snapshots import first_times
from creditsim_tasks.fitting.schemes.walk import Walk
from creditsim_tasks.pd_models.performing import only, performing

_MOST = 0.5
_FEW = 0.05
_MIN_FLAGS = 5
_NEARLY_ALL = 0.8


def judged_rows(tape: Loans, split: Split, given: Mapping[str, SideColumn]) -> Loans:
    """Leave out the rows that cannot be judged, and say why. `given` has the models' columns."""
    loans = _with_outcomes(_between_the_dates(tape, split), split, given)
    loans = performing(loans, split, given, by_obligor=True)
    if not (has_outcome := loans.columns[HAS_OUTCOME]).all():
        loans = only(loans, has_outcome)
    loans = _rated(_once_in_a_period(loans, split), given)
    loans = loans.noting(_warnings_of_periods(loans, split))
    return loans if len(loans) == len(tape) else loans.noting([f"That leaves {loans.describe()}."])


def _between_the_dates(loans: Loans, split: Split) -> Loans:
    if split.walk is None:
        return loans
    times = times_of(loans.columns[DATE])
    kept = (times >= split.start) & (times < split.walk.end)
    if not kept.any():
        raise SettingError(("split",), "no row lies between test_from and test_to")
    note = f"Rows left out by split.test_from or split.test_to: {np.sum(~kept):,}."
    return loans if kept.all() else only(loans.noting([note]), kept)


def _with_outcomes(loans: Loans, split: Split, given: Mapping[str, SideColumn]) -> Loans:
    """Leave out the rows that have no outcome, and the whole of a period in which most have none.

    The defaults of an unfinished period are often filled in before its good loans.
    """
    if (has_outcome := loans.columns[HAS_OUTCOME]).all():
        return loans
    # An obligor in default has no outcome either. Its row stays for now, to mark its other loans.
    pds = [loans.columns[key] for key, column in given.items() if column.kind == "fraction"]
    is_blank = ~has_outcome & ~np.any(np.equal(pds, 1), axis=0)
    kept, notes = ~is_blank, []
    if split.walk:
        period, labels = split.back_test().periods_in(loans)
        is_open = np.bincount(period, is_blank) > _MOST * np.bincount(period)
        if is_open.any() and not is_open.all():
            kept, is_blank = kept & ~is_open[period], is_blank & ~is_open[period]
            notes.append(
                f"most rows of {listing([str(labels[at]) for at in np.flatnonzero(is_open)])} have "
                f"no outcome, so all {is_open[period].sum():,} are left out. For their capital, "
                "losses and migration, run the spec without data.target."
            )
    if is_blank.any():
        notes.append(
            f"{is_blank.sum():,} rows have no outcome, so every figure leaves them out, capital "
            "too. If those loans did not default, the default rates are too high: fill them in."
        )
    if not kept.any():
        raise SettingError(("data", "target"), "no row that is to be tested has an outcome")
    return only(loans.noting(map(Note.warning, notes)), kept)


def _once_in_a_period(loans: Loans, split: Split) -> Loans:
    if split.walk is None or GROUP not in loans.columns:
        return loans
    times, obligors = times_of(loans.columns[DATE]), loans.columns[GROUP]
    period, _ = split.back_test().periods_in(loans)
    is_later = times > first_times(times, obligors, period)
    snapshots = _snapshots(times, obligors, period, has_repeats=bool(is_later.any()))
    if len(snapshots) and loans.has_target:
        _check_horizon(split.walk, times, obligors, loans.defaults)
    if not is_later.any():
        return loans
    if len(snapshots) and is_later.mean() > _FEW:
        chosen = _a_period_apart(snapshots, split.walk)
        kept = np.isin(times, chosen)
        dates = listing([str(split.walk.calendar.moment(time)) for time in chosen], 4)
        note = (
            f"The obligors have several snapshots in a period, so only those of {dates} count, "
            f"which are whole periods apart. To judge the other {np.sum(~kept):,} rows too, "
            "shorten split.every."
        )
        return only(loans.noting([note]), kept)
    return _first_rows(loans, times, period, is_later)


def _snapshots(times: Floats, obligors: Indices, period: Indices, *, has_repeats: bool) -> Floats:
    """Give the dates that rate most of their period's obligors, if most rows are of such dates."""
    dates, first, date = np.unique(times, return_index=True, return_inverse=True)
    if has_repeats:
        on_date, in_period = (
            np.bincount(np.unique(key.astype(np.int64) * len(times) + obligors) // len(times))
            for key in (date, period)
        )
    else:
        on_date, in_period = np.bincount(date), np.bincount(period)
    is_snapshot = on_date > _MOST * in_period[period[first]]
    return dates[is_snapshot] if is_snapshot[date].mean() > _MOST else dates[:0]


def _a_period_apart(snapshots: Floats, walk: Walk) -> Floats:
    """Give the first snapshot, and the nearest to each whole number of periods after it."""
    steps = walk.calendar.steps_in(snapshots[-1] - snapshots[0])
    due = walk.calendar.later(snapshots[0], np.arange(0, int(steps) + 1, walk.every))
    nearest = snapshots[np.abs(snapshots - due[:, None]).argmin(axis=1)]
    return np.asarray(nearest[walk.calendar.steps_in(nearest - due) == 0])


def _first_rows(loans: Loans, times: Floats, period: Indices, is_later: Flags) -> Loans:
    """Keep each loan's first row in a period. Unless `data.id` names loans, keep each obligor's."""
    names_loans = False
    if loans.ids is not None:
        ids = loans.ids.combine_chunks().dictionary_encode(null_encoding="encode")
        if names_loans := len(ids.dictionary) > len(np.unique(loans.columns[GROUP])):
            is_later = times > first_times(times, ids.indices.to_numpy(), period)
    if not is_later.any():
        return loans
    whose = "a loan's" if names_loans else "an obligor's"
    note = (
        f"{is_later.sum():,} rows are dated after {whose} first in their period, and are left out."
    )
    if not names_loans and is_later.mean() > _FEW:
        note = Note.warning(
            f"{note} If they are further loans, capital and losses are too low: name the loans' "
            "own identifier in data.id."
        )
    return only(loans.noting([note]), ~is_later)


def _check_horizon(walk: Walk, times: Floats, obligors: Indices, flags: Flags) -> None:
    """Refuse flags that last one snapshot where the horizon spans several."""
    histories = Histories(times, obligors, flags, walk.calendar)
    if flags.sum() < _MIN_FLAGS or histories.snapshots_in(walk.horizon) < 2:
        return
    if histories.newly_flagged().sum() > _NEARLY_ALL * flags.sum():
        raise SettingError(
            ("split", "horizon"),
            "nearly every default is flagged in one snapshot only, so the target does not look "
            f"{walk.calendar.span(walk.horizon)} ahead, and PDs for that time would seem far too "
            "high. Flag every snapshot within that time before a default. If the PDs are for a "
            "shorter time, set split.horizon and split.every to it",
        )


def _rated(loans: Loans, given: Mapping[str, SideColumn]) -> Loans:
    with_gaps = {key: one for key, one in given.items() if np.isnan(loans.columns[key]).any()}
    if not with_gaps:
        return loans
    is_rated = np.isnan([loans.columns[key] for key in with_gaps]).sum(axis=0) == 0
    names = listing([column.name for column in with_gaps.values()])
    if not is_rated.any():
        raise SettingError(("models",), f"no loan has a value in each of {names}")
    defaults = f", with {loans.defaults[~is_rated].sum():,} defaults," if loans.has_target else ""
    note = Note.warning(
        f"{np.sum(~is_rated):,} of the {len(loans):,} loans{defaults} have no value of {names}, "
        "so every figure leaves them out."
    )
    return only(loans.noting([note]), is_rated)


def _warnings_of_periods(loans: Loans, split: Split) -> Iterator[str]:
    if (walk := split.walk) is None:
        return
    period, labels = split.back_test().periods_in(loans)
    sizes = np.bincount(period)
    if len(sizes) > 1 and sizes[-1] < _MOST * sizes[-2]:
        yield Note.warning(
            f"the latest period, {labels[-1]}, has only {sizes[-1]:,} loans after {sizes[-2]:,}. "
            "If it is not complete, end the back-test earlier with split.test_to."
        )
    if loans.has_target and walk.calendar.has_dates and walk.horizon != MONTHS["year"]:
        yield Note.warning(
            f"the PDs are tested as PDs for {walk.calendar.span(walk.horizon)} (split.horizon). "
            "A rating's PDs are mostly for a year, and capital takes them so."
        )
