"""From a back-test's tape to the rows that it judges: one for each loan and period.

A tape may rate an obligor several times in a period, and have rows with no outcome or no PD. A
snapshot is the rows of one date. Each step of `judged_rows` leaves out one kind of row, and adds a
note for the user.
"""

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
from creditsim_tasks.fitting.schemes.tape_snapshots import FEW, MOST, Snapshots, snapshots_in
from creditsim_tasks.fitting.schemes.walk import Walk
from creditsim_tasks.pd_models.performing import only, performing, rated

_MIN_FLAGS = 5
_NEARLY_ALL = 0.8


def judged_rows(tape: Loans, split: Split, given: Mapping[str, SideColumn]) -> Loans:
    """Leave out the rows that cannot be judged, and say why. `given` has the models' columns."""
    # The rows before test_from stay at first, since they show who is in default.
    loans = _only_with_outcomes(_up_to_the_end(tape, split), split, given)
    loans = _from_the_start(performing(loans, split, given, by_obligor=True), split)
    if not (has_outcome := loans.columns[HAS_OUTCOME]).all():
        loans = only(loans, has_outcome)
    loans = _only_rated(_once_in_a_period(loans, split), given)
    loans = loans.noting(_warnings_of_periods(loans, split))
    return loans if len(loans) == len(tape) else loans.noting([f"That leaves {loans.describe()}."])


def _up_to_the_end(loans: Loans, split: Split) -> Loans:
    if split.walk is None:
        return loans
    times = times_of(loans.columns[DATE])
    kept = times < split.walk.end
    if not (kept & (times >= split.start)).any():
        raise SettingError(("split",), "no row lies between test_from and test_to")
    note = f"Rows left out by split.test_to: {np.sum(~kept):,}."
    return loans if kept.all() else only(loans.noting([note]), kept)


def _from_the_start(loans: Loans, split: Split) -> Loans:
    if split.test_from is None:
        return loans
    kept = times_of(loans.columns[DATE]) >= split.start
    note = f"Rows left out by split.test_from: {np.sum(~kept):,}."
    return loans if kept.all() else only(loans.noting([note]), kept)


def _only_with_outcomes(loans: Loans, split: Split, given: Mapping[str, SideColumn]) -> Loans:
    """Leave out the rows that have no outcome, and all of a snapshot in which most have none.

    The defaults of an unfinished snapshot are often filled in before its good loans.
    """
    if (has_outcome := loans.columns[HAS_OUTCOME]).all():
        return loans
    # An obligor in default has no outcome either. Its row stays for now, to mark its other loans.
    pds = [loans.columns[key] for key, column in given.items() if column.kind == "fraction"]
    is_blank = ~has_outcome & ~np.any(np.equal(pds, 1), axis=0)
    kept, notes = ~is_blank, []
    is_tested = np.ones(len(loans), dtype=bool)
    if split.walk:
        is_tested = times_of(loans.columns[DATE]) >= split.start
        is_blank = is_blank & is_tested
        part, labels = _periods_or_snapshots(only(loans, is_tested), split, split.walk)
        is_unfinished = np.bincount(part, is_blank[is_tested]) > MOST * np.bincount(part)
        if is_unfinished.any() and not is_unfinished.all():
            rows = np.flatnonzero(is_tested)[is_unfinished[part]]
            kept[rows] = is_blank[rows] = False
            unfinished = [labels[number] for number in np.flatnonzero(is_unfinished)]
            notes.append(
                f"most rows of {listing(unfinished)} have "
                f"no outcome, so all {len(rows):,} are left out. For their capital, "
                "losses and migration, run the spec without data.target."
            )
    if is_blank.any():
        notes.append(
            f"{is_blank.sum():,} rows have no outcome, so every figure leaves them out, capital "
            "too. If those loans did not default, the default rates are too high: fill them in."
        )
    if not (kept & is_tested).any():
        raise SettingError(("data", "target"), "no row that is to be tested has an outcome")
    return only(loans.noting(map(Note.warning, notes)), kept)


def _periods_or_snapshots(loans: Loans, split: Split, walk: Walk) -> tuple[Indices, list[str]]:
    """Number the rows by period, or by date where a period has several snapshots. Label each."""
    period, labels = split.back_test().periods_in(loans)
    if GROUP not in loans.columns:
        return period, [str(label) for label in labels]
    times = times_of(loans.columns[DATE])
    snapshots = _snapshots(loans, _loan_numbers(loans), period, walk)
    is_by_date = np.isin(period, snapshots.periods[snapshots.shares_its_period])
    keys = np.where(is_by_date, snapshots.of_row, first_times(times, period, period))
    keys, firsts, part = np.unique(keys, return_index=True, return_inverse=True)
    return part, [
        str(walk.calendar.moment(time) if is_by_date[row] else labels[period[row]])
        for time, row in zip(keys, firsts, strict=True)
    ]


def _once_in_a_period(loans: Loans, split: Split) -> Loans:
    """Keep one row for each loan in a period, from snapshots that are a period apart."""
    if (walk := split.walk) is None or GROUP not in loans.columns:
        return loans
    times, obligors = times_of(loans.columns[DATE]), loans.columns[GROUP]
    period, labels = split.back_test().periods_in(loans)
    has_repeats = (times > first_times(times, obligors, period)).any()
    numbers = _loan_numbers(loans) if has_repeats else None
    snapshots = _snapshots(loans, numbers, period, walk)
    if loans.has_target and np.isnan(snapshots.of_row).mean() < MOST:
        _check_horizon(walk, times, obligors, loans.defaults)
    if not has_repeats:
        return loans
    if snapshots.shares_its_period.any():
        chosen, is_off = snapshots.a_period_apart(labels, walk.calendar)
        kept = np.isin(snapshots.of_row, chosen) | np.isnan(snapshots.of_row)
        notes = _notes_on_the_choice(walk, chosen, is_off, int(np.sum(~kept)))
        loans = only(loans.noting(notes), kept)
        numbers = None if numbers is None else numbers[kept]
    return _first_rows(loans, split, numbers)


def _loan_numbers(loans: Loans) -> Indices | None:
    """Give each loan a number, or `None` unless `data.id` tells an obligor's loans apart."""
    if loans.ids is None:
        return None
    obligors = loans.columns[GROUP].astype(np.int64)
    ids = loans.ids.combine_chunks().dictionary_encode(null_encoding="encode").indices.to_numpy()
    distinct, numbers = np.unique(obligors * len(loans) + ids, return_inverse=True)
    return numbers if len(distinct) > len(np.unique(obligors)) else None


def _snapshots(loans: Loans, numbers: Indices | None, period: Indices, walk: Walk) -> Snapshots:
    # An identifier that hardly ever returns may be that of the row.
    if numbers is None or numbers.max() > (1 - FEW) * len(loans) - 1:
        numbers = loans.columns[GROUP]
    return snapshots_in(times_of(loans.columns[DATE]), numbers, period, walk.calendar)


def _notes_on_the_choice(walk: Walk, chosen: Floats, is_off: Flags, others: int) -> Iterator[str]:
    def dates(times: Floats) -> str:
        return listing([str(walk.calendar.moment(time)) for time in times], 4)

    apart = "" if is_off.any() else ", which are whole periods apart"
    yield (
        f"The obligors have several snapshots in a period, so only those of {dates(chosen)} count"
        f"{apart}. To judge the other {others:,} rows too, shorten split.every."
    )
    if is_off.any():
        yield Note.warning(
            f"the snapshots of {dates(chosen[is_off])} are not whole periods from the others. So "
            "migration spans more or less than a period there, and a default may count twice or "
            "not at all. To leave them out, set split.test_from or split.test_to."
        )


def _first_rows(loans: Loans, split: Split, numbers: Indices | None) -> Loans:
    """Keep each loan's first row in a period, or each obligor's if the loans have no `numbers`."""
    times, (period, _) = times_of(loans.columns[DATE]), split.back_test().periods_in(loans)
    identities = loans.columns[GROUP] if numbers is None else numbers
    if not (is_later := times > first_times(times, identities, period)).any():
        return loans
    whose = "an obligor's" if numbers is None else "a loan's"
    note = (
        f"{is_later.sum():,} rows are dated after {whose} first in their period, and are left out."
    )
    if numbers is None and is_later.mean() > FEW:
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
    if np.sum(histories.newly_flagged() & flags) > _NEARLY_ALL * flags.sum():
        raise SettingError(
            ("split", "horizon"),
            "nearly every default is flagged in one snapshot only, so the target does not look "
            f"{walk.calendar.span(walk.horizon)} ahead, and PDs for that time would seem far too "
            "high. Flag every snapshot within that time before a default. If the PDs are for a "
            "shorter time, set split.horizon and split.every to it",
        )


def _only_rated(loans: Loans, given: Mapping[str, SideColumn]) -> Loans:
    """Leave out the loans that have no value in some model's column."""
    is_rated, with_gaps = rated(loans, given)
    if not with_gaps:
        return loans
    names = listing([column.name for column in with_gaps])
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
    if len(sizes) > 1 and sizes[0] < FEW * sizes[1]:
        yield Note.warning(
            f"the first period, {labels[0]}, has only {sizes[0]:,} loans before {sizes[1]:,}, yet "
            "counts as much as any in averages over periods. To start later, set split.test_from."
        )
    if len(sizes) > 1 and sizes[-1] < MOST * sizes[-2]:
        yield Note.warning(
            f"the latest period, {labels[-1]}, has only {sizes[-1]:,} loans after {sizes[-2]:,}. "
            "If it is not complete, end the back-test earlier with split.test_to."
        )
    if loans.has_target and walk.calendar.has_dates and walk.horizon != MONTHS["year"]:
        yield Note.warning(
            f"the PDs are tested as PDs for {walk.calendar.span(walk.horizon)} (split.horizon). "
            "A rating's PDs are mostly for a year, and capital takes them so."
        )
