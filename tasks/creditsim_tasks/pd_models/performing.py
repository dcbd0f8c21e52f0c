"""Leaving out the rows that no PD is tested on: those in default, and those with no outcome yet.

This runs once, when the book is loaded. A row is in default if its rating has a PD of 1, or if it
follows its obligor's default and `split.after_default` says so. Each step adds a note for the user.

`after_default: drop` leaves out all the rows after an obligor's first default, and `until_cured`
those until it is cured. `keep` leaves out none, even with a PD of 1. A row has no outcome yet if
its horizon ends after `split.as_of`, the date up to which defaults are known. A *flag* is a row's
mark that it defaults within the horizon. The column `GROUP` has each row's obligor.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from creditsim import SettingError
from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.panels import warnings_of_age
from creditsim_tasks.data.periods import counts_months_or_days
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.fitting.schemes import Split
from creditsim_tasks.fitting.schemes.calendar import DATE, times_of


def performing(
    loans: Loans, split: Split, given: Mapping[str, SideColumn], *, by_obligor: bool
) -> Loans:
    """Give the book that the models are fitted and judged on.

    `given` has the columns of the models that are read from the file, such as a bank's own PDs, by
    their keys in `loans.columns`. With `by_obligor`, an obligor is in default while any loan is.
    """
    in_default, notes = _rated_in_default(loans, split, given)
    if by_obligor and GROUP in loans.columns and in_default.any():
        date = np.unique(loans.columns[DATE], return_inverse=True)[1] if split.date else 0
        snapshot = date * len(loans) + loans.columns[GROUP]
        if (others := np.isin(snapshot, snapshot[in_default]) & ~in_default).any():
            notes.append(f"Other rows of those obligors, left out with them: {others.sum():,}.")
            in_default = in_default | others
    kept = ~in_default
    if (outcomes := split.outcomes) and split.date and loans.has_target:
        times, obligors = times_of(loans.columns[DATE]), loans.columns.get(GROUP)
        if not outcomes.calendar.has_dates:
            _check_unit(split, times)
        kept, outcome_notes = outcomes.counted(times, obligors, loans.defaults, in_default)
        _check_some_are_tested(split, times, kept)
        notes += outcome_notes
        if obligors is not None and not outcomes.calendar.has_dates:
            notes += warnings_of_age(loans, split.date, times, obligors)
    if kept.all():
        return loans.noting(notes)
    if not kept.any():
        raise SettingError(("split", "after_default"), "every row is of an obligor in default")
    return only(loans.noting(notes), kept)


def rated(loans: Loans, given: Mapping[str, SideColumn]) -> tuple[Flags, list[SideColumn]]:
    """Mark the loans that have a value in every model's column, and list the columns with gaps."""
    is_rated, with_gaps = np.ones(len(loans), dtype=bool), []
    for key, column in given.items():
        if (is_gap := np.isnan(loans.columns[key])).any():
            is_rated &= ~is_gap
            with_gaps.append(column)
    return is_rated, with_gaps


def only(loans: Loans, kept: Flags) -> Loans:
    """Give a book of these loans."""
    loans = loans.take(kept)
    if GROUP in loans.columns:
        # A group is known by the position of its first row.
        _, first, group = np.unique(loans.columns[GROUP], return_index=True, return_inverse=True)
        loans = replace(loans, columns={**loans.columns, GROUP: first[group]})
    return loans


def _check_unit(split: Split, times: Floats) -> None:
    """Refuse `as_of` or `after_default` if dates such as 20190331 were read as plain numbers.

    Both add the horizon to a row's time, which needs real dates or a count of periods.
    """
    key = "as_of" if split.as_of is not None else "after_default"
    if getattr(split, key) not in (None, "keep") and counts_months_or_days(times):
        raise SettingError(
            ("split", key),
            f"split.date holds dates such as {times[0]:.0f}, which do not count periods. Write "
            "test_from and any as_of as dates, such as 2019-01-01",
        )


def _check_some_are_tested(split: Split, times: Floats, kept: Flags) -> None:
    is_later = times >= split.start
    if is_later.any() and kept.any() and not kept[is_later].any():
        raise SettingError(
            ("split", "test_from"),
            f"all the {is_later.sum():,} rows from {split.test_from} on are left out, as in "
            "default already or with no outcome yet. Start earlier, or check split.as_of, "
            "split.after_default and any PDs of 1",
        )


def _rated_in_default(
    loans: Loans, split: Split, given: Mapping[str, SideColumn]
) -> tuple[Flags, list[str]]:
    """Mark the rows in the master scale's default grade, or with a PD of 1 if the spec says so.

    A model that is too sure of itself gives PDs of 1 too, and must not lose its worst errors.
    """
    in_default = np.zeros(len(loans), dtype=bool)
    columns = {key: column for key, column in given.items() if column.kind == "fraction"}
    if split.after_default == "keep" or not any(1 in loans.columns[key] for key in columns):
        return in_default, []

    def rows_in_words(rows: Flags, keys: Iterable[str]) -> str:
        names = [columns[key].name for key in keys if 1 in loans.columns[key][rows]]
        flags = f", with {loans.defaults[rows].sum():,} flags," if loans.has_target else ""
        return f"{rows.sum():,} rows{flags} have a PD of 1 in {listing(names)}"

    scale = [pd for column in columns.values() for pd in (column.grades or {}).values()]
    # If the master scale has a default grade, these are the columns that hold only its PDs.
    on_scale = [key for key in columns if 1 in scale and _holds_only(loans.columns[key], scale)]
    notes: list[str] = []
    # Those columns decide. With none, all the PD columns do, but only if `after_default` is set.
    # A row is in default if every deciding column that has a value for it says 1.
    if deciding := on_scale or (list(columns) if split.after_default else []):
        in_default = np.fmin.reduce([loans.columns[key] for key in deciding]) == 1
    if in_default.any():
        note = (
            f"{rows_in_words(in_default, deciding)}. "
            f"They are {'' if on_scale else 'taken to be '}in "
            "default already, so every figure leaves them out. To count them, set "
            "split.after_default to keep."
        )
        notes.append(note if on_scale else Note.warning(note))
    in_doubt = ~in_default & (np.fmax.reduce([loans.columns[key] for key in columns]) == 1)
    is_panel = bool(split.date and split.group)
    if in_doubt.any() and (is_panel or 1 in scale):
        advice = (
            "Set split.after_default to until_cured to leave them out, or else to keep."
            if is_panel and not deciding
            else "If so, take them out of the file. Else set split.after_default to keep."
        )
        flatters = "which flatters its AUC if they are in default already"
        notes.append(Note.warning(f"{rows_in_words(in_doubt, columns)}, {flatters}. {advice}"))
    return in_default, notes


def _holds_only(pds: Floats, scale: list[float]) -> bool:
    return bool(np.all(np.isin(pds, scale) | np.isnan(pds)))
