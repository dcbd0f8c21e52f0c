"""The point estimates of `elbe`, with how much each rests on, as the tables that a run stores.

The driver computes them once, when it plans the run; the units only add intervals. Each segment and
month in default gets a row, whose `Status` says whether its ELBE can be relied on. An *open case*
is a workout that has not ended, and to *complete* it is to estimate what it will still recover.
"""

import math
from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim.tables import typed_table
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.workouts.book import Workouts
from creditsim_tasks.elbe import backtests
from creditsim_tasks.elbe.curves import Curves, Segment
from creditsim_tasks.elbe.spec import Method
from creditsim_tasks.recovery.formulas import PERCENTILES
from creditsim_tasks.workouts.cohorts import cohort_table
from creditsim_tasks.workouts.completion import MAX_EXTRAPOLATED, Completion
from creditsim_tasks.workouts.losses import Ledger, Losses
from creditsim_tasks.workouts.open_book import open_loans, position_in_force

Row = dict[str, Any]

FEW_LOANS = 30
MAX_LOAN_EFFECT = 0.03
MAX_EXCLUSION_EFFECT = 0.02
# Completing the set again without a loan costs time, so a smaller effect is left as estimated.
_WORTH_RECOMPUTING = 0.01


class Status(StrEnum):
    TOO_FEW = "too few loans"
    FEW = "few loans"
    ONE_LOAN = "moved by one loan"
    EXTRAPOLATED = "extrapolated"
    OPEN_LEFT_OUT = "open cases left out"
    NO_SPREAD = "no spread"
    OK = "ok"


class Support(NamedTuple):
    """How much one month's ELBE rests on."""

    closed_loans: int
    elbe_completed: float
    """This is what `open_cases: complete` gives, whichever the spec asks for."""
    extrapolated: float = math.nan
    """This is the share of the month's loans whose outcome the completion has to guess."""
    largest_effect: float = math.nan
    """This is the mean less the mean without the loan that moves it most."""
    largest_loan: int | None = None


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
        for name, curve in curves.items()
        for percentile, value in zip(PERCENTILES, curve.mai, strict=True)
    )
    tests = (
        {"segment": name, **row}
        for number, (name, curve) in enumerate(curves.items())
        for row in backtests.backtests(
            workouts.take(workouts.segment == number), curve.add_on, method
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
    for position, support in enumerate(_support_by_month(segment)):
        row = {name: values[position] for name, values in columns.items()} | support._asdict()
        if support.largest_loan is not None:
            row["largest_loan"] = workouts.ids_of(segment.rows[[support.largest_loan]])[0].as_py()
        yield row | {"percentile": curves.percentile, "status": _status(row, segment.method)}


def _support_by_month(segment: Segment) -> Iterator[Support]:
    ledger = segment.ledger
    loans = np.flatnonzero(segment.in_estimation)
    completion = segment.chain.complete(loans)
    used = completion if segment.method.open_cases == "complete" else None
    for position in range(len(ledger.months)):
        completed = ledger.at(position, loans, completion.expected)
        losses = completed if used else ledger.at(position, loans)
        mean = ledger.mean(losses)
        support = Support(ledger.count_closed(losses), ledger.mean(completed))
        if math.isnan(mean):
            yield support
            continue
        weights = ledger.weights(losses)
        extrapolated = np.average(completion.extrapolated[losses.loans], weights=weights)
        support = support._replace(extrapolated=float(extrapolated))
        if len(losses.loans) > 1:
            effects = _effects(ledger, losses, mean, used)
            loan = int(losses.loans[np.abs(effects).argmax()])
            effect = float(effects[np.abs(effects).argmax()])
            if used and abs(effect) > _WORTH_RECOMPUTING:
                others = loans[loans != loan]
                without = ledger.at(position, others, segment.chain.complete(others).expected)
                if len(without.loans):
                    effect = mean - float(np.average(without.elbe, weights=ledger.weights(without)))
            support = support._replace(largest_effect=effect, largest_loan=loan)
        yield support


def _effects(ledger: Ledger, losses: Losses, mean: float, completion: Completion | None) -> Floats:
    """Give each loan's effect on the mean. A closed case also moves the open ones it stands for."""
    weights = ledger.weights(losses)
    direct = weights * (losses.elbe - mean) / (weights.sum() - weights)
    if completion is None:
        return np.asarray(direct)
    is_closed = ~ledger.is_open[losses.loans]
    stands_for = completion.stands_for[losses.loans] * is_closed
    return np.asarray(direct * np.maximum(1, stands_for * len(direct) / (stands_for.sum() or 1)))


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
    for name, curve in curves.items():
        members = np.asarray(pc.equal(loans["segment"], name))
        position = position_in_force(curve.estimation.mean, method.months, ages[members])
        months[members] = np.append(method.months, -1)[position]
    if method.max_months:
        months[ages >= method.max_months] = method.max_months
    return loans.append_column("month", pa.array(months, mask=months < 0))
