"""The report's tables of supervisory tests."""

from collections.abc import Iterator

import numpy as np

from creditsim.report import Block, Table
from creditsim.statistics import SIGNIFICANCE
from creditsim.wording import p_value, percent
from creditsim_tasks.arrays import Floats
from creditsim_tasks.pd_models.blocks.capital.validation import CALIBRATION_TESTS
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import CellKey

_GROUP_TESTS = ("jeffreys", "binomial")


def of_the_whole(context: Context, cell: CellKey) -> Table:
    """Give the table of the tests that take all the test loans together."""
    limit = (
        "These take defaults as independent, so PDs that are right through the cycle fail them in "
        "good years and bad."
        if context.spec.scheme.period_column
        else "Random partitions give the test loans the default rate that a model was fitted to, "
        "so passing the z-test there says little."
    )
    return Table(
        f"Supervisory tests of calibration: {_what_is_shown(context, cell)}. A small p says that "
        f"the PDs are miscalibrated, or for the z-test that they are too low. {limit} A large "
        "book fails them by errors too small to matter, and a small one seldom fails at all, so "
        "the verdict on calibration does not rest on them.",
        ["Model", *CALIBRATION_TESTS.values()],
        [
            [model, *(_outcome(context, cell, model, test) for test in CALIBRATION_TESTS)]
            for model in context.pd_models
        ],
    )


def by_group(context: Context, cell: CellKey, baseline: str) -> Iterator[Block]:
    """Give the table of the tests of each group of PDs, and a sentence on DeLong's test."""

    def row(model: str) -> list[object]:
        too_low = (context.values_of("calibration", f"{t}_p", cell, model) for t in _GROUP_TESTS)
        rises = context.values_of("calibration", "heterogeneity_p", cell, model)
        flat = percent(float(np.mean(rises >= SIGNIFICANCE)), 0) if len(rises) else None
        concentration = context.values_of("validation", "ecb_herfindahl", cell, model)
        index = float(np.mean(concentration)) if len(concentration) else None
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


def _counted(context: Context, cell: CellKey) -> str | None:
    """Name what a cell has one p-value for each of, or give `None` if it has only one in all."""
    if context.spec.scheme.period_column:
        return "periods"
    return None if context.has_plain_fit(cell) else "replicates"


def _what_is_shown(context: Context, cell: CellKey) -> str:
    fits = _counted(context, cell)
    return f"the share of {fits} with p below 5%" if fits else "the p-value of the plain fit"


def _outcome(context: Context, cell: CellKey, model: str, test: str) -> str | None:
    p_values = context.values_of("validation", f"{test}_p", cell, model)
    if len(p_values) and not _counted(context, cell):
        return p_value(float(p_values[0]))
    return _share_rejected(p_values)


def _share_rejected(p_values: Floats) -> str | None:
    return percent(float(np.mean(p_values < SIGNIFICANCE)), 0) if len(p_values) else None
