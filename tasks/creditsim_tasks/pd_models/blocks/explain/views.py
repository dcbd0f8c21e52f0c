"""The views of an `explain` block, from what its refits stored.

A feature's importance is the AUC that is lost when its values are shuffled. Its effect is the mean
PD of some loans if they all had one value of it. The *leaders* are the most important features.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
import pyarrow as pa

from creditsim.statistics import Estimate, mean_of
from creditsim.tables import typed_table
from creditsim.task import Interval, View
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.pd_models.blocks.explain.measuring import EXPLAINS
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.details import stored_details
from creditsim_tasks.pd_models.stored.names import names_of
from creditsim_tasks.pd_models.stored.places import (
    REPLICATE_COLUMNS,
    CellKey,
    cells_of,
    pd_odds,
    view_table,
)

LEADERS = 5
_ENDS = {"replicates": int, "mean": float, "low": float, "high": float}


def _importance(run: PdRun) -> pa.Table:
    names = run.views.once(names_of).features
    rows = (
        {**place.columns(), "feature": names[position], "value": value}
        for place, details in stored_details(run, EXPLAINS)
        for position, value in zip(details["places"], details["importance"], strict=True)
    )
    return typed_table(rows, REPLICATE_COLUMNS | {"feature": str, "value": float})


def _by_model(run: PdRun) -> dict[tuple[CellKey, str], dict[int, Floats]]:
    """Give each replicate's importance of each feature, with NaN for one that the model lacked."""
    importances: dict[tuple[CellKey, str], dict[int, Floats]] = defaultdict(dict)
    for place, details in stored_details(run, EXPLAINS):
        values = np.full(len(run.views.once(names_of).features), np.nan)
        values[details["places"]] = details["importance"]
        importances[place.cell, place.model][place.replicate] = values
    return importances


def _summary(run: PdRun) -> pa.Table:
    def rows() -> Iterator[Row]:
        for (cell, model), by_replicate in run.views.once(_by_model).items():
            cell_row = run.views.once(cells_of)[cell]
            by_feature = np.array(list(by_replicate.values())).T
            for name, values in zip(run.views.once(names_of).features, by_feature, strict=True):
                if not np.isnan(values).all():
                    # What a feature is worth depends on the fit as much as on the test loans.
                    mean = run.spec.inference.mean(cell_row, Interval.EXTREME_ROWS, values)
                    ends = _ends(mean, values)
                    yield {**cell._asdict(), "model": model, "feature": name, **ends}

    return view_table(rows(), feature=str, **_ENDS)


def _ends(estimate: Estimate, values: Floats) -> Row:
    low, high = estimate.interval
    count = int(np.count_nonzero(~np.isnan(values)))
    return {"replicates": count, "mean": estimate.value, "low": low, "high": high}


def _agreement(run: PdRun) -> pa.Table:
    def rows() -> Iterator[Row]:
        importances = run.views.once(_by_model)
        for (cell, model), (_, other) in combinations_with_replacement(importances, 2):
            by_replicate = importances[cell, model]
            numbers = sorted(by_replicate.keys() & importances[cell, other].keys())
            # A model meets itself in the next partition, and another model in the same one.
            against = numbers[1:] if model == other else numbers
            pairs = zip(numbers, against, strict=False)
            agreed = [
                _agree(by_replicate[first], importances[cell, other][second])
                for first, second in pairs
            ]
            if agreed:
                correlation, shared = (
                    mean_of(np.array(values)).value for values in zip(*agreed, strict=True)
                )
                means = {"rank_correlation": correlation, "shared_leaders": shared}
                yield {**cell._asdict(), "model": model, "other": other, **means}

    return view_table(rows(), other=str, rank_correlation=float, shared_leaders=float)


def _agree(first: Floats, second: Floats) -> tuple[float, float]:
    """Give Spearman's correlation and the share of common leaders, over the features in both."""
    from scipy.stats import rankdata

    both = ~np.isnan(first + second)
    ranks = [rankdata(values[both]) for values in (first, second)]
    if both.sum() < 2 or not all(np.ptp(rank) for rank in ranks):
        return math.nan, math.nan
    count = min(LEADERS, both.sum() // 2)
    leaders = [set(np.argsort(-rank, kind="stable")[:count]) for rank in ranks]
    correlation = float(np.asarray(np.corrcoef(ranks))[0, 1])
    return correlation, len(leaders[0] & leaders[1]) / count


def _effects(run: PdRun) -> pa.Table:
    names = run.views.once(names_of)
    points = defaultdict(list)
    for place, details in stored_details(run, EXPLAINS):
        for curve in details["curves"]:
            for value, *pd_and_error in zip(
                curve["values"], curve["pd"], curve["error"], strict=True
            ):
                points[place.cell, place.model, curve["place"], value].append(pd_and_error)
    rows = []
    for (cell, model, position, value), by_refit in points.items():
        pds, errors = np.array(by_refit).T
        odds = pd_odds(run, cell, model)
        from_default_rate = math.log(odds) * pds.mean() * (1 - pds.mean())
        cell_row = run.views.once(cells_of)[cell]
        pd = run.spec.inference.mean(cell_row, Interval.FIT, pds, errors.mean(), from_default_rate)
        ends = _ends(pd, pds)
        ends["low"], ends["high"] = np.clip([ends["low"], ends["high"]], 0, 1)
        point = {
            "value": None if names.is_text(position) else value,
            "label": names.value(position, value),
        }
        rows.append(
            {**cell._asdict(), "model": model, "feature": names.features[position], **point, **ends}
        )
    return view_table(rows, feature=str, value=float, label=str, **_ENDS)


def _overfitting(run: PdRun) -> pa.Table:
    rows = ({**details, **place.columns()} for place, details in stored_details(run, EXPLAINS))
    return typed_table(rows, REPLICATE_COLUMNS | {"train_auc": float, "test_auc": float})


VIEWS: dict[str, View] = {
    "importance": _importance,
    "importance_summary": _summary,
    "importance_agreement": _agreement,
    "effects": _effects,
    "overfitting": _overfitting,
}
