"""The chapter on rating scales and IRB capital, for the fullest cell of the `capital` block.

It gives each model's saving of capital against the baseline in two ways. The one to quote
(`POOLED`) takes K at each grade's default rate over all the test loans. The other is the method of
"the paper", Alonso and Carbó (2021), which merges grades in each replicate.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from creditsim.report import Block, Chapter, Table, what_could_be_missed
from creditsim.statistics import SIGNIFICANCE, Estimate
from creditsim.wording import percent
from creditsim_tasks.irb.capital import class_in_words
from creditsim_tasks.pd_models.blocks.capital import supervisory
from creditsim_tasks.pd_models.blocks.capital.cautions import unsupported_claims
from creditsim_tasks.pd_models.blocks.capital.figures import CapitalFigures
from creditsim_tasks.pd_models.blocks.capital.metrics import POOLED, capital_metric
from creditsim_tasks.pd_models.blocks.capital.savings import COMMON_SCALE
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.blocks.capital.verdicts import in_words
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey, describe, fullest
from creditsim_tasks.reporting import RATE, Column, model_table, table_of, with_interval

_PARTS_OF_A_CLAIM = {
    "saving_from_distribution": "From where loans fall",
    "saving_from_grades": "From the grades",
}


def chapter(context: Context) -> Chapter:
    settings = context.spec.section(Capital)
    cells = context.scored_in(settings.studies)
    if not cells:
        return Chapter("Capital", [])
    cell = fullest(cells)
    baseline = capital_baseline(context.spec)
    figures = CapitalFigures(context, cell, settings)
    weights = f"by {settings.exposure}" if settings.exposure else "equally"
    blocks: list[Block] = [
        f"From the study {describe(cell)}. LGD: {settings.lgd}; loans weighted {weights}; "
        f"{'with' if settings.floors else 'without'} Basel III's floors. These are point-in-time "
        "PDs, and this is a study and not a regulatory return.",
        _savings(context, cell, settings),
        supervisory.of_the_whole(context, cell),
    ]
    appendix: list[Block] = [
        *supervisory.by_group(context, cell, baseline),
        *figures.savings(),
        *([_savings_of_the_paper(context, cell, settings)] if context.pd_models[1:] else []),
        _scales(context, cell, settings),
        figures.risk_weights(),
        figures.pd_groups(),
        *figures.scales(),
        figures.cumulative(),
    ]
    return Chapter("Capital", blocks, list(_findings(context, cell, settings)), appendix)


def _findings(context: Context, cell: CellKey, settings: Capital) -> Iterator[str]:
    baseline = capital_baseline(context.spec)
    name = settings.asset_class[0]
    # The model with the best AUC, not the best saving: picking on the saving would flatter it.
    ranking = context.sample(cell, "auc").ranking()
    rivals = [model for model in ranking if model != baseline and model in context.pd_models]
    if not rivals:
        return
    model = rivals[0]
    saving = context.mean(cell, capital_metric(POOLED, name), model)
    if np.isnan(saving.value):
        return
    scale = "the common scale" if settings.scale_of(model) is None else "the scale given"
    finding = (
        f"In capital for {class_in_words(name)}, {model} {in_words(saving)} against {baseline}, "
        f"at observed default rates on {scale}."
    )
    if saving.p_value >= SIGNIFICANCE:
        finding += " That is not significant." + what_could_be_missed(saving, form=".1%")
    claimed = context.sample(cell, capital_metric("saving", name))
    if not np.isnan(claim := claimed.estimate(model).value):
        amount = f"claims to save {claim:.1%}" if claim >= 0 else f"needs {-claim:.1%} more"
        doubt = "the number of grades can decide that"
        if (cut_offs := settings.scale_of(model)) and cut_offs == settings.scale_of(baseline):
            doubt = "that takes the PDs on trust"
        finding += (
            f" By its own PDs and the method of Alonso and Carbó's paper it {amount}, but {doubt}."
        )
    yield finding
    if claims := unsupported_claims(context.run, cell):
        yield f"{claims}."


def _savings(context: Context, cell: CellKey, settings: Capital) -> Table:
    baseline = capital_baseline(context.spec)

    def saving(row: Mapping[str, Any]) -> str | None:
        if row["model"] == baseline or row["saving"] is None:
            return None
        metric = capital_metric(POOLED, row["asset_class"])
        return in_words(context.mean(cell, metric, row["model"]))

    rows = [
        row | {"from_chance": None} if model == baseline else row
        for name in settings.asset_class
        for model in context.sample(cell, capital_metric(POOLED, name)).ranking()
        for row in context.rows_of("savings", cell, asset_class=name, model=model)
    ]
    common = (
        f" The common scale has {len(COMMON_SCALE) + 1} grades, and neighbours are joined until "
        "their rates rise."
        if any(settings.scale_of(model) is None for model in context.pd_models)
        else ""
    )
    over_periods = (
        " The rates are of all the periods together, so a model whose PDs lag the cycle saves less."
        if context.spec.scheme.period_column
        else ""
    )
    return table_of(
        f"The saving to quote, against {baseline}, with its corrected 95% interval. K is per unit "
        f"of exposure, at each grade's default rate over all the test loans.{common} "
        "Noise in those rates favours the model that fills more grades, so that part is taken off."
        + over_periods,
        rows,
        Column("Class", "asset_class", class_in_words),
        Column("Model", "model"),
        Column("Scale", "scale"),
        Column("Capital", saving),
        Column("K", "k", RATE),
        Column("Taken off for chance", "from_chance", percent),
        labels=3,
    )


def _savings_of_the_paper(context: Context, cell: CellKey, settings: Capital) -> Table:
    def row(name: str, model: str) -> list[object]:
        def mean(kind: str) -> Estimate:
            return context.mean(cell, capital_metric(kind, name), model)

        def text(saving: Estimate) -> str | None:
            low, high = saving.interval
            return with_interval(saving.value, 100 * low, 100 * high, "z.1%", ends_form="z.1f")

        return [
            class_in_words(name),
            model,
            context.sample(cell, capital_metric("saving", name)).count(model),
            *(text(mean(kind)) for kind in ("saving_observed", "saving")),
            *(percent(mean(kind).value) for kind in _PARTS_OF_A_CLAIM),
        ]

    return Table(
        f"The saving against {capital_baseline(context.spec)} by the paper's method, where both "
        "have a scale. The number of grades that merging leaves a model can decide it. The "
        "observed one takes K at each grade's default rate in each replicate. The claimed one, "
        "which the paper reports, takes it at the grade's mean PD, and so also rewards PDs that "
        "are too low or too widely spread. The claim has two parts: where the model's loans fall "
        "on the baseline's scale, and what its own grades add.",
        ["Class", "Model", "Replicates", "Observed", "Claimed", *_PARTS_OF_A_CLAIM.values()],
        [
            row(name, model)
            for name in settings.asset_class
            for model in context.sample(cell, capital_metric("saving_observed", name)).ranking()
            if model in context.pd_models and model != capital_baseline(context.spec)
        ],
        labels=2,
    )


def _scales(context: Context, cell: CellKey, settings: Capital) -> Table:
    return model_table(
        f"A scale passes when each grade's mean PD is within {100 * settings.tolerance:g} points "
        "of its default rate and the rates rise. A merged scale is chosen on the same loans on "
        "which it is then judged, which flatters it. The last column says how often one chosen "
        "on half of them passes on the other half.",
        context.pd_models,
        Column("Scale", lambda model: "merged" if settings.scale_of(model) is None else "given"),
        context.column("Mean grades", cell, "scale_grades", ".1f"),
        context.column("Passes", cell, "scale_passes", "z.0%"),
        context.column("Passes on the other half", cell, "scale_holds_out", "z.0%"),
        labels=2,
    )
