"""The cases that are still open, from which both recovery tasks compute provisions.

A provision is a case's exposure times a curve's ELBE at its age. A curve has values only at some
months in default, so the one *in force* at an age is the last one up to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.spec import Spec
from creditsim.task import RunReader
from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.data.workouts.book import Workouts
from creditsim_tasks.data.workouts.months import months_completed


def is_from_first_release(run: RunReader[Spec]) -> bool:
    """Say whether the first release wrote this run folder.

    Such a folder learnt from closed cases alone, and does not store each open loan.
    """
    return run.views.once(_open_loans_of) is None


def _open_loans_of(run: RunReader[Spec]) -> pa.Table | None:
    return run.views.stored("_open_loans")


def open_loans(workouts: Workouts) -> pa.Table:
    """List each open case's `loan_id`, `segment`, `age` in whole months and `exposure` left."""
    cases = np.flatnonzero(workouts.is_open)
    recovered = np.bincount(workouts.flows.loan, workouts.flows.amount, len(workouts))
    return pa.table(
        {
            "loan_id": workouts.ids_of(cases),
            "segment": pa.array(workouts.segments).take(workouts.segment[cases]),
            "age": months_completed(workouts.default_date[cases], workouts.as_of).astype(np.int64),
            "exposure": (workouts.ead - recovered)[cases].clip(min=0),
        }
    )


def position_in_force(curve: Floats, months: Sequence[int], ages: Any) -> Indices:
    """Give, at each age, the position of the last month so far with a value, or −1 if none."""
    known = np.flatnonzero(~np.isnan(curve))
    reached = np.searchsorted(np.array(months)[known], ages, side="right")
    return np.asarray(np.append(-1, known)[reached])


def in_force(curve: Floats, months: Sequence[int], ages: Any) -> Floats:
    """Give the curve's last value so far at each age, or NaN before its first."""
    return np.asarray(np.append(curve, np.nan)[position_in_force(curve, months, ages)])
