"""Back-tests of ELBE and LGD in-default, on the defaults outside the estimation window.

At each of `YEARS` in default, the closed cases outside the window are compared with those inside
it. Of recent defaults only the quick ones have closed, and those lose least. So both sides are
weighted to the follow-up that they have in common. The realised loss is ELBE plus the gap between
the sides, and the t-test allows for the chance in both.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from creditsim.statistics import Estimate, unpaired_difference
from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.data.workouts.book import Workouts
from creditsim_tasks.elbe.spec import Method
from creditsim_tasks.recovery.formulas import gap_test, lgd_in_default
from creditsim_tasks.workouts.completion import Chain
from creditsim_tasks.workouts.losses import Ledger, Losses
from creditsim_tasks.workouts.open_book import in_force

Row = dict[str, Any]

YEARS = (0, 1, 3, 5, 7)
COLUMNS = {
    "segment": str,
    **dict.fromkeys(("years", "loans"), int),
    **dict.fromkeys(("realised", "elbe", "elbe_t", "elbe_p"), float),
    **dict.fromkeys(("lgd_in_default", "lgd_in_default_t", "lgd_in_default_p"), float),
    **dict.fromkeys(("closed_outside", "closed_inside"), float),
    "status": str,
}
TESTED = "ok"


def backtests(workouts: Workouts, add_on: Floats, method: Method) -> Iterator[Row]:
    """Give the back-tests of one segment's workouts, whose curve has this add-on."""
    ledger = Ledger(workouts, [12 * years for years in YEARS], method)
    is_inside = method.estimation.holds(workouts.default_date)
    inside = np.flatnonzero(is_inside)
    outside = np.flatnonzero(~is_inside)
    expected = None
    if method.open_cases == "complete":
        expected = Chain(ledger, workouts.flows).complete(inside).expected
    for position, years in enumerate(YEARS):
        tested, alike = _like_for_like(ledger, position, outside, inside)
        row: Row = {"years": years, "loans": len(tested[0].loans)}
        if reason := _untestable(len(outside), tested[0], alike[0], max(method.min_loans, 2)):
            yield row | {"status": reason}
            continue
        elbe = ledger.mean(ledger.at(position, inside, expected))
        lgd = float(lgd_in_default(elbe, in_force(add_on, method.months, 12 * years)))
        yield row | _tests(_weighted_mean(*tested), _weighted_mean(*alike), elbe, lgd)


def _like_for_like(ledger: Ledger, position: int, *sides: Indices) -> list[tuple[Losses, Floats]]:
    """Give each side's closed cases, with weights that give both sides the same follow-up."""
    # The months that a loan must be followed for before its loss at this month is seen.
    needed = np.maximum(ledger.closing, ledger.months[position])
    size = int(ledger.age.max(initial=0)) + 1
    # For each side and each number of months, the share of its loans followed for that long.
    followed = [
        np.bincount(ledger.age[side], minlength=size)[::-1].cumsum()[::-1] / max(len(side), 1)
        for side in sides
    ]
    common = np.min(followed, axis=0)
    weighted = []
    for side, share in zip(sides, followed, strict=True):
        seen = side[needed[side] <= ledger.age[side]]
        losses = ledger.at(position, seen[common[needed[seen]] > 0])
        months = needed[losses.loans]
        weighted.append((losses, ledger.weights(losses) * common[months] / share[months]))
    return weighted


def _untestable(outside: int, tested: Losses, alike: Losses, min_loans: int) -> str | None:
    if not outside:
        return "no loan lies outside the estimation window"
    if min(len(tested.loans), len(alike.loans)) < min_loans:
        return "too few cases have closed within the time for which both groups were observed"
    return None


def _weighted_mean(losses: Losses, weights: Floats) -> Estimate:
    shares = weights / weights.sum()
    mean = float(shares @ losses.elbe)
    # Widen the residuals as the jackknife does, since a heavy loan pulls the mean toward itself.
    residuals = (losses.elbe - mean) / np.sqrt(1 - shares)
    effective_loans = 1 / float(shares @ shares)
    return Estimate(mean, float(np.linalg.norm(shares * residuals)), effective_loans - 1)


def _tests(tested: Estimate, alike: Estimate, elbe: float, lgd: float) -> Row:
    gap = unpaired_difference(tested, alike)
    realised = elbe + gap.value
    row: Row = {"realised": realised, "closed_outside": tested.value, "closed_inside": alike.value}
    for name, estimate in (("elbe", elbe), ("lgd_in_default", lgd)):
        t, p = gap_test(realised - estimate, gap.error, gap.df, one_sided=name != "elbe")
        row |= {name: estimate, f"{name}_t": t, f"{name}_p": p}
    is_tested = not math.isnan(row["elbe_p"])
    return row | {"status": TESTED if is_tested else "the losses do not vary"}
