"""The report's tables of supervisory tests."""

from collections.abc import Iterator

import numpy as np

from creditsim.report import Block, Table
from creditsim.statistics import SIGNIFICANCE
from creditsim.wording import p_value, percent
from creditsim_tasks.pd_models.blocks.capital.validation import CALIBRATION_TESTS
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey

_OF_A_GROUP = ("jeffreys", "binomial")


def of_the_whole(context: Context, cell: CellKey) -> Table:
    limit = (
        "These take defaults as independent, so PDs that are right through the cycle fail them in "
        "good years and bad."
        if context.spec.scheme.period_column
        else "Random partitions give the test loans the default rate that a model was fitted to, "
        "so passing the z-test there says little."
    )
    return Table(
        f"Supervisory tests of calibration: {_what_is_shown(context, cell)}. A small p says that "
        f"the PDs are miscalibrated, or for the z-test that they are too low. {limit}",
        ["Model", *CALIBRATION_TESTS.values()],
        [
            [model, *(_outcome(context, cell, model, test) for test in CALIBRATION_TESTS)]
            for model in context.pd_models
        ],
    )


def by_group(context: Context, cell: CellKey, baseline: str) -> Iterator[Block]:
    def row(model: str) -> list[object]:
        too_low = (_known(context, "calibration", cell, model, f"{test}_p") for test in _OF_A_GROUP)
        rises = _known(context, "calibration", cell, model, "heterogeneity_p")
        flat = percent(float(np.mean(np.greater_equal(rises, SIGNIFICANCE))), 0) if rises else None
        concentration = _known(context, "validation", cell, model, "ecb_herfindahl")
        index = float(np.mean(concentration)) if concentration else None
        return [model, *map(_share_rejected, too_low), flat, index]

    yield Table(
        "The share of groups whose PDs are too low (Jeffreys, binomial), or that are not shown to "
        "be riskier than the one before (the test of heterogeneity), at the 5% level; and the "
        "ECB's Herfindahl index of the final grades. Lower is better. The groups are the deciles "
        "of PD, or the grades of a given scale, pooled where they hold few defaults. The grades of "
        "a merged scale are not used, because they were chosen to fit the outcomes.",
        ["Model", "Jeffreys", "Binomial", "Not riskier", "Herfindahl"],
        [row(model) for model in context.pd_models],
    )
    outcomes = {m: _outcome(context, cell, m, "delong") for m in context.pd_models if m != baseline}
    if shown := [f"{model} {outcome}" for model, outcome in outcomes.items() if outcome]:
        yield (
            f"DeLong's test of whether the AUC differs from {baseline}'s, as "
            f"{_what_is_shown(context, cell)}: {', '.join(shown)}."
        )


def _has_one_fit(context: Context, cell: CellKey) -> bool:
    return context.has_plain_fit(cell) and not context.spec.scheme.period_column


def _what_is_shown(context: Context, cell: CellKey) -> str:
    if _has_one_fit(context, cell):
        return "the p-value of the plain fit"
    fits = "periods" if context.spec.scheme.period_column else "replicates"
    return f"the share of {fits} with p below 5%"


def _outcome(context: Context, cell: CellKey, model: str, test: str) -> str | None:
    found = _known(context, "validation", cell, model, f"{test}_p")
    return p_value(found[0]) if found and _has_one_fit(context, cell) else _share_rejected(found)


def _known(context: Context, view: str, cell: CellKey, model: str, column: str) -> list[float]:
    values = (row[column] for row in context.rows_of(view, cell, model=model))
    return [value for value in values if value is not None]


def _share_rejected(p_values: list[float]) -> str | None:
    return percent(float(np.mean(np.less(p_values, SIGNIFICANCE))), 0) if p_values else None
