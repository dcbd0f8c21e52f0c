"""The point estimates, with how much each rests on, as the tables that a run stores."""

from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim.tables import typed_table
from creditsim_tasks.data.workouts.book import Workouts
from creditsim_tasks.elbe import backtests
from creditsim_tasks.elbe.curves import Curves, Segment
from creditsim_tasks.elbe.spec import Method
from creditsim_tasks.elbe.support import support_by_month
from creditsim_tasks.recovery.formulas import PERCENTILES
from creditsim_tasks.workouts.cohorts import cohort_table
from creditsim_tasks.workouts.completion import MAX_EXTRAPOLATED
from creditsim_tasks.workouts.losses import Ledger
from creditsim_tasks.workouts.open_book import open_loans, position_in_force

Row = dict[str, Any]

FEW_LOANS = 30
MAX_LOAN_EFFECT = 0.03
MAX_EXCLUSION_EFFECT = 0.02


class Status(StrEnum):
    TOO_FEW = "too few loans"
    FEW = "few loans"
    ONE_LOAN = "moved by one loan"
    EXTRAPOLATED = "extrapolated"
    OPEN_LEFT_OUT = "open cases left out"
    NO_SPREAD = "no spread"
    OK = "ok"


ESTIMATE_COLUMNS = {
    "segment": str,
    "month": int,
    "loans": int,
    **dict.fromkeys(("elbe", "add_on", "lgd_in_default"), float),
    "percentile": int,
    "k": float,
    "status": str,
    **dict.fromkeys(("open_left_out", "outside_0_1", "downturn_loans"), int),
    "downturn_median": float,
    "closed_loans": int,
    **dict.fromkeys(("elbe_completed", "extrapolated", "largest_effect"), float),
    "largest_loan": str,
}


def estimate_tables(
    workouts: Workouts, segments: Mapping[str, Segment], method: Method
) -> dict[str, pa.Table]:
    curves = {name: segment.curves() for name, segment in segments.items()}
    estimates = (
        {"segment": name, **row}
        for name, segment in segments.items()
        for row in _estimates(workouts, segment, curves[name])
    )
    mai = (
        {"segment": name, "percentile": percentile, "mai": value}
        for name, own in curves.items()
        for percentile, value in zip(PERCENTILES, own.mai, strict=True)
    )
    tests = (
        {"segment": name, **row}
        for number, (name, own) in enumerate(curves.items())
        for row in backtests.backtests(
            workouts.take(workouts.segment == number), own.add_on, method
        )
    )
    completed = method.open_cases == "complete"
    ledger = Ledger(workouts, method.months, method)
    cohorts = cohort_table(workouts, ledger, completed=completed)
    del ledger  # On a large book it holds hundreds of megabytes.
    return {
        "_estimates": typed_table(estimates, ESTIMATE_COLUMNS),
        "mai": typed_table(mai, {"segment": str, "percentile": int, "mai": float}),
        "backtests": typed_table(tests, backtests.COLUMNS),
        "_open_loans": _with_months(open_loans(workouts), curves, method),
        "cohorts": cohorts,
    }


def _estimates(workouts: Workouts, segment: Segment, curves: Curves) -> Iterator[Row]:
    columns = {
        **curves.by_name(),
        "month": segment.method.months,
        "loans": curves.estimation.loans,
        "open_left_out": curves.estimation.open_left_out,
        "outside_0_1": curves.estimation.outside,
        "downturn_loans": curves.downturn.loans,
        "downturn_median": curves.downturn.percentiles[0],
    }
    for position, support in enumerate(support_by_month(segment)):
        row = {name: values[position] for name, values in columns.items()} | support._asdict()
        if support.largest_loan is not None:
            row["largest_loan"] = workouts.ids_of(segment.rows[[support.largest_loan]])[0].as_py()
        yield row | {"percentile": curves.percentile, "status": _status(row, segment.method)}


def _status(row: Row, method: Method) -> Status:
    if row["closed_loans"] < method.min_loans:
        return Status.TOO_FEW
    if row["closed_loans"] < FEW_LOANS:
        return Status.FEW
    if abs(row["largest_effect"]) > MAX_LOAN_EFFECT:
        return Status.ONE_LOAN
    if row["extrapolated"] > MAX_EXTRAPOLATED:
        return Status.EXTRAPOLATED
    if abs(row["elbe"] - row["elbe_completed"]) > MAX_EXCLUSION_EFFECT:
        return Status.OPEN_LEFT_OUT
    return Status.OK


def _with_months(loans: pa.Table, curves: Mapping[str, Curves], method: Method) -> pa.Table:
    """Add the month of the curve that applies to each loan, or null if it has reached none."""
    ages = loans["age"].to_numpy()
    months = np.full(len(loans), -1)
    for name, own in curves.items():
        members = np.asarray(pc.equal(loans["segment"], name))
        position = position_in_force(own.estimation.mean, method.months, ages[members])
        months[members] = np.append(method.months, -1)[position]
    if method.max_months:
        months[ages >= method.max_months] = method.max_months
    return loans.append_column("month", pa.array(months, mask=months < 0))
