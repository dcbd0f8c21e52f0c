"""Obligors by grade: against their PDs, in the long run, and from one period to the next."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import pyarrow as pa

from creditsim.task import PERIOD
from creditsim_tasks import irb
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.irb.buckets import bucket_of
from creditsim_tasks.pd_models.blocks.capital.rating import (
    design_effects_of_grades,
    effective_grades,
)
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.blocks.capital.validation import described, rows_of
from creditsim_tasks.pd_models.blocks.periods.years import LONG_RUN, Counts, long_run
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.periods import ByPeriod, obligors_of, tested_once
from creditsim_tasks.pd_models.stored.places import period_table, view_table
from creditsim_tasks.pd_models.stored.predictions import borrowers_of

_GRADE = {"rank": int, "grade": str, "obligors": int, "defaults": int}
_NEED_A_TARGET = ("defaults", "default_rate", "jeffreys_p", "vasicek_p")


def scale_in_use(settings: Capital) -> tuple[list[str], list[float]]:
    """Give the grades' names and cut-offs, from the master scale or else `capital.cut_offs`."""
    if settings.master_scale:
        return list(settings.master_scale), settings.master_cut_offs
    return [str(number + 1) for number in range(len(settings.cut_offs) + 1)], settings.cut_offs


def count_grades(settings: Capital, sizes: Floats) -> int:
    """Count the scale's grades, without that of the obligors in default if `sizes` has none."""
    grades = list(settings.master_scale.values())
    if not grades:
        return len(settings.cut_offs) + 1
    return len(grades) - bool(grades[-1].pd == 1 and not sizes[len(grades) - 1])


def obligors_by_period(run: PdRun) -> ByPeriod:
    studies = run.spec.section(Capital).studies or run.spec.studies
    return {
        (cell, model): {period: obligors_of(run, unit) for period, unit in by_period.items()}
        for (cell, model), by_period in run.views.once(tested_once).items()
        if cell.study in studies and run.spec.gives_pds(model)
    }


def _by_grade(run: PdRun) -> list[tuple[Row, Counts]]:
    settings = run.spec.section(Capital)
    names, cut_offs = scale_in_use(settings)
    borrowers = borrowers_of(run)
    graded: list[tuple[Row, Counts]] = []
    for (cell, model), by_period in run.views.once(obligors_by_period).items():
        for period, unit in by_period.items():
            rated = unit.with_pds(settings.on_scale(unit.pd))
            shown = described(rated, cut_offs)
            effects = design_effects_of_grades(rated, cut_offs, borrowers)
            grades = effective_grades(rated, cut_offs, effects)
            assigned = np.array([grade.pd for grade in settings.master_scale.values()])
            pd = assigned[grades.number - 1] if len(assigned) else grades.mean_pd
            counts = (grades.loans, grades.defaults, pd)
            columns = {
                **shown,
                "rank": grades.number,
                "grade": np.array(names)[grades.number - 1],
                "obligors": shown["loans"],
                "pd": pd,
                "jeffreys_p": irb.jeffreys_test(*counts),
                "vasicek_p": irb.vasicek_test(*counts, settings.correlation_at(pd)),
            }
            place = {**cell._asdict(), "model": model, PERIOD: period}
            rows = (place | row for row in rows_of(columns))
            graded += zip(rows, map(Counts, *counts), strict=True)
    return graded


def master_scale_view(run: PdRun) -> pa.Table:
    figures = dict.fromkeys(("pd", "default_rate", "jeffreys_p", "vasicek_p"), float)
    unknown = {} if run.spec.data.has_target else dict.fromkeys(_NEED_A_TARGET)
    rows = (row | unknown for row, _ in run.views.once(_by_grade))
    return period_table(run, rows, **_GRADE, **figures)


def long_run_view(run: PdRun) -> pa.Table:
    by_grade = defaultdict(list)
    for row, counts in run.views.once(_by_grade):
        by_grade[row["study"], row["balance"], row["model"], row["rank"]].append((row, counts))
    rows = (
        periods[0][0]
        | {name: sum(row[name] for row, _ in periods) for name in ("obligors", "defaults")}
        | long_run(run.spec, [counts for _, counts in periods])
        for periods in by_grade.values()
    )
    return view_table(rows, **_GRADE, **LONG_RUN)


def _matrices(run: PdRun) -> list[tuple[Row, Floats]]:
    """Count the moves into each period from the one just before it. A gap has none."""
    walk = run.spec.split.walk
    assert walk is not None
    names, cut_offs = scale_in_use(run.spec.section(Capital))
    groups = run.table("loans")[GROUP].to_numpy()
    matrices = []
    for (cell, model), by_period in run.views.once(obligors_by_period).items():
        for (previous, before), (period, now) in pairwise(by_period.items()):
            if previous is None or period is None or not walk.are_consecutive(previous, period):
                continue
            _, earlier, later = np.intersect1d(
                groups[before.loans], groups[now.loans], return_indices=True
            )
            matrix = np.zeros((len(names), len(names)))
            grades = (bucket_of(before.pd[earlier], cut_offs), bucket_of(now.pd[later], cut_offs))
            np.add.at(matrix, grades, 1)
            size = count_grades(run.spec.section(Capital), matrix.sum(axis=0) + matrix.sum(axis=1))
            place = {**cell._asdict(), "model": model, PERIOD: period}
            matrices.append((place, matrix[:size, :size]))
    return matrices


def migration_view(run: PdRun) -> pa.Table:
    names, _ = scale_in_use(run.spec.section(Capital))
    rows = (
        place
        | {"from_rank": start + 1, "to_rank": end + 1, "obligors": int(matrix[start, end])}
        | {"from_grade": names[start], "to_grade": names[end]}
        for place, matrix in run.views.once(_matrices)
        for start, end in np.argwhere(matrix).tolist()
    )
    ends = {"from_rank": int, "to_rank": int, "from_grade": str, "to_grade": str}
    return period_table(run, rows, **ends, obligors=int)


def bandwidths_view(run: PdRun) -> pa.Table:
    rows = (
        place
        | irb.migration_bandwidths(matrix)._asdict()
        | {"obligors": int(matrix.sum()), "unchanged": matrix.trace() / matrix.sum()}
        for place, matrix in run.views.once(_matrices)
        if matrix.any()
    )
    figures = {"obligors": int, **dict.fromkeys(("unchanged", "upper", "lower"), float)}
    return period_table(run, rows, **figures)
