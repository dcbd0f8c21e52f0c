"""The one verdict on calibration, for the first page, the chapters and the warnings.

PDs fail where an error is both large and significant. They pass where the intervals show them to be
close in level, in slope and in each third of the scale. Otherwise the loans cannot tell.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from creditsim_tasks.pd_models.blocks.reliability.intervals import CalibrationFigure, Ratio
from creditsim_tasks.pd_models.blocks.reliability.miscalibration import Miscalibration

PASSES, UNDECIDED, FAILS = "passes", "cannot tell", "fails"
MAYBE = "maybe"

CLOSE = 1.5
"""PDs pass only if their level and their slope are shown to be right within this factor."""
_CLOSE_IN_A_THIRD = 2.0
EVIDENCE = 0.1
"""The intervals on which a pass rests miss this often, which is 5% on each side."""


class _Limit(NamedTuple):
    """A figure fails if it is off by more than this factor, and significant at this level."""

    factor: float
    alpha: float
    right_up_to: float = 1.0
    """A figure is significantly above its right value only if its whole interval is above this."""


_LEVEL = _Limit(1.1, 0.02)
_SLOPE = _Limit(1.15, 0.02)
_SLOPE_IN_A_WALK = _SLOPE._replace(right_up_to=1.15)
"""Within one year, right long-run PDs have a slope of about 1 / √(1 − R), where R is the asset
correlation. That is 1.15 at Basel's R of 0.24."""
_GRADE = _Limit(1.25, 0.01)
_SUSPECT = 0.05
"""An error that is significant at this level, in the tested years alone, is said as a doubt."""
_ENOUGH_DEFAULTS = 100
"""With this many effective defaults, an unclear slope is not put down to too few of them."""


class Verdict(NamedTuple):
    word: str
    reason: str


def verdict_on(errors: Miscalibration, grade_names: Sequence[str] = ()) -> Verdict:
    """Judge the PDs. The grades have names if they are those of a master scale."""

    def at_grades(span: range | None) -> str:
        if not span:
            return ""
        return (
            f"too {_side(errors.by_grades[span])} at {grades_in_words(errors, span, grade_names)}"
        )

    level, slope = errors.level, errors.slope
    if slope and slope.in_these_years.interval(_SLOPE.alpha)[1] < 0:
        return Verdict(FAILS, "reversed")
    if fault := _faults(level, slope) or at_grades(_furthest_off(errors.by_grades, _GRADE)):
        return Verdict(FAILS, fault)
    suspect = at_grades(suspect_grades(errors))
    if not suspect and _is_close(level, slope, errors.thirds.values()):
        low, high = level.interval(EVIDENCE)
        return Verdict(PASSES, f"mean within {math.ceil(100 * max(1 / low - 1, 1 - 1 / high))}%")
    level, slope = level.in_these_years, slope and slope.in_these_years
    if doubt := _faults(level, slope, alpha=_SUSPECT) or suspect:
        return Verdict(UNDECIDED, f"{MAYBE} {doubt}")
    if not errors.has_spread:
        return Verdict(UNDECIDED, "one PD for all")
    if _is_close(level, slope, [third.in_these_years for third in errors.thirds.values()]):
        return Verdict(UNDECIDED, "too few years")
    if level.count >= _ENOUGH_DEFAULTS and not _is_within(slope, CLOSE):
        return Verdict(UNDECIDED, "slope unclear")
    return Verdict(UNDECIDED, "too few defaults")


def grades_in_words(errors: Miscalibration, span: range, grade_names: Sequence[str]) -> str:
    """Name a run of grades, as in "grade D" or "PD 4.4%"."""
    if not grade_names:
        percent = round(100 * errors.by_grades[span].mean_pd, 2)
        return f"PD {float(f'{percent:.2g}'):g}%"
    first, last = grade_names[span[0]], grade_names[span[-1]]
    return f"grade {first}" if first == last else f"grades {first} to {last}"


def suspect_grades(errors: Miscalibration) -> range | None:
    """Give the grades that fail, or else those that are far enough off to forbid a pass."""
    seen = {span: ratio.in_these_years for span, ratio in errors.by_grades.items()}
    return _furthest_off(errors.by_grades, _GRADE) or _furthest_off(seen, _Limit(CLOSE, _SUSPECT))


def _furthest_off(ratios: Mapping[range, Ratio], limit: _Limit) -> range | None:
    """Give the worst of the grades that break the limit, whose alpha is divided among them."""
    shared = limit._replace(alpha=limit.alpha / len(ratios))

    def distance(span: range) -> float:
        low, high = ratios[span].interval(shared.alpha)
        return max(low, 1 / high)

    def is_off(ratio: Ratio) -> bool:
        # A walk scales the PDs to each period's defaults, so one wrong grade makes the right ones
        # look wrong the other way. Hence a grade must also be off with its PDs as given.
        as_given = ratio.default_rate / ratio.mean_pd
        shows = as_given > limit.factor if ratio.value > 1 else as_given < 1 / limit.factor
        return shows and _breaks(ratio, shared)

    return max((span for span in ratios if is_off(ratios[span])), key=distance, default=None)


def _faults(level: Ratio, slope: CalibrationFigure | None, alpha: float | None = None) -> str:
    """Say what is wrong, at the limits' own significance or at `alpha`."""
    faults = []
    if _breaks(level, _LEVEL._replace(alpha=alpha or _LEVEL.alpha)):
        amount = f"{abs(1 / level.value - 1):,.0%} " if level.value else ""
        faults.append(f"{amount}too {_side(level)}")
    limit = _SLOPE_IN_A_WALK if slope and slope.of_years else _SLOPE
    if slope and _breaks(slope, limit._replace(alpha=alpha or limit.alpha)):
        faults.append("too flat" if slope.value > 1 else "too steep")
    return ", ".join(faults)


def _side(ratio: Ratio) -> str:
    return "low" if ratio.value > 1 else "high"


def _breaks(figure: CalibrationFigure, limit: _Limit) -> bool:
    low, high = figure.interval(limit.alpha)
    is_large = not 1 / limit.factor <= figure.value <= limit.factor
    return is_large and (low > limit.right_up_to or high < 1)


def _is_close(level: Ratio, slope: CalibrationFigure | None, thirds: Iterable[Ratio]) -> bool:
    is_close_overall = _is_within(level, CLOSE) and _is_within(slope, CLOSE)
    return is_close_overall and all(_is_within(third, _CLOSE_IN_A_THIRD) for third in thirds)


def _is_within(figure: CalibrationFigure | None, factor: float) -> bool:
    low, high = figure.interval(EVIDENCE) if figure else (0, math.inf)
    return 1 / factor < low and high < factor
