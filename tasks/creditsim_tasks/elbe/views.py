"""The views of `elbe`: the curves with their intervals, and the open cases' provisions and RWA.

An open case is a workout that has not ended. It takes the ELBE and the K of the latest month on its
segment's curve that it has passed, and is written off at `max_months`. `provisions` has each case,
`open_cases` their sums by month, and `provision_totals` their sums by segment.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.tables import typed_table
from creditsim.task import View
from creditsim_tasks.elbe.estimates import ESTIMATE_COLUMNS, Status
from creditsim_tasks.elbe.intervals import Resamples
from creditsim_tasks.elbe.spec import ElbeRun
from creditsim_tasks.irb import risk_weighted_assets
from creditsim_tasks.workouts.open_book import in_force, is_from_first_release

Row = dict[str, Any]

NO_MONTH = "no month reached"
PAST_MAX_MONTHS = "past max_months"

_RWA_PER_CAPITAL = float(risk_weighted_assets(1.0))
_ENDS = ("", "_low", "_high")
_CURVES = ("elbe", "add_on", "lgd_in_default", "k")
_CURVE_ENDS = {name + end: float for name in _CURVES for end in _ENDS[1:]}
_WRITTEN_OFF: Mapping[str, Any] = {
    **{f"elbe{end}": 1.0 for end in _ENDS},
    **{f"k{end}": 0.0 for end in _ENDS},
    "status": PAST_MAX_MONTHS,
}
_AMOUNTS = {f"{name}{end}": float for name in ("provision", "rwa") for end in _ENDS}
# Each amount is a factor times a curve's value times the exposure.
_AMOUNT_FROM = (("provision", "elbe", 1.0), ("rwa", "k", _RWA_PER_CAPITAL))
_OPEN_CASES = {
    "segment": str,
    **dict.fromkeys(("month", "loans"), int),
    **dict.fromkeys(("exposure", "k", "rwa", "elbe", "k_low", "k_high"), float),
    **_AMOUNTS,
    "closed_loans": int,
    "status": str,
}
_TOTALS = {"segment": str, "loans": int, "exposure": float, **_AMOUNTS, "doubtful_exposure": float}
_PROVISIONS = {
    **dict.fromkeys(("loan_id", "segment"), str),
    **dict.fromkeys(("age", "month"), int),
    **dict.fromkeys(("exposure", "elbe", "provision", "k", "rwa"), float),
    "status": str,
}


def _elbe(run: ElbeRun) -> pa.Table:
    resamples = run.views.once(Resamples)
    rows = run.sql("from _estimates").to_pylist()
    for row in rows:
        for name in _CURVES:
            resampled = resamples.of(row["segment"], f"{name}_{row['month']}")
            ends = resamples.interval(name, row[name], resampled)
            row[f"{name}_low"], row[f"{name}_high"] = ends
        has_no_width = row["elbe_low"] is not None and row["elbe_high"] - row["elbe_low"] < 1e-9
        if has_no_width and row["status"] == Status.OK:
            row["status"] = Status.NO_SPREAD
    return typed_table(rows, ESTIMATE_COLUMNS | _CURVE_ENDS)


def _open_cases(run: ElbeRun) -> pa.Table:
    if (stored := run.views.stored("open_cases")) is not None:
        sums = stored.select(["segment", "month", "loans", "exposure"])
    else:
        sums = run.sql(
            """
            select segment, month, count(*) as loans, fsum(exposure order by loan_id) as exposure
            from _open_loans group by all
            """
        )
    curves = {(row["segment"], row["month"]): row for row in run.table("elbe").to_pylist()}
    rows = []
    for cases in sums.to_pylist():
        point = curves.get((cases["segment"], cases["month"]), {"status": NO_MONTH})
        if cases["month"] is not None and cases["month"] == run.spec.max_months:
            point = _WRITTEN_OFF
        row = {**point, **cases}
        for amount, share, factor in _AMOUNT_FROM:
            for end in _ENDS:
                if point.get(share + end) is not None:
                    row[amount + end] = factor * point[share + end] * cases["exposure"]
        rows.append(row)
    return typed_table(rows, _OPEN_CASES)


def _provisions(run: ElbeRun) -> pa.Table:
    if is_from_first_release(run):
        return typed_table([], _PROVISIONS)
    return run.sql(
        f"""
        select loan_id, loan.segment, age, loan.month, loan.exposure,
            elbe, elbe * loan.exposure as provision,
            k, {_RWA_PER_CAPITAL} * k * loan.exposure as rwa, status
        from _open_loans as loan join open_cases as curve
            on loan.segment = curve.segment and loan.month is not distinct from curve.month
        order by loan.segment, loan_id
        """
    )


def _provision_totals(run: ElbeRun) -> pa.Table:
    by_segment = defaultdict(list)
    for cases in run.table("open_cases").to_pylist():
        by_segment[cases["segment"]].append(cases)
    rows = (
        {"segment": segment, **_totals(cases, run.views.once(Resamples), run.spec.months)}
        for segment, cases in by_segment.items()
    )
    return typed_table(rows, _TOTALS)


def _totals(cases: Sequence[Row], resamples: Resamples, months: Sequence[int]) -> Row:
    """Total one segment's rows of `open_cases`, each of which is the group at one month.

    The months of a resample move together, so each resample is summed as a whole.
    """
    exposure = np.array([group["exposure"] for group in cases])
    status = np.array([group["status"] for group in cases])
    row: Row = {
        "loans": sum(group["loans"] for group in cases),
        "exposure": exposure.sum(),
        "doubtful_exposure": exposure[~np.isin(status, [Status.OK, PAST_MAX_MONTHS])].sum(),
    }
    segment = cases[0]["segment"]
    for amount, share, factor in _AMOUNT_FROM:
        if any(group[amount] is None for group in cases):
            continue  # A sum that lacked some cases would look like the whole.
        row[amount] = sum(group[amount] for group in cases)
        curves = np.array([resamples.of(segment, f"{share}_{month}") for month in months]).T
        reached = [group["month"] for group in cases]
        shares = np.array([in_force(curve, months, reached) for curve in curves])
        shares = np.where(status == PAST_MAX_MONTHS, _WRITTEN_OFF[share], shares)
        ends = resamples.interval(share, row[amount], factor * shares @ exposure)
        row[f"{amount}_low"], row[f"{amount}_high"] = ends
    return row


VIEWS: Mapping[str, View] = {
    "elbe": _elbe,
    "open_cases": _open_cases,
    "provisions": _provisions,
    "provision_totals": _provision_totals,
}
