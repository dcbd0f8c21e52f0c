"""The p-values of the view `segments`, where a cell's splits let them come from the loans.

Each tests the gap between one level and the other loans. This reads the units for `GapTests`:
a back-test's latest period, or a plain fit with some bootstrap refits, or the first random splits.
Walks and subsamples have none of those, and keep the p-values from their replicates.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from creditsim.statistics import Estimate
from creditsim.task import PLAIN_FIT, Interval
from creditsim_tasks.data.reading.words import folded
from creditsim_tasks.fitting.level_gaps import Gaps, GapTests, Levels
from creditsim_tasks.fitting.metrics import rate_name
from creditsim_tasks.fitting.predictions import Label, Predictions
from creditsim_tasks.pd_models.blocks.segments.levels import Segment, stored_segments
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.periods import tested_once
from creditsim_tasks.pd_models.stored.places import CellKey, cells_of
from creditsim_tasks.pd_models.stored.predictions import borrowers_of, stored_predictions

_MIN_REFITS = 3


def p_values_from_loans(
    run: PdRun, cell: CellKey, model: str, rows: Sequence[dict[str, Any]]
) -> list[float] | None:
    """Give a p-value for each of a model's rows, or `None` if only the replicates can give them."""
    inference = run.spec.inference
    cell_row = run.views.once(cells_of)[cell]
    if run.spec.scheme.group and borrowers_of(run) is None:
        return None  # An old folder, which did not store the groups.
    refits: list[Predictions] = []
    if tested := run.views.once(back_tested):
        units = [tested[model]]
    elif samples := range(inference.refits_to_read):
        units = _units(run, cell, model, [PLAIN_FIT])
        refits = [unit.each_loan_once() for unit in _units(run, cell, model, samples)]
        if not units or len(refits) < _MIN_REFITS:
            return None
    else:
        units = _units(run, cell, model, range(inference.replicates_to_read(cell_row)))
        if len(units) < 2:
            return None
    features = set(map(folded, run.table("features")["feature"].to_pylist()))
    is_fitted = "column" not in (run.spec.models[model] or {})
    overlap = inference.overlap(cell_row, Interval.FIT) if is_fitted else 0.0
    p_values = {}
    for segment, levels in run.views.once(_levels):
        tests = GapTests(units, levels, overlap, folded(segment.name) in features, refits)
        test = _by_metric(tests, run.spec.all_thresholds)
        for position, row in enumerate(rows):
            if row["segment"] == segment.name:
                p_values[position] = test(row["metric"], segment.levels.index(row["level"])).p_value
    return [p_values[position] for position in range(len(rows))]


def only_period(run: PdRun) -> Label:
    """Give the latest period of a back-test, whose segments are of that one alone."""
    return run.spec.scheme.periods(run)[-1] if run.spec.is_back_test else None


def back_tested(run: PdRun) -> dict[str, Predictions]:
    """Give each model's loans in that period. A back-test has one cell, and other runs get none."""
    by_model = run.views.once(tested_once) if run.spec.is_back_test else {}
    period = only_period(run)
    return {model: units[period] for (_, model), units in by_model.items() if period in units}


def _units(run: PdRun, cell: CellKey, model: str, replicates: Sequence[int]) -> list[Predictions]:
    stored = stored_predictions(
        run,
        lambda place: (place.cell, place.model) == (cell, model) and place.replicate in replicates,
    )
    return [unit for _, unit in sorted(stored, key=lambda pair: pair[0].replicate)]


def _levels(run: PdRun) -> list[tuple[Segment, Levels]]:
    if (borrowers := borrowers_of(run)) is not None:
        borrowers = borrowers.astype(int)
    return [
        (segment, Levels(segment.level_of, borrowers, len(segment.levels)))
        for segment in run.views.once(stored_segments)
    ]


def _by_metric(tests: GapTests, thresholds: Sequence[float]) -> Callable[[str, int], Estimate]:
    """Give a function from a metric's name and a level to its test."""
    gaps_by_metric: dict[str, Callable[[], Gaps]] = {"calibration_gap": cache(tests.calibration)}
    for threshold in thresholds:
        for kind, among in (("tpr", tests.defaults), ("fpr", ~tests.defaults), ("flagged", True)):
            refusals = partial(tests.refusals, threshold, among)
            gaps_by_metric[rate_name(kind, threshold)] = cache(refusals)
    return lambda name, level: (
        tests.auc(level) if name == "auc" else gaps_by_metric[name]().at(level)
    )
