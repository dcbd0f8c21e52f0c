"""The chapter that shows a walk period by period.

It reads the view `periods`, with a row for each model and period, and the view `cycle`, with a row
for each model over all the periods. A back-test's report shares its findings and its axis.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes

from creditsim.report import GUIDE, Block, Chapter, Figure, Table, panels
from creditsim.tables import columns_where
from creditsim.task import PERIOD
from creditsim.wording import percent
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.blocks.periods.findings import bad_periods
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.reporting import LONG_RUN_COLUMNS, PD_TESTS, RATE, Column, table_of

_MAX_TICKS = 8


def chapter(context: Context) -> Chapter:
    baseline = context.spec.baseline_model
    findings = list(periods_findings(context))
    remark = context.shown.remark
    ranking = partial(_draw, context, {"auc": "AUC", "auc_gain": f"Gain over {baseline}"})
    levels = {"mean_pd": "Mean PD (%)", "k": "Capital, K (%)", "psi": "PSI"}
    blocks: list[Block] = [
        Figure(
            "auc by period",
            "Each period is tested by a fit on what was known when it began. The bands are 95% "
            f"intervals for that period alone.{remark}",
            ranking,
            3,
        ),
        Figure(
            "pds by period",
            "The crosses are the observed default rates. K is per unit of exposure, at the model's "
            "own PDs or their master scale's. The PSI compares the PDs with the first period's, "
            f"so a refit moves it as well as a change in the book.{remark}",
            partial(_draw, context, levels),
            3,
        ),
        *_tables(context),
    ]
    appendix = [_worst_periods(context)] if context.shown.is_partial else []
    return Chapter("Period by period", blocks, findings, appendix)


def periods_findings(context: Context) -> Iterator[str]:
    cycle = context.rows_of("cycle", context.main)
    if not cycle:
        return
    rows = context.rows_of("periods", context.main, model=cycle[0]["model"])
    if len(rows) > 1 and any(row["defaults"] for row in rows):
        worst = max(rows, key=lambda row: row["default_rate"])
        mean = float(np.mean([row["default_rate"] for row in rows]))
        yield (
            f"The worst period was {worst[PERIOD]}, when {percent(worst['default_rate'], 2)} "
            f"of the loans defaulted, against {percent(mean, 2)} on average."
        )
    if bad := bad_periods(context.run, context.main):
        yield bad
    swings = sorted((row["k_swing"], row["model"]) for row in cycle if row["k_swing"])
    if len(swings) > 1:
        (least, calmest), (most, wildest) = swings[0], swings[-1]
        yield (
            f"Capital swings most under {wildest}, by {percent(most, 0)} of its mean from the "
            f"lowest period to the highest, and least under {calmest} ({percent(least, 0)})."
        )


def _tables(context: Context) -> Iterator[Table]:
    if not (cycle := {row["model"]: row for row in context.rows_of("cycle", context.main)}):
        return
    models = [model for model in context.models if model in cycle]
    settings = context.spec.section(Capital)
    yield table_of(
        f"The PDs of {models[0]}; the view periods has every model's. A small p says that they are "
        "too low. Jeffreys' test takes defaults as independent, and asks whether the PDs were "
        f"right for that very period. The test under one factor, with "
        f"{settings.correlation_in_words}, asks whether they can be an average over good and bad "
        "years. Both count each obligor once.",
        context.rows_of("periods", context.main, model=models[0]),
        Column("Period", PERIOD, str),
        Column("Loans", "loans", ","),
        Column("Defaults", "defaults", ","),
        Column("Default rate", "default_rate", RATE),
        Column("Mean PD", "mean_pd", RATE),
        *PD_TESTS,
    )
    yield table_of(
        "Through the cycle. The test asks whether the PDs are too low on average. It and the "
        f"interval take one year's economy to have a correlation of {context.spec.persistence:g} "
        "with the next. The swing is K's range over its mean. A small one is no merit by itself: "
        "PDs that never change have none.",
        (cycle[model] for model in models),
        Column("Model", "model"),
        Column("Mean PD", "mean_pd", RATE),
        *LONG_RUN_COLUMNS,
        Column("Mean K", "k", RATE),
        Column("Swing", "k_swing", "z.0%"),
    )


def _worst_periods(context: Context) -> Table:
    def row(model: str) -> list[object]:
        rows = context.rows_of("periods", context.main, model=model)
        aucs = [(row["auc"], str(row[PERIOD])) for row in rows if row["auc"] is not None]
        psis = [(row["psi"], str(row[PERIOD])) for row in rows if row["psi"] is not None]
        return [model, *min(aucs, default=(None, None)), *max(psis, default=(None, None))]

    return Table(
        "Each model's worst periods. The view periods has the others.",
        ["Model", "Lowest AUC", "In", "Highest PSI", "In"],
        [row(model) for model in context.models],
    )


def _draw(context: Context, titles: dict[str, str], figure: matplotlib.figure.Figure) -> None:
    """Draw a panel for each column of the view `periods` that `titles` names."""
    table = context.table("periods")
    periods = sorted(set(table[PERIOD].to_pylist()))
    for name, axes in zip(titles, panels(figure, list(titles.values())), strict=True):
        for model in context.shown.models:
            columns = columns_where(table, **context.main._asdict(), model=model)
            positions = [periods.index(period) for period in columns[PERIOD]]
            if name == "auc_gain":
                axes.axhline(0, **GUIDE)
                ends = (columns[end] for end in (name, "gain_low", "gain_high"))
                context.palette.band(axes, model, zip(positions, *ends, strict=True))
                continue
            scale = 100 if name in ("mean_pd", "k") else 1
            axes.plot(positions, scale * np.asarray(columns[name]), **context.palette.style(model))
            if name == "mean_pd":
                axes.plot(positions, scale * columns["default_rate"], "x", color="#444444")
        mark_periods(axes, periods)
    context.palette.legend(figure, context.shown.models)


def mark_periods(axes: Axes, periods: Sequence[object]) -> None:
    ticks = range(0, len(periods), 1 + (len(periods) - 1) // _MAX_TICKS)
    axes.set_xticks(ticks, [str(periods[tick]) for tick in ticks], rotation=45)
