"""The chapter on the master scale, which is the bank's own list of grades and their PDs.

It tests whether each grade's PD is too low and, in a walk, shows how obligors move between grades.
The tables by grade show only the baseline and the models that are columns of the file.
"""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from creditsim.report import Chapter, Table
from creditsim.task import PERIOD
from creditsim.wording import listing, percent
from creditsim_tasks.fitting.given_pds import given_pds
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.blocks.reliability.judged import VERDICTS
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.periods import remark_on_obligors
from creditsim_tasks.pd_models.stored.places import CellKey, fullest
from creditsim_tasks.reporting import (
    LONG_RUN_COLUMNS,
    PD_TESTS,
    RATE,
    Column,
    model_table,
    rejected,
    table_of,
)

TITLE = "The master scale"
_COUNTS = (
    Column("Model", "model"),
    Column("Grade", "grade"),
    Column("Obligors", "obligors", ","),
    Column("Defaults", "defaults", ","),
)


def chapter(context: Context, *, has_migration: bool) -> Chapter:
    spec = context.spec
    if not (cells := context.scored_in(spec.section(Capital).studies)):
        return Chapter(TITLE, [])
    cell = fullest(cells)
    shown = [
        model
        for model in context.pd_models
        if model == capital_baseline(spec) or "column" in (spec.models[model] or {})
    ]
    blocks = [_by_grade(context, cell, shown)]
    if spec.scheme.period_column:
        blocks.insert(0, long_run_table(context, cell, shown))
    if has_migration:
        blocks += _migration(context, cell, shown)
    return Chapter(TITLE, blocks[:1], [_finding(context, cell)], blocks[1:])


def _finding(context: Context, cell: CellKey) -> str:
    judged = context.rows_of(VERDICTS, cell)
    verdicts = listing([f"{row['model']} ({row['verdict']})" for row in judged])
    finding = grades_finding(context, cell)
    return f"{finding} The verdict on calibration tests the size of the errors: {verdicts}."


def grades_finding(context: Context, cell: CellKey) -> str:
    view, test, name = "master_scale", "jeffreys_p", "Jeffreys' test"
    if context.spec.scheme.period_column:
        view, test, name = "long_run_rates", "multi_year_p", "the test of all the years"
    if not any(row[test] is not None for row in context.rows_of(view, cell)):
        return "It takes two years to test the master scale's PDs in the long run."
    failures = []
    for model in context.pd_models:
        rows = context.rows_of(view, cell, model=model)
        if low := [row["grade"] for row in rejected(rows, test)]:
            failures.append(f"{listing(low)} under {model}")
    verdict = (
        f"the PD is too low in {'; '.join(failures)}"
        if failures
        else "no grade's PD is shown to be too low"
    )
    finding = f"On the master scale, by {name} with Holm's adjustment, {verdict}."
    return finding + (context.run.views.once(remark_on_obligors) if failures else "")


def _by_grade(context: Context, cell: CellKey, models: list[str]) -> Table:
    rows = [row for model in models for row in context.rows_of("master_scale", cell, model=model)]
    scope = "Each loan counts once, with the PD of the first replicate that tested it."
    if given := [model for model in models if model in context.run.views.once(given_pds)]:
        scope += f" Under {listing(given)}, the untested loans count too."
    if rows and context.spec.scheme.period_column:
        last = max(row[PERIOD] for row in rows)
        rows = [row for row in rows if row[PERIOD] == last]
        scope = f"Period {last}."
    return table_of(
        f"{scope} A small p says that the grade's PD is too low: for these very loans "
        "(Jeffreys), or as an average over good and bad years, under one factor with "
        f"{context.spec.section(Capital).correlation_in_words}. "
        "The view master_scale has the rest.",
        rows,
        *_COUNTS,
        Column("PD", "pd", RATE),
        Column("Default rate", "default_rate", RATE),
        *PD_TESTS,
        labels=2,
    )


def long_run_table(context: Context, cell: CellKey, models: list[str]) -> Table:
    return table_of(
        "Each grade's average yearly default rate. An obligor counts in every period. The test "
        "asks whether the PD is too low on average, and allows for years being alike.",
        (row for model in models for row in context.rows_of("long_run_rates", cell, model=model)),
        *_COUNTS,
        Column("PD", "mean_pd", RATE),
        *LONG_RUN_COLUMNS,
        labels=2,
    )


def _migration(context: Context, cell: CellKey, models: list[str]) -> Iterator[Table]:
    grades = list(context.spec.section(Capital).master_scale)
    rows: list[list[object]] = []
    for model in models:
        moved: Counter[tuple[str, str]] = Counter()
        for row in context.rows_of("migration", cell, model=model):
            moved[row["from_grade"], row["to_grade"]] += row["obligors"]
        for start in grades:
            if total := sum(moved[start, end] for end in grades):
                shares = (percent(moved[start, end] / total, 0) for end in grades)
                rows.append([model, start, f"{total:,}", *shares])
    if not rows:
        return
    yield Table(
        "Where the obligors of each grade stood one period later, over all the periods. Those who "
        "left are not counted. A refit moves grades too.",
        ["Model", "From", "Obligors", *grades],
        rows,
        labels=2,
    )

    def mean(name: str, model: str) -> float:
        known = context.values_of("migration_bandwidths", name, cell, model)
        return float(known.mean()) if len(known) else np.nan

    yield model_table(
        "Means over the periods. A bandwidth is how far those who changed grade moved, as a share "
        "of the furthest that they could: the upper one for downgrades, the lower for upgrades.",
        context.pd_models,
        Column("Changed grade", lambda model: 1 - mean("unchanged", model), percent),
        Column("Upper bandwidth", partial(mean, "upper")),
        Column("Lower bandwidth", partial(mean, "lower")),
    )
