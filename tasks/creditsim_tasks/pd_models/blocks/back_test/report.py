"""The chapters of a back-test that follow its first page.

A back-test fits nothing, so these replace the usual chapters. Each is written only if the tape has
what it needs, such as outcomes, several periods or the obligors' column. A `Ratings` holds one
model's results in each period.
"""

from collections.abc import Iterator
from functools import partial

import matplotlib.figure
import numpy as np

from creditsim.report import Block, Chapter, Figure, Table, panels
from creditsim.task import PERIOD
from creditsim.wording import money, p_value, percent
from creditsim_tasks.pd_models.blocks import losses, segments
from creditsim_tasks.pd_models.blocks.back_test.capital import has_amounts
from creditsim_tasks.pd_models.blocks.back_test.first_page import (
    COUNTS_AND_TESTS,
    Ratings,
    auc_text,
    capital_by_grade,
    capital_in_words,
    each_model,
)
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.blocks.periods.chapter import mark_periods, periods_findings
from creditsim_tasks.pd_models.blocks.ratings.chapter import grades_finding, long_run_table
from creditsim_tasks.pd_models.blocks.ratings.views import scale_in_use
from creditsim_tasks.pd_models.blocks.reliability.chapter import errors_by_size, verdict_findings
from creditsim_tasks.pd_models.report import data
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.reporting import RATE, Column, table_of

_PERIOD = Column("Period", PERIOD, str)


def chapters(context: Context) -> Iterator[Chapter]:
    spec = context.spec
    models = each_model(context)
    with_pds = [ratings for ratings in models if spec.gives_pds(ratings.model)]
    has_history = any(len(ratings.history) > 1 for ratings in models)
    if has_history and spec.data.has_target:
        yield _history(context, models, with_pds)
    if with_pds and spec.data.has_target:
        yield _calibration(context, has_history=has_history)
    if has_history and spec.scheme.group:
        tables = [table for ratings in with_pds for table in _migration(ratings)]
        yield Chapter("Migration", tables)
    if spec.given(Capital):
        yield _capital(with_pds)
    for block in (losses.BLOCK, segments.BLOCK):
        yield from block.chapters(context) if block.is_used(spec) else ()
    yield data.chapter(context)


def _history(context: Context, models: list[Ratings], with_pds: list[Ratings]) -> Chapter:
    caption = (
        "The crosses are the default rates. The bands are 95% intervals for that period alone."
    )
    figure = Figure("history", caption, partial(_draw_history, context, models), 3)
    blocks: list[Block] = [figure, *map(_by_period, models)]
    findings = list(periods_findings(context)) if with_pds else []
    return Chapter("Period by period", blocks, findings, list(map(_counts, with_pds)))


def _by_period(ratings: Ratings) -> Table:
    return table_of(
        f"Each period under {ratings.model}. The tests of the PD are those of the first page, for "
        "the whole book. The last p is for a fall in AUC since the first period that has an "
        "interval. It allows for chance in both periods, and for the obligors that they share.",
        ratings.history,
        _PERIOD,
        *COUNTS_AND_TESTS,
        Column("AUC", auc_text),
        Column("Fall in AUC, p", "auc_fall_p", p_value),
    )


def _counts(ratings: Ratings) -> Table:
    rows = ratings.context.rows_of("master_scale", model=ratings.model)
    counts = {
        (row[PERIOD], row["grade"]): f"{row['defaults']:,} / {row['obligors']:,}" for row in rows
    }
    grades = list(dict.fromkeys(row["grade"] for row in sorted(rows, key=lambda row: row["rank"])))
    return Table(
        f"Defaults and obligors in each grade of {ratings.model}.",
        ["Period", *grades],
        [
            [str(row[PERIOD]), *(counts.get((row[PERIOD], grade)) for grade in grades)]
            for row in ratings.history
        ],
    )


def _calibration(context: Context, *, has_history: bool) -> Chapter:
    blocks: list[Block] = [errors_by_size(context)]
    findings = list(verdict_findings(context))
    if has_history:
        blocks.append(long_run_table(context, context.main, context.pd_models))
        findings.append(grades_finding(context, context.main))
    return Chapter("Calibration", blocks, findings)


def _migration(ratings: Ratings) -> Iterator[Table]:
    context = ratings.context
    moves = {(row["from_grade"], row["to_grade"]): row for row in ratings.rows_of("migration")}
    if moves:
        previous = ratings.history[-2][PERIOD]
        used = {grade for pair in moves for grade in pair}
        names, _ = scale_in_use(context.spec.section(Capital))
        grades = [grade for grade in names if grade in used]
        rows = []
        for start in context.rows_of("master_scale", model=ratings.model, period=previous):
            moved = [moves.get((start["grade"], end), {}).get("obligors", 0) for end in grades]
            counts = (start["obligors"], *moved, start["obligors"] - sum(moved))
            rows.append([start["grade"], *(f"{count:,}" for count in counts)])
        yield Table(
            f"Where the obligors of each grade of {ratings.model} in {previous} stood"
            f"{ratings.when}. Those who are gone have defaulted, left or lost their rating.",
            ["From", "Obligors", *grades, "Gone"],
            rows,
        )
    bandwidths = context.rows_of("migration_bandwidths", model=ratings.model)
    by_period = {row[PERIOD]: row for row in bandwidths}
    unknown = dict.fromkeys(("unchanged", "upper", "lower"))
    yield table_of(
        f"The moves of {ratings.model} into each period, and the concentration of its grades. A "
        "bandwidth is how far those who changed grade moved, as a share of the furthest that they "
        "could: the upper one for downgrades, the lower for upgrades.",
        (row | by_period.get(row[PERIOD], unknown) for row in ratings.history),
        _PERIOD,
        Column("Kept their grade", "unchanged", percent),
        Column("Upper bandwidth", "upper"),
        Column("Lower bandwidth", "lower"),
        Column("Herfindahl (ECB)", "ecb_herfindahl"),
    )


def _capital(models: list[Ratings]) -> Chapter:
    blocks: list[Block] = []
    for ratings in models:
        spec = ratings.context.spec
        # Without a target, this table is the first page.
        blocks += [capital_by_grade(ratings)] if spec.data.has_target else []
        blocks += [_capital_by_period(ratings)] if len(ratings.history) > 1 else []
    return Chapter("Capital", blocks, list(map(capital_in_words, models)) if blocks else [])


def _capital_by_period(ratings: Ratings) -> Table:
    spec = ratings.context.spec
    name = spec.section(Capital).asset_class[0]
    amounts = {"exposure": "Exposure", "capital": "Capital"} if has_amounts(spec) else {}
    return table_of(
        f"Each period's capital under {ratings.model}.",
        ratings.context.rows_of("capital", model=ratings.model, asset_class=name),
        _PERIOD,
        Column("Loans", "loans", ","),
        Column("K", "k", RATE),
        *(Column(title, amount, money) for amount, title in amounts.items()),
    )


def _draw_history(
    context: Context, models: list[Ratings], figure: matplotlib.figure.Figure
) -> None:
    periods = sorted({row[PERIOD] for ratings in models for row in ratings.history})
    rates, aucs = panels(figure, ["Mean PD and default rate (%)", "AUC"])
    for ratings in models:
        positions = [periods.index(row[PERIOD]) for row in ratings.history]
        pd, rate, *auc = (
            np.array([row[name] for row in ratings.history], dtype=np.float64)
            for name in ("pd", "default_rate", "auc", "auc_low", "auc_high")
        )
        rates.plot(positions, 100 * pd, **context.palette.style(ratings.model))
        rates.plot(positions, 100 * rate, "x", color="#444444")
        context.palette.band(aucs, ratings.model, zip(positions, *auc, strict=True))
    rates.set_ylim(bottom=0)
    for axes in (rates, aucs):
        mark_periods(axes, periods)
    context.palette.legend(figure, [ratings.model for ratings in models])
