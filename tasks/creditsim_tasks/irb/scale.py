"""Rating scales. Grade k holds the PDs above cut-off k − 1, up to and including cut-off k."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.checks import amounts, fractions, outcomes
from creditsim_tasks.irb.buckets import bucket_totals

TEN_GRADES = (0.01, 0.02, 0.03, 0.05, 0.08, 0.12, 0.15, 0.18, 0.25)

# This lets a gap of exactly the tolerance pass, though PDs are stored in single precision.
_ROUNDING = 1e-7


class Grades(NamedTuple):
    """These arrays have an entry for each grade that holds a loan."""

    number: Indices
    """Grades are numbered from 1, counting the empty ones too."""
    loans: Floats
    defaults: Floats
    mean_pd: Floats

    @property
    def default_rate(self) -> Floats:
        return self.defaults / self.loans


@dataclass(frozen=True)
class ScaleRules:
    """Every grade of a rating scale must meet these rules.

    A scale passes when all its grades do, and default rates rise strictly from grade to grade.

    Parameters
    ----------
    tolerance : float
        The largest gap between a grade's mean PD and its default rate, as a fraction.
    min_grade_size : int
        The fewest loans in a grade.

    References
    ----------
    Alonso and Carbó (2021), Banco de España working paper 2105, section 5.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> grades = irb.grade_loans([0, 0, 0, 1], [0.01, 0.01, 0.45, 0.45], cut_offs=[0.1])
    >>> irb.ScaleRules(tolerance=0.02).passes(grades), irb.ScaleRules(0.06).passes(grades)
    (False, True)
    """

    tolerance: float = 0.02
    min_grade_size: int = 1

    def is_homogeneous(self, gap: float, loans: float) -> bool:
        return gap <= self.tolerance + _ROUNDING and loans + _ROUNDING >= self.min_grade_size

    def passes(self, grades: Grades) -> bool:
        """Say whether each grade meets the rules, and the default rates rise strictly."""
        gaps = np.abs(grades.mean_pd - grades.default_rate)
        rising = bool((np.diff(grades.default_rate) > 0).all())
        return rising and all(map(self.is_homogeneous, gaps, grades.loans))


def grade_loans(
    defaulted: ArrayLike,
    pd: ArrayLike,
    cut_offs: Sequence[float],
    *,
    weights: ArrayLike | None = None,
) -> Grades:
    """Sort loans into the grades of a rating scale.

    A grade holds the PDs above one cut-off, up to and including the next.

    Parameters
    ----------
    defaulted : array_like
        For each loan, 1 if it defaulted and 0 if not.
    pd : array_like
        Each loan's PD, as a fraction.
    cut_offs : sequence of float
        Rising fractions. There is one more grade than cut-offs.
    weights : array_like, optional
        How many loans each row stands for.

    Returns
    -------
    Grades
        The arrays `number` (from 1), `loans`, `defaults`, `mean_pd` and `default_rate`, over the
        grades that hold a loan.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> grades = irb.grade_loans([0, 0, 0, 1], [0.01, 0.02, 0.30, 0.50], cut_offs=[0.05, 0.1])
    >>> grades.number, grades.default_rate
    (array([1, 3]), array([0. , 0.5]))
    """
    pds = np.asarray(pd)
    checked = fractions("pd", pds)
    if (np.diff(fractions("cut_offs", cut_offs)) <= 0).any():
        raise ValueError("cut_offs must rise")
    # Single-precision PDs stay so, to meet the cut-offs in their own precision.
    pds = pds if pds.dtype == np.float32 else checked
    counted = None if weights is None else amounts("weights", weights)
    return grades_from(bucket_totals(outcomes(defaulted), pds, cut_offs, counted))


def grades_from(totals: Floats) -> Grades:
    """Take three rows with a column for each grade: its loans, its defaults and its sum of PDs."""
    loans, defaults, pd_sums = totals
    [used] = loans.nonzero()
    return Grades(used + 1, loans[used], defaults[used], np.minimum(pd_sums[used] / loans[used], 1))


class _Scale(NamedTuple):
    """A candidate scale. Its fields are such that a better scale sorts first."""

    minus_grades: int
    gaps: tuple[float, ...]
    """The grades' gaps between mean PD and default rate, the largest first."""
    ends: tuple[int, ...]
    """A 0, and then how many of the starting grades lie up to the end of each merged one."""


def merge_grades(
    defaulted: ArrayLike,
    pd: ArrayLike,
    cut_offs: Sequence[float] = TEN_GRADES,
    rules: ScaleRules | None = None,
    *,
    weights: ArrayLike | None = None,
) -> list[float] | None:
    """Find the passing rating scale with the most grades, among candidate cut-offs.

    Ties go to the smallest worst gap between mean PD and default rate, then to the smallest second
    worst, and so on. Capital plays no part. Where several candidates enclose no loan, the lowest of
    them is kept.

    Parameters
    ----------
    defaulted : array_like
        For each loan, 1 if it defaulted and 0 if not.
    pd : array_like
        Each loan's PD, as a fraction.
    cut_offs : sequence of float
        The candidates, as rising fractions.
    rules : ScaleRules, optional
        What it takes to pass.
    weights : array_like, optional
        How many loans each row stands for.

    Returns
    -------
    list of float or None
        The cut-offs to keep, or `None` if no scale passes.

    References
    ----------
    Alonso and Carbó (2021), Banco de España working paper 2105, section 5.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> pd = [0.015] * 100 + [0.025] * 100 + [0.10] * 100
    >>> defaulted = [1] * 2 + [0] * 98 + [1] * 2 + [0] * 98 + [1] * 10 + [0] * 90
    >>> irb.merge_grades(defaulted, pd)
    [0.03]
    """
    start = grade_loans(defaulted, pd, cut_offs, weights=weights)
    return merged_cut_offs(start, cut_offs, rules or ScaleRules())


def merged_cut_offs(
    start: Grades, cut_offs: Sequence[float], rules: ScaleRules
) -> list[float] | None:
    """Do the work of `merge_grades`, by dynamic programming over the candidates' grades `start`."""
    totals = (start.loans, start.defaults, start.loans * start.mean_pd)
    running = [(0.0, 0.0, 0.0), *zip(*(row.cumsum().tolist() for row in totals), strict=True)]
    # Each end lists the best scale for each last grade, with that grade's default rate. Whether a
    # scale can go on depends on that rate alone, so no other scale needs keeping.
    ending_at: list[list[tuple[float, _Scale]]] = [[(-1.0, _Scale(0, (), (0,)))]]
    for end, (all_loans, all_defaults, all_pds) in enumerate(running[1:], start=1):
        ending_at.append([])
        for scales, (loans_before, defaults_before, pds_before) in zip(
            ending_at[:end], running, strict=False
        ):
            loans, defaults = all_loans - loans_before, all_defaults - defaults_before
            gap = abs(all_pds - pds_before - defaults) / loans
            if not (scales and rules.is_homogeneous(gap, loans)):
                continue
            rate = defaults / loans
            if before := [scale for last_rate, scale in scales if last_rate < rate]:
                best = min(before)
                gaps = tuple(sorted((*best.gaps, gap), reverse=True))
                longer = _Scale(best.minus_grades - 1, gaps, (*best.ends, end))
                ending_at[end].append((rate, longer))
    if not ending_at[-1]:
        return None
    ends = min(scale for _, scale in ending_at[-1]).ends
    return [float(cut_offs[start.number[end - 1] - 1]) for end in ends[1:-1]]
