"""The cautions of `elbe`, which are printed after a run and in its report.

Each is a sentence about a segment's curve, its open cases or its back-tests, read from the views.
An open case is a workout that has not ended. `_BY_MONTH` pairs an SQL condition on the view `elbe`
with what to say of the months that meet it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from creditsim.statistics import SIGNIFICANCE
from creditsim.tables import columns_where, rows_where
from creditsim.wording import listing
from creditsim_tasks.elbe.estimates import FEW_LOANS, MAX_LOAN_EFFECT, Status
from creditsim_tasks.elbe.spec import ElbeRun
from creditsim_tasks.elbe.views import NO_MONTH
from creditsim_tasks.workouts.completion import MAX_EXTRAPOLATED
from creditsim_tasks.workouts.open_book import is_from_first_release

Row = dict[str, Any]

_LOANS_NAMED = 3
_NOTABLE_LAG = 0.01
_BY_MONTH = {
    f"status = '{Status.TOO_FEW}'": "too few closed loans for an estimate",
    f"status = '{Status.FEW}'": f"fewer than {FEW_LOANS} loans have closed",
    f"status = '{Status.NO_SPREAD}'": "every loan loses the same, so the interval says nothing,",
    f"extrapolated > {MAX_EXTRAPOLATED}": (
        f"over {MAX_EXTRAPOLATED:.0%} of the loans will outlast nearly every closed case, so their "
        "loss is an extrapolation,"
    ),
    "add_on = 0": "the add-on is zero, so LGD in-default holds no unexpected loss,",
    "elbe not between 0 and 1": "ELBE lies outside 0 to 1",
    "add_on > 0 and elbe < 1 and elbe + add_on > 1": (
        "LGD in-default is cut to its cap of 100%, so K is less than the add-on,"
    ),
    "elbe >= 1 and lgd_in_default is not null": (
        "LGD in-default follows ELBE to or past its cap of 100%, and holds no unexpected loss,"
    ),
}


def cautions(run: ElbeRun) -> Iterator[str]:
    if is_from_first_release(run):
        yield (
            "This run's back-tests, and any completion of its open cases, rest on closed cases "
            "alone, which understates losses. `creditsim run` on its spec.yaml would correct them, "
            "widen its intervals, which are a little narrow, and add each loan's provision."
        )
    yield from run.spec.cautions()
    for condition, problem in _BY_MONTH.items():
        query = f"select segment, list(month order by month) as months from elbe where {condition}"
        for row in run.sql(f"{query} group by 1 order by 1").to_pylist():
            months = ", ".join(map(str, row["months"]))
            yield f"Segment {row['segment']}: {problem} at months {months}."
    curves = run.table("elbe")
    for segment in curves["segment"].unique().to_pylist():
        rows = rows_where(curves, segment=segment).to_pylist()
        for problem in (*_curve_problems(run, rows), *_open_case_problems(run, segment)):
            yield f"Segment {segment}: {problem}"
    yield from backtest_verdicts(run)


def backtest_verdicts(run: ElbeRun) -> Iterator[str]:
    """Say where a back-test rejects ELBE, by how much and why, allowing for the number of years."""
    rejected = f"""
        select distinct on (segment) segment, years, realised - elbe as gap from backtests
        qualify elbe_p * count(elbe_p) over (partition by segment) < {SIGNIFICANCE}
        order by segment, years
    """
    if rows := run.sql(rejected).to_pylist():
        gaps = [f"{r['segment']} {100 * r['gap']:+.1f} points at year {r['years']}" for r in rows]
        yield (
            "A back-test rejects ELBE: the loans outside the estimation window lost more or less "
            f"than those inside ({listing(gaps)}). ELBE is an average over the window's years, and "
            "does not hold for years with another economy or other lending; see the view `cohorts`."
        )


def _curve_problems(run: ElbeRun, rows: Sequence[Row]) -> Iterator[str]:
    if rows[0]["percentile"] is None:
        cause = "the spec names no downturn"
        if run.spec.downturn:
            cause = "no month has enough loans in both sets"
        yield f"there is no add-on or LGD in-default, since {cause}."
    if left_out := max(row["open_left_out"] for row in rows):
        effect = _effect_of_exclusion(rows)
        yield f"{left_out:,} open cases of the estimation set are left out. {effect}"
    if outside := max(row["outside_0_1"] for row in rows):
        yield (
            f"up to {outside:,} loans a month have an ELBE below 0 or above 1, from "
            "over-recoveries or costs. They are used as they are, unless you set `clip`."
        )
    moved = [row for row in rows if abs(row["largest_effect"] or 0) > MAX_LOAN_EFFECT]
    # A month with few loans is known to be shaky, so the others come first.
    moved.sort(key=lambda row: (row["status"] == Status.FEW, -abs(row["largest_effect"])))
    worst = {row["largest_loan"]: row for row in reversed(moved)}
    if named := [row for row in moved if worst[row["largest_loan"]] is row]:
        effects = [
            f"{row['largest_loan']} by {100 * row['largest_effect']:+.1f} points at month "
            f"{row['month']}"
            for row in named
        ]
        yield f"a single loan moves ELBE: loan {listing(effects, _LOANS_NAMED)}."


def _effect_of_exclusion(rows: Sequence[Row]) -> str:
    """Say how far leaving out the open cases moves ELBE: at first, and where it does most."""
    gaps = [
        (100 * (row["elbe"] - row["elbe_completed"]), row)
        for row in rows
        if row["elbe"] is not None and row["elbe_completed"] not in (None, row["elbe"])
    ]
    if not gaps:
        return "Slow workouts tend to lose more, so ELBE may be too low."
    sound = [(gap, row) for gap, row in gaps if row["closed_loans"] >= FEW_LOANS] or gaps[:1]
    shown = [gaps[0], max(sound, key=lambda pair: abs(pair[0]))]
    texts = dict.fromkeys(
        f"{abs(gap):.1f} points {'below' if gap < 0 else 'above'} the completed estimate at month "
        f"{row['month']}"
        for gap, row in shown
    )
    return f"That puts ELBE {', and '.join(texts)}. `open_cases: complete` counts them."


def _open_case_problems(run: ElbeRun, segment: str) -> Iterator[str]:
    cases = rows_where(run.table("open_cases"), segment=segment).to_pylist()
    if unreached := sum(row["loans"] for row in cases if row["status"] == NO_MONTH):
        yield (
            f"there is no total: {unreached:,} open cases have not yet passed any month that has "
            "an estimate."
        )
    exposure = sum(row["exposure"] for row in cases)
    for row in cases:
        if row["status"] == Status.FEW and row["exposure"] >= 0.1 * exposure:
            count = "few" if row["closed_loans"] is None else row["closed_loans"]
            yield (
                f"the provision and RWA of the {row['loans']:,} open cases at month {row['month']} "
                f"rest on {count} closed loans."
            )
    if abs(lag := _lag(run, segment)) > _NOTABLE_LAG:
        yield (
            "each open case is given the ELBE of the latest month on the curve that it has "
            "passed. Interpolating to its exact age would change the provision by "
            f"{100 * lag:+.1f}% of the exposure; list more `months` to close that gap."
        )


def _lag(run: ElbeRun, segment: str) -> float:
    """Give the mean change in the open cases' ELBE if the curve were read at their exact ages."""
    loans = columns_where(run.table("provisions"), segment=segment)
    curve = columns_where(run.table("elbe"), segment=segment)
    known = ~np.isnan(curve["elbe"])
    counted = np.isin(loans["month"], curve["month"][known])
    if not loans["exposure"][counted].any():
        return 0.0
    at_own_age = np.interp(loans["age"], curve["month"][known], curve["elbe"][known])
    lags = at_own_age - loans["elbe"]
    return float(np.average(lags[counted], weights=loans["exposure"][counted]))
