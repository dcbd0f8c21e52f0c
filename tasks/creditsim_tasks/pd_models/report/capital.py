"""Rating scales and regulatory capital, as tables and sentences."""

from collections.abc import Iterator

import numpy as np

from creditsim.report.content import Block, Chapter, Table
from creditsim.statistics.inference import SIGNIFICANCE
from creditsim.wording import interval, percent
from creditsim_tasks.pd_models.capital.spec import Capital
from creditsim_tasks.pd_models.predictions import CellKey
from creditsim_tasks.pd_models.report.capital_figures import CapitalFigures
from creditsim_tasks.pd_models.report.context import Context, describe, fullest


def chapter(context: Context) -> Chapter:
    settings = context.spec.capital
    cells = [c for c in context.scored if settings and c.study in (settings.studies or [c.study])]
    if settings is None or not cells:
        return Chapter("Capital", [])
    cell, baseline = fullest(cells), context.spec.capital_baseline
    figures = CapitalFigures(context, cell, settings)
    weights = f"by {settings.exposure}" if settings.exposure else "equally"
    blocks: list[Block] = [
        f"From the study {describe(cell)}. LGD: {settings.lgd}; loans weighted {weights}; "
        f"{'with' if settings.floors else 'without'} Basel III's floors. These are point-in-time "
        "PDs, and this is a study and not a regulatory return.",
        _savings(context, cell, settings),
        _scales(context, cell, settings),
        figures.risk_weights(),
        figures.pd_groups(),
        *figures.scales(),
        figures.cumulative(),
        _tests(context, cell, baseline),
    ]
    return Chapter("Capital", blocks, list(_findings(context, cell, settings)))


def _findings(context: Context, cell: CellKey, settings: Capital) -> Iterator[str]:
    baseline, name = context.spec.capital_baseline, settings.asset_class[0]
    # The model with the best AUC, not the best saving: picking on the saving would flatter it.
    rivals = [model for model in context.sample(cell, "auc").ranking() if model != baseline]
    if not rivals:
        return
    model, metric = rivals[0], f"capital_saving_{name}"
    if not (count := context.sample(cell, metric).count(model)):
        yield (
            f"No capital saving is claimed for {model}: it and {baseline} never both have a "
            "rating scale."
        )
        return
    saving = context.mean(cell, metric, model)
    spread = interval(*saving.interval, ".1%")
    observed = percent(context.mean(cell, f"capital_saving_observed_{name}", model).value)
    yield (
        f"Against {baseline}, {model} saves {percent(saving.value)} of capital as "
        f"{name.replace('_', ' ')} ({f'95% interval {spread}; ' if spread else ''}{count:,} of "
        f"{context.replicates(cell):,} replicates). At the observed default rates it saves "
        f"{observed or 'an undefined share'}."
    )
    passing = [context.mean(cell, "scale_passes", one).value for one in (model, baseline)]
    if min(passing) < 1:
        yield (
            f"Their rating scales pass in only {percent(passing[0], 0)} and "
            f"{percent(passing[1], 0)} of the replicates."
        )


def _savings(context: Context, cell: CellKey, settings: Capital) -> Table:
    def row(name: str, model: str) -> list[object]:
        def mean(kind: str, decimals: int = 1) -> str | None:
            return percent(context.mean(cell, f"capital_{kind}_{name}", model).value, decimals)

        metric = f"capital_saving_{name}"
        if model == context.spec.capital_baseline:
            return [name, model, mean("k", 2), *[None] * 6]
        spread = interval(*context.mean(cell, metric, model).interval, ".1%")
        parts = map(mean, ("saving_from_distribution", "saving_from_grades", "saving_observed"))
        return [
            name,
            model,
            mean("k", 2),
            context.sample(cell, metric).count(model),
            mean("saving"),
            spread,
            *parts,
        ]

    return Table(
        f"Capital per unit of exposure, and the saving against {context.spec.capital_baseline}, "
        "over the replicates in which both have a scale. The saving has two parts: where the "
        "model's loans fall on the baseline's scale, and what its own grades add. A model that "
        "merely understates PD also saves; the last column, at each grade's observed default "
        "rate, does not reward that.",
        [
            "Class",
            "Model",
            "K",
            "Replicates",
            "Saving",
            "Corrected 95% interval",
            "From where loans fall",
            "From the grades",
            "At observed rates",
        ],
        [row(name, model) for name in settings.asset_class for model in context.models],
        labels=2,
    )


def _scales(context: Context, cell: CellKey, settings: Capital) -> Table:
    def row(model: str) -> list[object]:
        grades, passes, holds = (
            context.mean(cell, f"scale_{name}", model).value
            for name in ("grades", "passes", "holds_out")
        )
        kind = "merged" if settings.scale_of(model) is None else "given"
        return [
            model,
            kind,
            None if np.isnan(grades) else f"{grades:.1f}",
            percent(passes, 0),
            percent(holds, 0),
        ]

    return Table(
        f"A scale passes when each grade's mean PD is within {100 * settings.tolerance:g} points "
        "of its default rate and the rates rise. A merged scale is chosen on the loans that "
        "judge it, which flatters it; the last column says how often one chosen on half of them "
        "passes on the other half.",
        ["Model", "Scale", "Mean grades", "Passes", "Passes on the other half"],
        [row(model) for model in context.models],
        labels=2,
    )


def _tests(context: Context, cell: CellKey, baseline: str) -> Table:
    def row(model: str) -> list[object]:
        views = {
            view: context.rows_of(view, cell, model=model) for view in ("grades", "validation")
        }

        def values(view: str, column: str) -> list[float]:
            return [one[column] for one in views[view] if one[column] is not None]

        def below(view: str, column: str) -> str | None:
            found = values(view, column)
            return percent(float(np.mean(np.less(found, SIGNIFICANCE))), 0) if found else None

        concentration = values("validation", "herfindahl")
        return [
            model,
            *(below("grades", f"{test}_p") for test in ("jeffreys", "binomial", "heterogeneity")),
            *(below("validation", f"{test}_p") for test in ("hosmer_lemeshow", "spiegelhalter")),
            None if model == baseline else below("validation", "delong_p"),
            float(np.mean(concentration)) if concentration else None,
        ]

    return Table(
        "How often each test has p below 5%: of all grades for the first three, of all "
        "replicates for the next. A low share is good for Jeffreys and binomial (PD too low) and "
        "for Hosmer–Lemeshow and Spiegelhalter (miscalibrated); a high one for heterogeneity "
        f"(riskier than the grade before). DeLong's tests the AUC against {baseline}'s.",
        [
            "Model",
            "Jeffreys",
            "Binomial",
            "Heterogeneity",
            "Hosmer–Lemeshow",
            "Spiegelhalter",
            "DeLong",
            "Mean Herfindahl",
        ],
        [row(model) for model in context.models],
    )
