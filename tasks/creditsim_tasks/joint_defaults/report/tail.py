"""The chapters on VaR and expected shortfall (ES), and on the p and ρ that they rest on.

p is the default probability and ρ the default correlation that a model's PDs imply. A run on a loan
file shows the mean and the range of its replicates. A synthetic run shows the means for each
*relation*, which is a way to generate obligors.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import matplotlib.figure

from creditsim.report import Block, Chapter, Figure, Table
from creditsim_tasks.arrays import Floats
from creditsim_tasks.joint_defaults.report.context import Context, mean_and_range, mean_text
from creditsim_tasks.joint_defaults.risk import ASSUMPTION, NAMES
from creditsim_tasks.joint_defaults.spec import TRUTH
from creditsim_tasks.reporting import Column, table_of

_SHARED_PD = "The first figure assumes that all obligors share one PD, with a beta distribution."
_MOMENTS = {"p": "p", "rho": "ρ"}
_COLUMNS = {
    "": "One shared PD",
    "_independent": "Independent",
    "_min_p": "Least, given p",
    "_min": "Least, given p and ρ",
    "_max": "Greatest, given p and ρ",
    "_max_p": "Greatest, given p",
}
"""Each key, added to `var` or `es`, names a column of the view `risk`."""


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
    def spread(name: str, decimals: int, row: dict[str, Any]) -> str | None:
        return mean_and_range(context.risk(name, **row), decimals)

    def mean(name: str, relation: str, row: dict[str, Any]) -> str | None:
        return mean_text(context.metric(name, relation=relation, **row), 3)

    model, size = Column("Model", "model"), Column("Obligors", "obligors", ",")
    if context.spec.data:
        caption = "The beta parameters, p and ρ: the mean and [the range] over the replicates."
        columns = [model, size, *(Column(name, partial(spread, name, 2)) for name in ("a", "b"))]
        columns += [Column(symbol, partial(spread, name, 3)) for name, symbol in _MOMENTS.items()]
    else:
        caption = (
            f"Mean p and ρ by relation. The rows of {TRUTH} are from the same portfolios' true PDs."
        )
        columns = [size, model]
        for relation, (name, symbol) in product(context.relations, _MOMENTS.items()):
            columns.append(Column(f"{relation} {symbol}", partial(mean, name, relation)))
    rows = [{"obligors": n, "model": m} for n, m in product(context.sizes(), context.models)]
    table = table_of(caption, rows, *columns, labels=2)
    return Chapter("Default probability and correlation", [table])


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
            ranked = sorted(means, key=means.__getitem__)
            low, high = ranked[0], ranked[-1]
            kind = "" if context.spec.data else f" of the relation {relation}"
            where = f"With {size:,} obligors{kind}"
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
    place = {"obligors": size, "portfolio": portfolio}
    places = [(f"{alpha:g}", {**place, "alpha": alpha}) for alpha in context.spec.alpha]
    source = "" if portfolio == size else f" with the p and ρ of {size:,}"
    caption = (
        f"{NAMES[measure]} of {portfolio:,} obligors{source}: the mean and [the range] over the "
        f"replicates. {_SHARED_PD}"
    )
    rows = _rows(context, measure, places, mean_and_range)
    return Table(caption, ["α", "Model", *_COLUMNS.values()], rows, labels=2)


def _by_relation(context: Context, measure: str, size: int) -> Table:
    relations = context.levels("relation", obligors=size, **context.main)
    places = [(relation, {"obligors": size, "relation": relation}) for relation in relations]
    caption = (
        f"Mean {NAMES[measure]} at {context.alpha:g} with {size:,} obligors. The view risk has "
        f"every size and level. {_SHARED_PD}"
    )
    rows = _rows(context, measure, places, mean_text)
    return Table(caption, ["Relation", "Model", *_COLUMNS.values()], rows, labels=2)


def _rows(
    context: Context,
    measure: str,
    places: Sequence[tuple[str, Mapping[str, object]]],
    write: Callable[[Floats, int], str | None],
) -> list[list[str | None]]:
    """Give each model's `_COLUMNS` at each place, which is a label and levels of the view."""
    rows = []
    for (label, levels), model in product(places, context.models):
        values = (context.risk_percent(measure + end, model=model, **levels) for end in _COLUMNS)
        rows.append([label, model, *(write(replicates, 1) for replicates in values)])
    return rows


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
                context.risk_percent(column, model=model, relation=r, obligors=size, alpha=alpha)
                for r in relations
            ]
            for model in models
        }
        context.palette.boxes(axes, values, [""] if context.spec.data else relations)
        across = "Model" if context.spec.data else "Relation"
        axes.set(title=title, xlabel=across, ylabel="VaR (% of the portfolio)")
    context.palette.legend(figure, models)
