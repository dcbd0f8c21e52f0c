"""Leaving out the rows that no PD is tested on: those in default, and those with no outcome yet."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from creditsim import SettingError
from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.panels import warnings_of_age
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.fitting.schemes import Split
from creditsim_tasks.fitting.schemes.calendar import DATE, times_of


def performing(loans: Loans, split: Split, given: Mapping[str, SideColumn]) -> Loans:
    """Give the book that the models are fitted and judged on. `given` has the models' columns."""
    in_default, notes = _rated_in_default(loans, split, given)
    kept = ~in_default
    if (outcomes := split.outcomes) and split.date:
        times, obligors = times_of(loans.columns[DATE]), loans.columns.get(GROUP)
        kept, of_outcomes = outcomes.counted(times, obligors, loans.defaults, in_default)
        notes += of_outcomes
        if obligors is not None and not outcomes.calendar.has_dates:
            notes += warnings_of_age(loans, split.date, times, obligors)
    if kept.all():
        return loans.noting(notes)
    if not kept.any():
        raise SettingError(("split", "after_default"), "every row is of an obligor in default")
    loans = loans.take(kept)
    if GROUP in loans.columns:
        # A group is known by the position of its first row.
        _, first, group = np.unique(loans.columns[GROUP], return_index=True, return_inverse=True)
        loans = replace(loans, columns={**loans.columns, GROUP: first[group]})
    return loans.noting([*notes, f"That leaves {loans.describe()}."])


def _rated_in_default(
    loans: Loans, split: Split, given: Mapping[str, SideColumn]
) -> tuple[Flags, list[str]]:
    """Mark the rows with a PD of 1, if the master scale or the spec says that this is default."""
    nobody = np.zeros(len(loans), dtype=bool)
    columns = {key: one for key, one in given.items() if one.kind == "fraction"}
    if not columns or split.after_default == "keep":
        return nobody, []
    is_certain = np.fmin.reduce([loans.columns[key] for key in columns]) == 1
    if not is_certain.any():
        return nobody, []
    names = listing([one.name for one in columns.values()])
    rows = f"{is_certain.sum():,} rows, with {loans.defaults[is_certain].sum():,} flags,"
    has_default_grade = any(1 in (one.grades or {}).values() for one in columns.values())
    if has_default_grade or split.after_default:
        note = (
            f"{rows} have a PD of 1 in {names}. They are in default already, so every figure "
            "leaves them out. To count them, set split.after_default to keep."
        )
        return is_certain, [note]
    if not (split.date and split.group):
        return nobody, []
    note = Note.warning(
        f"{rows} have a PD of 1 in {names}, which flatters its AUC if they are in default already. "
        "Set split.after_default to until_cured to leave them out, or else to keep."
    )
    return nobody, [note]
