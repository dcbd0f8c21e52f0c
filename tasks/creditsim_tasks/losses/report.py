"""The report's chapter on losses in money: expected loss, VaR and expected shortfall (ES).

The figures come from two views. `book_losses` has them for the whole book, or for each period's,
and leads the chapter where it has rows. `losses` has them for each unit's test loans, whose
replicates give the intervals of the differences between models. Throughout, `alpha` is the
confidence level and `form` is the format of an amount.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import matplotlib.figure
import numpy as np

from creditsim.report import GUIDE, Block, Chapter, Figure, Palette, Table
from creditsim.spec import Spec
from creditsim.tables import columns_where, rows_where
from creditsim.task import PERIOD, PLAIN_FIT, RunReader, Sample
from creditsim.wording import interval, listing, percent
from creditsim_tasks.irb.capital import correlation_in_words
from creditsim_tasks.losses import drivers_report
from creditsim_tasks.losses.one_unit import ES_BY_LOAN, ES_BY_SEGMENT
from creditsim_tasks.losses.spec import BY_LEVEL, Losses, loss_metric
from creditsim_tasks.reporting import Column, table_of, written
from creditsim_tasks.shown import RankedPalette

Figures = Mapping[str, Mapping[str, float]]
"""These are the figures by model, and then by kind, such as `var`."""

TITLE = "Losses in money"
_NOTABLE_SHORTFALL = 0.1


def chapter(
    run: RunReader[Spec],
    settings: Losses,
    cell: Mapping[str, Any],
    baseline: str,
    palette: RankedPalette,
    *,
    has_segments: bool = False,
    has_samples: bool = True,
    remark: str = "",
) -> Chapter:
    """Write the chapter for the study and the factors in `cell`.

    Without `has_samples`, every unit holds a whole book, as in a back-test. The `remark` follows
    the assumptions.
    """
    alpha = max(settings.alpha)
    rows = rows_where(run.table("losses"), **cell, alpha=alpha)
    if not len(rows):
        return Chapter(TITLE, [])
    samples = _samples(run, cell, alpha)
    models = [m for m in samples["var"].values if not np.isnan(samples["var"].estimate(m).value)]
    if not models:
        return Chapter(TITLE, [])
    baseline = baseline if baseline in models else models[0]
    form = ",.0f" if samples["var"].estimate(baseline).value >= 1_000 else ",.2f"
    means = {
        model: {kind: samples[kind].estimate(model).value for kind in samples} for model in models
    }

    # The whole book. With periods, that is the last period's.
    books = rows_where(run.table("book_losses"), **cell, alpha=alpha).to_pylist()
    periods = sorted({row[PERIOD] for row in books if PERIOD in row})
    last = {PERIOD: periods[-1]} if periods else {}
    latest = {row["model"]: row for row in books if last.items() <= row.items()}
    whole = {model: latest[model] for model in models if model in latest}
    whole = whole if baseline in whole else {}
    book = f"period {periods[-1]}'s book" if periods else "the whole book"
    portfolio = f"{book} of {whole[baseline]['loans']:,} loans" if whole else "a portfolio"
    findings = _findings(whole or means, baseline, portfolio, alpha, form)
    blocks: list[Block] = [f"From the study {cell['study']}. {_assumptions(settings)}{remark}"]
    if whole and not has_samples:
        exposure = f"{whole[baseline]['exposure']:{form}}"
        blocks.append(_losses(f"Losses on {book}, whose exposure is {exposure}.", whole, form))
    elif whole and not periods:
        blocks.append(_losses(_whole_book_caption(whole, form), whole, form))
    if periods:
        blocks.append(_by_period(books, models, form))
    if whole:
        place = {**cell, **last, "model": baseline}
        whose = f"{book} under {baseline}"
        loans = rows_where(run.table(ES_BY_LOAN), **place)
        blocks.append(drivers_report.by_loan(loans, whose, form))
        if has_segments:
            levels = rows_where(run.table(ES_BY_SEGMENT), **place)
            blocks.append(drivers_report.by_segment(levels, whose, form))
    if not has_samples:
        return Chapter(TITLE, blocks, findings)

    # The test loans of single units.
    tested = f"one {'period' if periods else 'replicate'}'s test loans"
    plain = rows_where(rows, replicate=PLAIN_FIT)
    tested += f", whose exposure is {np.mean((plain if len(plain) else rows)['exposure']):{form}}"
    appendix: list[Block] = []
    (appendix if whole else blocks).append(_losses(f"Mean losses on {tested}.", means, form))
    if len(models) > 1:
        blocks.append(_moves(samples, models, baseline, tested, form))
    example = {**cell, "replicate": min(rows["replicate"].to_pylist()), **last}
    if len(tails := rows_where(run.table("loss_tails"), **example)):
        shown = palette.shown(models, baseline)
        caption = (
            "The chance of losing more than each amount, by each model's PDs on one portfolio of "
            f"test loans. The dotted line is at 1 − {alpha:g}.{shown.remark}"
        )
        draw = partial(_draw, tails, shown.models, alpha, palette)
        appendix.append(Figure("loss tails", caption, draw, 3))
        if not whole:
            drivers = rows_where(run.table("loss_drivers"), **example, model=baseline)
            appendix.append(drivers_report.by_test_loan(drivers, baseline, form))
    return Chapter(TITLE, blocks, findings, appendix)


def _samples(run: RunReader[Spec], cell: Mapping[str, Any], alpha: float) -> dict[str, Sample]:
    """Give the cell's replicates of each kind of figure."""
    kinds = {loss_metric(kind, alpha): kind for kind in BY_LEVEL}
    kinds |= {name: name for name in ("expected_loss", "realised_loss")}
    samples = run.samples(list(kinds))
    return {kinds[sample.metric]: sample for sample in samples if sample.cell == cell}


def _assumptions(settings: Losses) -> str:
    if settings.correlation_column is None:
        correlation = correlation_in_words(settings.asset_correlation)
    else:
        correlation = f"each loan's asset correlation from the column {settings.correlation_column}"
    return (
        f"Each loan counts as {settings.exposure or 1}. LGD: {settings.lgd}. Defaults depend on "
        f"one Gaussian factor, with {correlation}. VaR and ES are at {max(settings.alpha):g}, and "
        "include the expected loss. A lower VaR does not mean a better model: PDs that are too low "
        "or too widely spread give one. Concentration is the part of VaR that would vanish if "
        "every loan were tiny."
    )


def _findings(
    figures: Figures, baseline: str, portfolio: str, alpha: float, form: str
) -> list[str]:
    var = {model: row["var"] for model, row in figures.items()}
    low, high = min(var, key=var.__getitem__), max(var, key=var.__getitem__)
    span = f"runs from {var[low]:{form}} ({low}) to" if low != high else "is"
    share = percent(figures[baseline]["concentration"] / (var[baseline] or np.nan))
    findings = [
        f"On {portfolio}, under one Gaussian factor, VaR at {alpha:g} {span} "
        f"{var[high]:{form}} ({high})."
        + (f" Under {baseline}, {share} of it is concentration." if share else "")
    ]
    if short := [
        f"{model} by {percent(1 - row['expected_loss'] / row['realised_loss'], 0)}"
        for model, row in figures.items()
        if row["expected_loss"] < (1 - _NOTABLE_SHORTFALL) * (row["realised_loss"] or 0)
    ]:
        findings.append(
            f"Expected loss falls short of the realised loss under {', '.join(short)}, so that VaR "
            "may be too low as well."
        )
    return findings


def _whole_book_caption(figures: Figures, form: str) -> str:
    least_tested = min(figures.values(), key=lambda row: row["tested_share"])
    caption = (
        f"Losses on the whole book, whose exposure is {least_tested['exposure']:{form}}. A column "
        "gives each loan its own PD. A fitted model or a calibrated column gives it the mean PD "
        "from the fits that did not train on it."
    )
    if untested := 1 - least_tested["tested_share"]:
        borrowing = [model for model, row in figures.items() if row["tested_share"] < 1]
        caption += (
            f" Under {listing(borrowing)}, loans that no replicate tested ({percent(untested)}) "
            "take the PD of a tested loan of like size."
        )
    return caption


def _by_period(rows: Sequence[Mapping[str, Any]], models: Sequence[str], form: str) -> Table:
    books = {row[PERIOD]: row for row in rows}
    var = {(row["model"], row[PERIOD]): row["var"] for row in rows}

    def var_of(model: str, book: Mapping[str, Any]) -> Any:
        return var.get((model, book[PERIOD]))

    return table_of(
        "Each period's loans are a portfolio of their own. Under each model is its VaR.",
        (books[period] for period in sorted(books)),
        Column("Period", PERIOD, str),
        Column("Exposure", "exposure", form),
        Column("Realised", "realised_loss", form),
        *(Column(model, partial(var_of, model), form) for model in models),
    )


def _losses(caption: str, figures: Figures, form: str) -> Table:
    kinds = ("expected_loss", "realised_loss", "var", "concentration", "es")
    return Table(
        caption,
        ["Model", "Expected", "Realised", "VaR", "Concentration", "ES"],
        [[model, *(written(row[kind], form) for kind in kinds)] for model, row in figures.items()],
    )


def _moves(
    samples: Mapping[str, Sample], models: Sequence[str], baseline: str, tested: str, form: str
) -> Table:
    def moved(model: str, kind: str) -> list[object]:
        difference = samples[kind].difference(model, baseline)
        return [f"{difference.value:+{form}}", interval(*difference.interval, form)]

    return Table(
        f"How far each model moves VaR and ES from {baseline}'s on {tested}.",
        ["Model", "VaR", "95% interval", "ES", "95% interval"],
        [[m, *moved(m, "var"), *moved(m, "es")] for m in models if m != baseline],
    )


def _draw(
    tails: Any,
    models: Sequence[str],
    alpha: float,
    palette: Palette,
    figure: matplotlib.figure.Figure,
) -> None:
    axes = figure.subplots()
    axes.axhline(1 - alpha, **GUIDE)
    for model in models:
        curve = columns_where(tails, model=model)
        axes.plot(curve["loss"], curve["chance"], markevery=10, **palette.style(model))
    axes.set(
        xlabel="Loss", ylabel="Chance of a greater loss", yscale="log", ylim=((1 - alpha) / 10, 1)
    )
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    palette.legend(figure, models)
