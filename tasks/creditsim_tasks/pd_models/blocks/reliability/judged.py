"""The view `calibration_verdicts`, and what the first page and the warnings say from it.

Each loan is taken once, with its first test PD. `Miscalibration` measures a model's errors on those
loans, and `verdict_on` judges them. That is done for the first page's cell and for capital's.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.fitting.inference.claims import changes_in_words
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.pd_models.blocks.capital.savings import COMMON_SCALE
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.blocks.periods.years import years_of
from creditsim_tasks.pd_models.blocks.reliability.miscalibration import (
    Miscalibration,
    WalkedPeriods,
)
from creditsim_tasks.pd_models.blocks.reliability.verdicts import (
    CLOSE,
    EVIDENCE,
    FAILS,
    MAYBE,
    grades_in_words,
    suspect_grades,
    verdict_on,
)
from creditsim_tasks.pd_models.report.answer import AnswerColumn
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.periods import first_tests
from creditsim_tasks.pd_models.stored.places import CellKey, Place, describe, fullest, view_table
from creditsim_tasks.pd_models.stored.predictions import borrowers_of

VERDICTS = "calibration_verdicts"

_TESTS_OF_A_LOAN = 4
"""Random splits are read until a loan has this many tests on average. About 98% then have one."""
_FAR_OFF = 2
"""A level that is off by this factor gets a warning, even if the verdict only doubts it."""
_OTHER_PERSISTENCES = {"if_independent": 0.0, "if_persistent": 0.8}
"""With several periods, the verdict is also taken at these values of the persistence."""
_COLUMNS = {
    **dict.fromkeys(("verdict", "reason"), str),
    **dict.fromkeys(("loans", "defaults"), int),
    **dict.fromkeys(("mean_pd", "default_rate"), float),
    **{name + end: float for name in ("level", "slope") for end in ("", "_low", "_high")},
    "suspect_grades": str,
    **dict.fromkeys(("their_mean_pd", "their_default_rate"), float),
    **dict.fromkeys(_OTHER_PERSISTENCES, str),
}


def verdicts_view(run: PdRun) -> pa.Table:
    return view_table(_rows(run), **_COLUMNS)


def _rows(run: PdRun) -> Iterator[Row]:
    context = run.views.once(Context)
    if context.is_empty:
        return
    cells = {context.main, _relied_on(context)}
    replicates = math.ceil(_TESTS_OF_A_LOAN / run.spec.test_size)

    def is_wanted(place: Place) -> bool:
        return place.cell in cells and place.replicate < replicates

    for (cell, model), by_period in first_tests(run, is_wanted).items():
        if run.spec.gives_pds(model):
            yield {**cell._asdict(), "model": model, **_judged(run, list(by_period.values()))}


def _relied_on(context: Context) -> CellKey:
    """Give the cell whose PDs go into capital, which is mostly that of the first page."""
    return fullest(context.scored_in(context.spec.section(Capital).studies) or context.scored)


def _judged(run: PdRun, periods: Sequence[Predictions]) -> Row:
    settings = run.spec.section(Capital)
    tested = Predictions.joined(periods)
    tested = replace(tested, pd=settings.on_scale(tested.pd))
    borrowers = run.views.once(borrowers_of)
    borrowers = None if borrowers is None else borrowers[tested.loans]
    cut_offs = settings.master_cut_offs if settings.master_scale else COMMON_SCALE
    names = list(settings.master_scale)

    def errors_at(persistence: float) -> Miscalibration:
        if not is_through_the_cycle(run):
            return Miscalibration(tested, cut_offs, borrowers)
        period = np.arange(len(periods)).repeat([len(unit.loans) for unit in periods])
        walked = WalkedPeriods(period, years_of(run.spec, len(periods)), persistence)
        return Miscalibration(tested, cut_offs, borrowers, walked)

    errors = errors_at(run.spec.persistence)
    verdict = verdict_on(errors, names)
    row: Row = {
        "verdict": verdict.word,
        "reason": verdict.reason,
        "loans": len(tested.loans),
        "defaults": int(tested.defaults.sum()),
        "mean_pd": errors.level.mean_pd,
        "default_rate": errors.level.default_rate,
    }
    for name, figure in (("level", errors.level), ("slope", errors.slope)):
        if figure:
            low, high = figure.interval(EVIDENCE)
            row[name] = figure.value
            if math.isfinite(high):
                row |= {f"{name}_low": low, f"{name}_high": high}
    for name, persistence in _OTHER_PERSISTENCES.items() if len(periods) > 1 else ():
        row[name] = verdict_on(errors_at(persistence), names).word
    if span := suspect_grades(errors):
        row["suspect_grades"] = grades_in_words(errors, span, names)
        row["their_mean_pd"] = errors.by_grades[span].mean_pd
        row["their_default_rate"] = errors.by_grades[span].default_rate
    return row


def calibration_column(context: Context) -> AnswerColumn:
    texts = {
        row["model"]: f"{row['verdict']}: {row['reason']}"
        for row in context.rows_of(VERDICTS, context.main)
    }
    whose = "The master scale's PDs" if context.spec.section(Capital).master_scale else "PDs"
    return AnswerColumn(
        "calibration",
        "Calibration",
        texts,
        f"{whose} pass if their level and slope are shown to be right within a factor of "
        f"{CLOSE:g}{_over_what(context.run)}.",
        list(_other_verdicts(context.rows_of(VERDICTS, context.main))),
    )


def _other_verdicts(rows: Sequence[Row]) -> Iterator[str]:
    changes = defaultdict(list)
    for name, persistence in _OTHER_PERSISTENCES.items():
        for row in rows:
            if row[name] not in (None, row["verdict"]):
                changes[persistence, row[name]].append(row["model"])
    return changes_in_words(changes, "in calibration")


def is_through_the_cycle(run: PdRun) -> bool:
    """Tell whether the verdict is on the long run. A back-test of one period is on that alone."""
    return run.spec.inference.allows_for_years or len(run.spec.scheme.periods(run)) > 1


def _over_what(run: PdRun) -> str:
    if is_through_the_cycle(run):
        return " in the long run"
    return (
        " for the later loans" if run.spec.scheme.tests_later_loans else ", in this book's economy"
    )


def calibration_warnings(run: PdRun) -> Iterator[str]:
    context = run.views.once(Context)
    if context.is_empty:
        return
    cell = _relied_on(context)
    rows = judged_in(context, cell)
    where = "" if cell == context.main else f" in the study {describe(cell)}"
    if failed := with_reasons(row for row in rows if row["verdict"] == FAILS):
        yield Note.warning(
            f"the PDs of these models fail calibration{where}: {failed}. Calibrate them before "
            "they go into capital or prices."
        )
    far_off = (
        row
        for row in rows
        if row["reason"].startswith(MAYBE) and not 1 / _FAR_OFF < row["level"] < _FAR_OFF
    )
    if doubted := with_reasons(far_off):
        yield Note.warning(
            f"the PDs of these models are far from the default rate{where}, though chance or the "
            f"economy could explain it: {doubted}."
        )


def judged_in(context: Context, cell: CellKey) -> list[Row]:
    """Give a cell's verdicts, in the order of the spec's models."""
    return [
        row for model in context.pd_models for row in context.rows_of(VERDICTS, cell, model=model)
    ]


def with_reasons(rows: Iterable[Row]) -> str:
    return listing([f"{row['model']} ({row['reason']})" for row in rows])
