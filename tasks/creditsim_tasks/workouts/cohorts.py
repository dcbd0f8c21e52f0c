"""The view `cohorts` of both recovery tasks: ELBE by segment, default year and month in default.

Each figure is a weighted mean of the loans' ELBEs. With `completed`, an open case counts with the
recoveries that it is expected to bring, and without it only closed cases count.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.tables import typed_table
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.workouts.book import Workouts
from creditsim_tasks.data.workouts.months import last_day_of, months_completed, year_of
from creditsim_tasks.workouts.completion import Chain
from creditsim_tasks.workouts.losses import Ledger

_COLUMNS = {
    "segment": str,
    **dict.fromkeys(("year", "month", "loans", "open"), int),
    **dict.fromkeys(("elbe", "extrapolated"), float),
}


def cohort_table(workouts: Workouts, ledger: Ledger, *, completed: bool) -> pa.Table:
    """Give the table, in which `loans` counts the closed cases, and `open` the others.

    `elbe` is null where the cohort has not reached the month, or too few of its cases have closed.
    `extrapolated` is the share of the cases that is expected to outlast what the data show.
    """
    expected = None
    extrapolated = np.zeros(len(workouts))
    if completed:
        chain = Chain(ledger, workouts.flows)
        expected = np.full(len(workouts), np.nan)
        for number in range(len(workouts.segments)):
            members = np.flatnonzero(workouts.segment == number)
            completion = chain.complete(members)
            expected[members] = completion.expected[members]
            extrapolated[members] = completion.extrapolated[members]
    return typed_table(_rows(workouts, ledger, expected, extrapolated), _COLUMNS)


def _rows(
    workouts: Workouts, ledger: Ledger, expected: Floats | None, extrapolated: Floats
) -> Iterator[dict[str, Any]]:
    years = year_of(workouts.default_date)
    cohorts, cohort_of = np.unique(
        years * len(workouts.segments) + workouts.segment, return_inverse=True
    )
    year, segment = np.divmod(cohorts, len(workouts.segments))
    reached = months_completed(last_day_of(year), workouts.as_of)
    for position, month in enumerate(ledger.months):
        losses = ledger.at(position, np.arange(len(workouts)), expected)
        weights = ledger.weights(losses)
        closed, total, weighted, unknown = (
            np.bincount(cohort_of[losses.loans], values, len(cohorts))
            for values in (
                ~ledger.is_open[losses.loans],
                weights,
                weights * losses.elbe,
                weights * extrapolated[losses.loans],
            )
        )
        still_open = np.bincount(cohort_of, ledger.is_open & ledger.in_default(month))
        for at in range(len(cohorts)):
            known = reached[at] >= month and closed[at] >= ledger.rules.min_loans
            yield {
                "segment": workouts.segments[segment[at]],
                "year": year[at],
                "month": month,
                "loans": int(closed[at]),
                "open": int(still_open[at]),
                "elbe": weighted[at] / total[at] if known else None,
                "extrapolated": unknown[at] / total[at] if known else None,
            }
