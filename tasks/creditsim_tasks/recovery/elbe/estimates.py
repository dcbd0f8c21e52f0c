"""The point estimates and all that follows from them: back-tests and the open cases' capital."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.tables import typed_table
from creditsim_tasks.arrays import Floats
from creditsim_tasks.irb import risk_weighted_assets
from creditsim_tasks.recovery.cohorts import cohort_table
from creditsim_tasks.recovery.elbe.curves import Curves
from creditsim_tasks.recovery.elbe.spec import Method
from creditsim_tasks.recovery.formulas import PERCENTILES, realised_loss_test
from creditsim_tasks.recovery.losses import Ledger
from creditsim_tasks.recovery.months import months_completed
from creditsim_tasks.recovery.workouts import Workouts

BACKTEST_YEARS = (0, 1, 3, 5, 7)
FEW_LOANS = 30
TOO_FEW, FEW, ENOUGH = "too few loans", "few loans", "ok"

Rows = Iterator[dict[str, Any]]

_ESTIMATES = {
    "segment": str,
    "month": int,
    "loans": int,
    **dict.fromkeys(("elbe", "add_on", "lgd_in_default"), float),
    "percentile": int,
    "k": float,
    "status": str,
    **dict.fromkeys(("open_left_out", "outside_0_1", "downturn_loans"), int),
    "downturn_median": float,
}
_BACKTESTS = {
    "segment": str,
    **dict.fromkeys(("years", "loans"), int),
    **dict.fromkeys(
        (
            "realised",
            "elbe",
            "elbe_t",
            "elbe_p",
            "lgd_in_default",
            "lgd_in_default_t",
            "lgd_in_default_p",
        ),
        float,
    ),
}
_OPEN_CASES = {
    "segment": str,
    "month": int,
    "loans": int,
    "exposure": float,
    "k": float,
    "rwa": float,
}


def estimate_tables(
    workouts: Workouts, curves: Mapping[str, Curves], method: Method
) -> dict[str, pa.Table]:
    mai = (
        {"segment": segment, "percentile": percentile, "mai": value}
        for segment, own in curves.items()
        for percentile, value in zip(PERCENTILES, own.mai, strict=True)
    )
    return {
        "_estimates": typed_table(_estimates(curves, method), _ESTIMATES),
        "mai": typed_table(mai, {"segment": str, "percentile": int, "mai": float}),
        "backtests": typed_table(_backtests(workouts, curves, method), _BACKTESTS),
        "open_cases": typed_table(_open_cases(workouts, curves, method), _OPEN_CASES),
        "cohorts": cohort_table(workouts, Ledger(workouts, method.months, method)),
    }


def _estimates(curves: Mapping[str, Curves], method: Method) -> Rows:
    for segment, own in curves.items():
        columns = {
            **own.by_name(),
            "loans": own.estimation.loans,
            "open_left_out": own.estimation.open_left_out,
            "outside_0_1": own.estimation.outside,
            "downturn_loans": own.downturn.loans,
            "downturn_median": own.downturn.percentiles[0],
        }
        for position, month in enumerate(method.months):
            row = {name: values[position] for name, values in columns.items()}
            status = _status(row["loans"], method.min_loans)
            place = {"segment": segment, "month": month}
            yield {**place, **row, "percentile": own.percentile, "status": status}


def _status(loans: int, min_loans: int) -> str:
    if loans < min_loans:
        return TOO_FEW
    return FEW if loans < FEW_LOANS else ENOUGH


def _in_force(curve: Floats, months: list[int], ages: Any) -> Any:
    """At each age, the position of the last month so far that has a value; −1 before the first."""
    known = np.flatnonzero(~np.isnan(curve))
    return np.append(-1, known)[np.searchsorted(np.array(months)[known], ages, side="right")]


def _backtests(workouts: Workouts, curves: Mapping[str, Curves], method: Method) -> Rows:
    unseen = workouts.take(~method.estimation.holds(workouts.default_date))
    ledger = Ledger(unseen, [12 * years for years in BACKTEST_YEARS], method)
    for number, (segment, own) in enumerate(curves.items()):
        for position, years in enumerate(BACKTEST_YEARS):
            realised = ledger.at(position, np.flatnonzero(unseen.segment == number)).elbe
            row: dict[str, Any] = {"segment": segment, "years": years, "loans": len(realised)}
            for name in ("elbe", "lgd_in_default") if len(realised) >= method.min_loans else ():
                curve = own.by_name()[name]
                estimate = np.append(curve, np.nan)[_in_force(curve, method.months, 12 * years)]
                t, p = realised_loss_test(realised, estimate, one_sided=name != "elbe")
                row |= {"realised": realised.mean(), name: estimate, f"{name}_t": t, f"{name}_p": p}
            yield row


def _open_cases(workouts: Workouts, curves: Mapping[str, Curves], method: Method) -> Rows:
    cases = workouts.take(workouts.is_open)
    recovered = np.bincount(cases.flows.loan, cases.flows.amount, len(cases))
    exposure = (cases.ead - recovered).clip(min=0)
    ages = months_completed(cases.default_date, cases.as_of)
    for number, (segment, own) in enumerate(curves.items()):
        k, members = own.by_name()["k"], cases.segment == number
        positions = _in_force(k, method.months, ages[members])
        for position in np.unique(positions):
            amounts = exposure[members][positions == position]
            row = {"segment": segment, "loans": len(amounts), "exposure": amounts.sum()}
            if position >= 0:
                rwa = risk_weighted_assets(k[position], amounts.sum())
                row |= {"month": method.months[position], "k": k[position], "rwa": rwa}
            yield row
