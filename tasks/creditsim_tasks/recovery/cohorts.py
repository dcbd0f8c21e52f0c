"""ELBE by default year, over closed cases."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.tables import typed_table
from creditsim_tasks.recovery.losses import Ledger
from creditsim_tasks.recovery.months import months_completed, year_of
from creditsim_tasks.recovery.workouts import Workouts


def cohort_table(workouts: Workouts, ledger: Ledger) -> pa.Table:
    """`elbe` is null where the cohort has not reached the month, or too few of its loans count."""
    columns = {"segment": str, "year": int, "month": int, "loans": int, "open": int, "elbe": float}
    return typed_table(_rows(workouts, ledger), columns)


def _rows(workouts: Workouts, ledger: Ledger) -> Iterator[dict[str, Any]]:
    years = year_of(workouts.default_date)
    cohorts, cohort_of = np.unique(
        years * len(workouts.segments) + workouts.segment, return_inverse=True
    )
    year, segment = np.divmod(cohorts, len(workouts.segments))
    last_day = (year - 1969).astype("datetime64[Y]").astype("datetime64[D]") - 1
    reached = months_completed(last_day, workouts.as_of)
    for position, month in enumerate(ledger.months):
        losses = ledger.at(position, np.arange(len(workouts)))
        weights = ledger.weights(losses)
        loans, total, weighted = (
            np.bincount(cohort_of[losses.loans], values, len(cohorts))
            for values in (None, weights, weights * losses.elbe)
        )
        still_open = np.bincount(cohort_of, ledger.is_open & ledger.in_default(month))
        for at in range(len(cohorts)):
            known = reached[at] >= month and loans[at] >= ledger.rules.min_loans
            yield {
                "segment": workouts.segments[segment[at]],
                "year": year[at],
                "month": month,
                "loans": loans[at],
                "open": int(still_open[at]),
                "elbe": weighted[at] / total[at] if known else None,
            }
