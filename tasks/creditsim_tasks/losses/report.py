"""The report's chapter on losses in money."""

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
    names = {kind: loss_metric(kind, alpha) for kind in BY_LEVEL}
    names |= {name: name for name in ("expected_loss", "realised_loss")}
    by_metric = {
        sample.metric: sample for sample in run.samples(list(names.values())) if sample.cell == cell
    }
    samples = {kind: by_metric[metric] for kind, metric in names.items()}
    models = [m for m in samples["var"].values if not np.isnan(samples["var"].estimate(m).value)]
    if not models:
        return Chapter(TITLE, [])
    baseline = baseline if baseline in models else models[0]
    form = ",.0f" if samples["var"].estimate(baseline).value >= 1_000 else ",.2f"
    means = {
        model: {kind: samples[kind].estimate(model).value for kind in samples} for model in models
    }
    of_the_book = rows_where(run.table("book_losses"), **cell, alpha=alpha).to_pylist()
    periods = sorted({row[PERIOD] for row in of_the_book if PERIOD in row})
    last = {PERIOD: periods[-1]} if periods else {}
    by_period = of_the_book
    of_the_book = [row for row in of_the_book if last.items() <= row.items()]
    whole = {model: row for model in models for row in of_the_book if row["model"] == model}
    whole = whole if baseline in whole else {}
    book = f"period {periods[-1]}'s book" if periods else "the whole book"
    portfolio = f"{book} of {whole[baseline]['loans']:,} loans" if whole else "a portfolio"
    findings = _findings(whole or means, baseline, portfolio, alpha, form)
    example = {**cell, "replicate": min(rows["replicate"].to_pylist()), **last}
    tails = rows_where(run.table("loss_tails"), **example)
    blocks: list[Block] = [
        f"From the study {cell['study']}. Each loan counts as {settings.exposure or 1}. "
        f"LGD: {settings.lgd}. Defaults depend on one Gaussian factor, with "
        f"{_correlation(settings)}. VaR and ES are at {alpha:g}, and "
        "include the expected loss. A lower VaR does not mean a better model: PDs that are too low "
        "or too widely spread give one. Concentration is the part of VaR that would vanish if "
        f"every loan were tiny.{remark}",
    ]
    if whole and not has_samples:
        exposure = f"{whole[baseline]['exposure']:{form}}"
        blocks.append(_losses(f"Losses on {book}, whose exposure is {exposure}.", whole, form))
    elif whole and not periods:
        blocks.append(_losses(_whole_book_caption(whole, form), whole, form))
    if periods:
        blocks.append(_by_period(by_period, models, form))
    if whole:
        place = {**cell, **last, "model": baseline}
        whose = f"{book} under {baseline}"
        by_loan = rows_where(run.table(ES_BY_LOAN), **place)
        blocks.append(drivers_report.of_the_book_by_loan(by_loan, whose, form))
        if has_segments:
            by_segment = rows_where(run.table(ES_BY_SEGMENT), **place)
            blocks.append(drivers_report.of_the_book_by_segment(by_segment, whose, form))
    if not has_samples:
        return Chapter(TITLE, blocks, findings)
    tested = f"one {'period' if periods else 'replicate'}'s test loans"
    plain = rows_where(rows, replicate=PLAIN_FIT)
    tested += f", whose exposure is {np.mean((plain if len(plain) else rows)['exposure']):{form}}"
    appendix: list[Block] = []
    (appendix if whole else blocks).append(_losses(f"Mean losses on {tested}.", means, form))
    if len(models) > 1:
        blocks.append(_moves(samples, models, baseline, tested, form))
    if len(tails):
        shown = palette.shown(models, baseline)
        caption = (
            "The chance of losing more than each amount, by each model's PDs on one portfolio of "
            f"test loans. The dotted line is at 1 − {alpha:g}.{shown.remark}"
        )
        draw = partial(_draw, tails, shown.models, alpha, palette)
        appendix.append(Figure("loss tails", caption, draw, 3))
        if not whole:
            drivers = rows_where(run.table("loss_drivers"), **example, model=baseline)
            appendix.append(drivers_report.of_a_sample(drivers, baseline, form))
    return Chapter(TITLE, blocks, findings, appendix)


def _correlation(settings: Losses) -> str:
    if settings.correlation_column is None:
        return correlation_in_words(settings.asset_correlation)
    return f"each loan's asset correlation from the column {settings.correlation_column}"


def _findings(
    figures: Figures, baseline: str, portfolio: str, alpha: float, form: str
) -> list[str]:
    def mean(kind: str, model: str) -> float:
        return figures[model][kind]

    models = list(figures)
    low, high = (end(models, key=partial(mean, "var")) for end in (min, max))
    span = f"runs from {mean('var', low):{form}} ({low}) to" if low != high else "is"
    share = percent(mean("concentration", baseline) / (mean("var", baseline) or np.nan))
    findings = [
        f"On {portfolio}, under one Gaussian factor, VaR at {alpha:g} {span} "
        f"{mean('var', high):{form}} ({high})."
        + (f" Under {baseline}, {share} of it is concentration." if share else "")
    ]
    if short := [
        f"{model} by {percent(1 - mean('expected_loss', model) / mean('realised_loss', model), 0)}"
        for model in models
        if mean("expected_loss", model)
        < (1 - _NOTABLE_SHORTFALL) * (mean("realised_loss", model) or 0)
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
    var = {(row[PERIOD], row["model"]): f"{row['var']:{form}}" for row in rows}
    return Table(
        "Each period's loans are a portfolio of their own. Under each model is its VaR.",
        ["Period", "Exposure", "Realised", *models],
        [
            [
                str(period),
                *(_amount(books[period][name], form) for name in ("exposure", "realised_loss")),
                *(var.get((period, model)) for model in models),
            ]
            for period in sorted(books)
        ],
    )


def _losses(caption: str, figures: Figures, form: str) -> Table:
    kinds = ("expected_loss", "realised_loss", "var", "concentration", "es")
    return Table(
        caption,
        ["Model", "Expected", "Realised", "VaR", "Concentration", "ES"],
        [[model, *(_amount(row[kind], form) for kind in kinds)] for model, row in figures.items()],
    )


def _amount(value: float | None, form: str) -> str | None:
    """Format an amount. It may be `None`, since a book without a target has no realised loss."""
    return None if value is None else f"{value:{form}}"


def _moves(
    samples: Mapping[str, Sample], models: Sequence[str], baseline: str, tested: str, form: str
) -> Table:
    def moved(model: str, kind: str) -> list[object]:
        difference = samples[kind].difference(model, baseline)
        return [f"{difference.value:+{form}}", interval(*difference.interval, form)]

    return Table(
        f"How far each model moves VaR and ES from {baseline}'s on {tested}.",
        ["Model", "VaR", "95% interval", "ES", "95% interval"],
        [
            [rival, *moved(rival, "var"), *moved(rival, "es")]
            for rival in models
            if rival != baseline
        ],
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
