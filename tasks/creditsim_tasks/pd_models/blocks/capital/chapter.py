"""Rating scales and regulatory capital, as tables and sentences."""

from collections.abc import Iterator

import numpy as np

from creditsim.report import Block, Chapter, Table, what_could_be_missed
from creditsim.statistics import SIGNIFICANCE
from creditsim.wording import interval, p_value, percent
from creditsim_tasks.pd_models.blocks.capital.cautions import (
    CALIBRATION_TESTS,
    failed_calibration,
    overclaims,
)
from creditsim_tasks.pd_models.blocks.capital.figures import CapitalFigures
from creditsim_tasks.pd_models.blocks.capital.metrics import POOLED, capital_metric
from creditsim_tasks.pd_models.blocks.capital.savings import COMMON_SCALE
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey, describe, fullest

_TESTS_BY_GROUP = {"jeffreys": "Jeffreys", "binomial": "Binomial", "heterogeneity": "Heterogeneity"}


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
        *figures.savings(),
        _savings(context, cell, settings),
        _savings_of_the_paper(context, cell, settings),
        _scales(context, cell, settings),
        figures.risk_weights(),
        figures.pd_groups(),
        *figures.scales(),
        figures.cumulative(),
        _tests(context, cell, baseline),
    ]
    findings = list(_findings(context, cell, settings))
    if failed := failed_calibration(context.run, cell):
        findings.append(f"The {failed}")
    return Chapter("Capital", blocks, findings)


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
    spread = interval(*saving.interval, ".1%")
    scale = "the common scale" if settings.scale_of(model) is None else "the scale given"
    finding = (
        f"Against {baseline}, {model} saves {percent(saving.value)} of capital as "
        f"{name.replace('_', ' ')}, at observed default rates on {scale}"
        f"{f' (95% interval {spread})' if spread else ''}."
    )
    if saving.p_value >= SIGNIFICANCE:
        finding += " The saving is not significant." + what_could_be_missed(saving, form=".1%")
    claimed = context.sample(cell, capital_metric("saving", name))
    if claim := percent(claimed.estimate(model).value):
        finding += f" By its own PDs and the paper's method it claims {claim}."
    yield finding
    observed = context.sample(cell, capital_metric("saving_observed", name))
    if doubted := [one for one in rivals if overclaims(claimed, observed, one)]:
        yield f"The outcomes do not support the saving claimed by {', '.join(doubted)}."


def _savings(context: Context, cell: CellKey, settings: Capital) -> Table:
    baseline = capital_baseline(context.spec)
    rows = [
        [
            name,
            row["model"],
            row["scale"],
            None if row["model"] == baseline else percent(row["saving"]),
            None if row["model"] == baseline else interval(row["low"], row["high"], ".1%"),
            percent(row["k"], 2),
            None if row["model"] == baseline else percent(row["from_chance"]),
        ]
        for name in settings.asset_class
        for model in context.sample(cell, capital_metric(POOLED, name)).ranking()
        for row in context.rows_of("savings", cell, asset_class=name, model=model)
    ]
    over_periods = (
        " The rates are of all the periods together, so a model whose PDs lag the cycle saves less."
        if context.spec.scheme.period_column
        else ""
    )
    return Table(
        f"The saving to quote, against {baseline}, with its corrected 95% interval. K is per unit "
        "of exposure, at each grade's default rate over all the test loans. The common scale has "
        f"{len(COMMON_SCALE) + 1} grades, and neighbours are joined until their rates rise. "
        "Noise in those rates favours the model that fills more grades, so that part is taken off."
        + over_periods,
        ["Class", "Model", "Scale", "Saving", "Interval", "K", "Taken off for chance"],
        rows,
        labels=3,
    )


def _savings_of_the_paper(context: Context, cell: CellKey, settings: Capital) -> Table:
    def row(name: str, model: str) -> list[object]:
        def mean(kind: str, decimals: int = 1) -> str | None:
            return percent(context.mean(cell, capital_metric(kind, name), model).value, decimals)

        def spread(kind: str) -> str | None:
            return interval(*context.mean(cell, capital_metric(kind, name), model).interval, ".1%")

        if model == capital_baseline(context.spec):
            return [name, model, *[None] * 7, mean("k", 2)]
        return [
            name,
            model,
            context.sample(cell, capital_metric("saving", name)).count(model),
            mean("saving_observed"),
            spread("saving_observed"),
            mean("saving"),
            spread("saving"),
            mean("saving_from_distribution"),
            mean("saving_from_grades"),
            mean("k", 2),
        ]

    return Table(
        f"The saving against {capital_baseline(context.spec)} by the paper's method, where both "
        "have a scale. The number of grades that merging leaves a model can decide it. The "
        "observed one takes K at each grade's default rate in each replicate. The claimed one, "
        "which the paper reports, takes it at the grade's mean PD, and so also rewards PDs that "
        "are too low or too widely spread. The claim has two parts: where the model's loans fall "
        "on the baseline's scale, and what its own grades add. K is at mean PDs.",
        [
            "Class",
            "Model",
            "Replicates",
            "Observed",
            "Interval",
            "Claimed",
            "Interval",
            "From where loans fall",
            "From the grades",
            "K",
        ],
        [
            row(name, model)
            for name in settings.asset_class
            for model in context.sample(cell, capital_metric("saving_observed", name)).ranking()
            if model in context.pd_models
        ],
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
        "of its default rate and the rates rise. A merged scale is chosen on the same loans on "
        "which it is then judged, which flatters it. The last column says how often one chosen "
        "on half of them passes on the other half.",
        ["Model", "Scale", "Mean grades", "Passes", "Passes on the other half"],
        [row(model) for model in context.pd_models],
        labels=2,
    )


def _tests(context: Context, cell: CellKey, baseline: str) -> Table:
    has_periods = bool(context.spec.scheme.period_column)
    has_one_fit = context.has_plain_fit(cell) and not has_periods

    def row(model: str) -> list[object]:
        views = {
            view: context.rows_of(view, cell, model=model) for view in ("calibration", "validation")
        }

        def values(view: str, column: str) -> list[float]:
            return [one[column] for one in views[view] if one[column] is not None]

        def rejections(view: str, test: str) -> str | None:
            found = values(view, f"{test}_p")
            if view == "validation" and has_one_fit:
                return p_value(found[0]) if found else None
            return percent(float(np.mean(np.less(found, SIGNIFICANCE))), 0) if found else None

        concentration = values("validation", "ecb_herfindahl")
        return [
            model,
            *(rejections("calibration", test) for test in _TESTS_BY_GROUP),
            *(rejections("validation", test) for test in CALIBRATION_TESTS),
            None if model == baseline else rejections("validation", "delong"),
            float(np.mean(concentration)) if concentration else None,
        ]

    of_the_whole = (
        "the p-value of the plain fit"
        if has_one_fit
        else f"the share of {'periods' if has_periods else 'replicates'} with p below 5%"
    )
    of_the_z_test = (
        "These take defaults as independent, so PDs that are right through the cycle fail them in "
        "good years and bad."
        if has_periods
        else "Random partitions give the test loans the default rate that a model was fitted to, "
        "so passing the z-test there says little."
    )
    return Table(
        "Supervisory tests. The first three columns give the share of groups with p below 5%, "
        f"and the next four {of_the_whole}. The groups are the deciles of PD, or the grades of a "
        "given scale, pooled where they hold few defaults. The grades of a merged scale are not "
        "used, because they were chosen to fit the outcomes. A small p says that PDs are too low "
        "(Jeffreys, binomial, z), that they are miscalibrated (Hosmer–Lemeshow, Spiegelhalter), "
        "that a group is riskier than the one before (heterogeneity), or that the AUC differs "
        f"from {baseline}'s (DeLong). {of_the_z_test} The Herfindahl index is "
        "the ECB's, of the final grades.",
        [
            "Model",
            *_TESTS_BY_GROUP.values(),
            *CALIBRATION_TESTS.values(),
            "DeLong",
            "Herfindahl",
        ],
        [row(model) for model in context.pd_models],
    )
