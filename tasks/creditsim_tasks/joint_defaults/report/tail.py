"""VaR, expected shortfall and their bounds, and the p and ρ that they rest on."""

from collections.abc import Iterator
from functools import partial

import matplotlib.figure

from creditsim.report import Block, Chapter, Figure, Table
from creditsim_tasks.joint_defaults.report.context import Context, mean_and_range, mean_text
from creditsim_tasks.joint_defaults.risk import ASSUMPTION, NAMES
from creditsim_tasks.joint_defaults.spec import TRUTH

_SHARED_PD = "The first figure assumes that all obligors share one PD, with a beta distribution."
_COLUMNS = {
    "": "One shared PD",
    "_independent": "Independent",
    "_min_p": "Least, given p",
    "_min": "Least, given p and ρ",
    "_max": "Greatest, given p and ρ",
    "_max_p": "Greatest, given p",
}


def chapter(context: Context) -> Chapter:
    blocks: list[Block] = [
        "Each model's PDs on a portfolio give a default probability p and a default correlation ρ. "
        f"{ASSUMPTION} The bounds hold for every exchangeable "
        f"portfolio. All are in percent of the portfolio. Balancing: {context.main['balance']}; "
        f"calibration: {'as the models say' if context.main['calibrated'] else 'none'}."
    ]
    alpha = context.spec.figure_alpha or context.alpha
    shown = context.palette.shown(context.fitted)
    figures = [
        Figure(
            f"var {size}",
            f"VaR at {alpha:g} with {size:,} obligors, over the replicates: with one shared PD, "
            f"with independent defaults, and the least that p alone allows.{shown.remark}",
            partial(_draw_var, context, [*shown.models, *context.neutral], size, alpha),
            3.4 if context.spec.data else 7,
        )
        for size in context.sizes()
    ]
    blocks += figures[-1:]
    appendix: list[Block] = [*figures[:-1]]
    if context.spec.data:
        for size in context.sizes():
            for portfolio in dict.fromkeys([size, *context.spec.other_sizes]):
                place = blocks if portfolio == size == context.sizes()[-1] else appendix
                place += [_ranges(context, measure, size, portfolio) for measure in NAMES]
    else:
        *smaller, largest = context.sizes()
        blocks += [_by_relation(context, measure, largest) for measure in NAMES]
        if shown.is_partial:
            appendix += [_by_relation(context, "var", size) for size in smaller]
    return Chapter("Tail risk", blocks, list(_findings(context)), appendix)


def moments_chapter(context: Context) -> Chapter:
    if context.spec.data:
        decimals = {"a": 2, "b": 2, "p": 3, "rho": 3}
        rows = [
            [
                model,
                f"{size:,}",
                *(
                    mean_and_range(context.risk(name, model=model, obligors=size), d)
                    for name, d in decimals.items()
                ),
            ]
            for size in context.sizes()
            for model in context.models
        ]
        caption = "The beta parameters, p and ρ: the mean and [the range] over the replicates."
        return Chapter(
            "Default probability and correlation",
            [Table(caption, ["Model", "Obligors", "a", "b", "p", "ρ"], rows, labels=2)],
        )
    rows = [
        [
            f"{size:,}",
            model,
            *(
                mean_text(context.metric(name, model=model, obligors=size, relation=relation), 3)
                for relation in context.relations
                for name in ("p", "rho")
            ),
        ]
        for size in context.sizes()
        for model in context.models
    ]
    header = ["Obligors", "Model", *(f"{one} {name}" for one in context.relations for name in "pρ")]
    caption = (
        f"Mean p and ρ by relation. The rows of {TRUTH} are from the same portfolios' true PDs."
    )
    return Chapter("Default probability and correlation", [Table(caption, header, rows, labels=2)])


def _findings(context: Context) -> Iterator[str]:
    alpha = context.alpha
    for relation in context.relations:
        size = context.sizes(relation=relation)[-1]
        found = {
            m: context.risk_percent("var", model=m, relation=relation, obligors=size, alpha=alpha)
            for m in context.models
        }
        means = {model: values.mean() for model, values in found.items() if len(values)}
        truth = f"; the true PDs give {means.pop(TRUTH):.1f}%" if TRUTH in means else ""
        if means:
            ranked = sorted(means, key=lambda model: means[model])
            low = ranked[0]
            high = ranked[-1]
            where = f"With {size:,} obligors" + (
                "" if context.spec.data else f" of the relation {relation}"
            )
            span = f"runs from {means[low]:.1f}% ({low}) to" if low != high else "is"
            independent = context.risk_percent(
                "var_independent", model=list(means), relation=relation, obligors=size
            )
            yield (
                f"{where}, if all share one PD, the mean VaR at {alpha:g} {span} "
                f"{means[high]:.1f}% ({high}){truth}. If they default independently, it is "
                f"{independent.mean():.1f}%."
            )


def _ranges(context: Context, measure: str, size: int, portfolio: int) -> Table:
    rows = [
        [
            f"{alpha:g}",
            model,
            *(
                mean_and_range(
                    context.risk_percent(
                        measure + end, model=model, obligors=size, portfolio=portfolio, alpha=alpha
                    ),
                    1,
                )
                for end in _COLUMNS
            ),
        ]
        for alpha in context.spec.alpha
        for model in context.models
    ]
    source = "" if portfolio == size else f" with the p and ρ of {size:,}"
    caption = (
        f"{NAMES[measure]} of {portfolio:,} obligors{source}: the mean and [the range] over the "
        f"replicates. {_SHARED_PD}"
    )
    return Table(caption, ["α", "Model", *_COLUMNS.values()], rows, labels=2)


def _by_relation(context: Context, measure: str, size: int) -> Table:
    alpha = context.alpha
    rows = [
        [
            relation,
            model,
            *(
                mean_text(
                    context.risk_percent(
                        measure + end, model=model, relation=relation, obligors=size, alpha=alpha
                    ),
                    1,
                )
                for end in _COLUMNS
            ),
        ]
        for relation in context.levels("relation", obligors=size, **context.main)
        for model in context.models
    ]
    caption = (
        f"Mean {NAMES[measure]} at {alpha:g} with {size:,} obligors. The view risk has every "
        f"size and level. {_SHARED_PD}"
    )
    return Table(caption, ["Relation", "Model", *_COLUMNS.values()], rows, labels=2)


def _draw_var(
    context: Context, models: list[str], size: int, alpha: float, figure: matplotlib.figure.Figure
) -> None:
    relations = context.levels("relation", obligors=size, **context.main)
    titles = {
        "var": "One shared PD",
        "var_independent": "Independent defaults",
        "var_min_p": "Least, given p",
    }
    # Several relations need the whole width for their boxes.
    grid = figure.subplots(*((1, 3) if context.spec.data else (3, 1)))
    for axes, (column, title) in zip(grid, titles.items(), strict=True):
        values = {
            model: [
                context.risk_percent(column, model=model, relation=one, obligors=size, alpha=alpha)
                for one in relations
            ]
            for model in models
        }
        context.palette.boxes(axes, values, [""] if context.spec.data else relations)
        axes.set(
            title=title,
            xlabel="Model" if context.spec.data else "Relation",
            ylabel="VaR (% of the portfolio)",
        )
    context.palette.legend(figure, models)
