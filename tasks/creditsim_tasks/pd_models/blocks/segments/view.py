"""The view `segments`: how each model does in every level of the named columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.statistics import holm
from creditsim.task import Interval
from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.metrics import LoanMetric, Outcome
from creditsim_tasks.fitting.schemes import Turn
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, cells_of, view_table
from creditsim_tasks.pd_models.stored.predictions import Predictions
from creditsim_tasks.pd_models.stored.rate_effects import Shiftable, measured

Row = dict[str, Any]
Measured = dict[str, Floats]
"""By metric: a row for the levels, and one for all the loans outside each."""

SEGMENT = "segment:"
"""Before a segment's name, in `Loans.labels` and the stored table."""
MIN_OUTCOMES = 20
"""A level with fewer defaults, or fewer good loans, gets no interval and no test."""
OK = "ok"
TOO_SMALL = "too small"

_KINDS = {
    "auc": LoanMetric(),
    "default_rate": LoanMetric(),
    "mean_pd": LoanMetric(interval=Interval.FIT),
    "calibration_gap": LoanMetric(),
    "brier": LoanMetric(),
    "tpr": LoanMetric(interval=Interval.FLAGGED_ROWS, share_of=Outcome.DEFAULT),
    "fpr": LoanMetric(interval=Interval.FLAGGED_ROWS, share_of=Outcome.GOOD),
    "flagged": LoanMetric(interval=Interval.FLAGGED_ROWS, share_of=Outcome.GOOD),
}
_TESTED = ("auc", "calibration_gap", "tpr", "fpr")
_COLUMNS = {
    **dict.fromkeys(("segment", "level", "metric"), str),
    **dict.fromkeys(("loans", "defaults"), int),
    **dict.fromkeys(("mean", "low", "high", "against_rest", "p_value", "p_holm"), float),
    "status": str,
}


class _Segment(NamedTuple):
    name: str
    levels: list[str]
    level_of: Indices
    """For each of the book's loans."""


def segments_view(run: PdRun) -> pa.Table:
    stored = run.sql("from _segments")
    rows_by_cell = defaultdict(list)
    for number, key in enumerate(stored.column_names, start=1):
        labels = stored[key].cast(pa.string()).combine_chunks().dictionary_encode()
        level_of = labels.indices.to_numpy().astype(np.intp)
        segment = _Segment(key.removeprefix(SEGMENT), labels.dictionary.to_pylist(), level_of)
        for row in _rows(run, segment, number):
            rows_by_cell[CellKey.of(row)].append(row)
    for rows in rows_by_cell.values():
        adjusted = holm(np.array([row.get("p_value", np.nan) for row in rows]))
        for row, p_holm in zip(rows, adjusted, strict=True):
            row["p_holm"] = p_holm
    every_row = (row for rows in rows_by_cell.values() for row in rows)
    return view_table(every_row, by_replicate=False, **_COLUMNS)


class _Cell:
    """One segment's values in one cell."""

    def __init__(self) -> None:
        self.values: dict[str, dict[Turn, Measured]] = defaultdict(dict)
        self.rate_effects: dict[str, dict[Turn, Measured]] = defaultdict(dict)

    def values_at(self, metric: str, at: tuple[int, int]) -> dict[str, dict[Turn, float]]:
        """By model and fit. `at` has the side (inside or outside) and the level."""
        return {
            model: {turn: float(one[metric][at]) for turn, one in by_turn.items()}
            for model, by_turn in self.values.items()
            if metric in next(iter(by_turn.values()))
        }

    def shifts_at(self, metric: str, at: tuple[int, int]) -> dict[str, float]:
        shifts = {}
        for model, by_turn in self.rate_effects.items():
            in_order = (by_turn[turn] for turn in sorted(by_turn))
            effects = np.array([one[metric][at] for one in in_order if metric in one])
            known = effects[~np.isnan(effects)]
            shifts[model] = float(known.mean()) if len(known) else 0.0
        return shifts


def _rows(run: PdRun, segment: _Segment, number: int) -> Iterator[Row]:
    found: dict[CellKey, _Cell] = defaultdict(_Cell)
    measure = partial(_measure, segment, run.spec.all_thresholds)
    for place, (values, effects) in measured(run, f"segment_{number}", measure, with_scores=True):
        found[place.cell].values[place.model][place.turn] = _as_arrays(values)
        if effects:
            found[place.cell].rate_effects[place.model][place.turn] = _as_arrays(effects)
    judged = run.spec.scheme.judged_loans(run)
    level_of = segment.level_of[judged["loan"].to_numpy()]
    defaults = np.bincount(level_of, judged["defaulted"].to_numpy(), len(segment.levels))
    counts = np.array([defaults, np.bincount(level_of, minlength=len(defaults)) - defaults])
    for cell, own in found.items():
        for at, level in enumerate(segment.levels):
            inside = counts[:, at]
            named = {"segment": segment.name, "level": level, **cell._asdict()}
            named |= {"loans": int(inside.sum()), "defaults": int(inside[0])}
            for row in _level_rows(run, cell, own, at, inside, counts.sum(axis=1) - inside):
                yield named | row


def _level_rows(
    run: PdRun, key: CellKey, found: _Cell, level: int, inside: Floats, outside: Floats
) -> Iterator[Row]:
    """`inside` and `outside` count the defaults and the good loans."""
    scheme = run.spec.scheme
    cell = run.views.once(cells_of)[key]
    is_large = inside.min() >= MIN_OUTCOMES
    status = {"status": OK if is_large else TOO_SMALL}
    units = (one for by_turn in found.values.values() for one in by_turn.values())
    for metric in dict.fromkeys(name for unit in units for name in unit):
        family = metric if metric in _KINDS else metric.partition("_")[0]
        own, rest = (
            scheme.sample(
                cell,
                _KINDS[family],
                found.values_at(metric, (side, level)),
                found.shifts_at(metric, (side, level)),
                tuple(outcomes),
            )
            for side, outcomes in enumerate((inside, outside))
        )
        for model in own.values:
            estimate = own.estimate(model)
            row = {"model": model, "metric": metric, "mean": estimate.value, **status}
            if is_large:
                row["low"], row["high"] = estimate.interval
            if is_large and outside.min() >= MIN_OUTCOMES and family in _TESTED:
                gap = scheme.gap_between(own, rest, model)
                row |= {"against_rest": gap.value, "p_value": gap.p_value}
            yield row
            baseline = run.spec.baseline_model
            if metric == "auc" and model != baseline and baseline in own.values:
                gain = own.difference(model, baseline)
                ends = dict(zip(("low", "high"), gain.interval, strict=True)) if is_large else {}
                yield {"model": model, "metric": "auc_gain", "mean": gain.value, **ends, **status}


def _measure(
    segment: _Segment, thresholds: Sequence[float], given: Shiftable
) -> tuple[Measured, Measured]:
    """The values, and what one standard error in the book's default rate does to them."""
    unit, odds, own_odds = given
    now = _additive(unit, segment, thresholds)
    effects = {}
    if odds != 1:
        after = _additive(unit.with_more_defaults(odds, own_odds), segment, thresholds)
        effects = {name: after[name] - now[name] for name in now}
    return now | {"auc": _aucs(unit, segment)}, effects


def _as_arrays(part: dict[str, Any]) -> Measured:
    return {metric: np.array(values) for metric, values in part.items()}


def _aucs(unit: Predictions, segment: _Segment) -> Floats:
    level_of = segment.level_of[unit.loans]
    aucs = np.empty((2, len(segment.levels)))
    for level in range(len(segment.levels)):
        for side, rows in enumerate((level_of == level, level_of != level)):
            part = unit.take(rows)
            aucs[side, level] = metrics.auc(part.defaults, part.pd, part.weights)
    return aucs


def _additive(unit: Predictions, segment: _Segment, thresholds: Sequence[float]) -> Measured:
    level_of = segment.level_of[unit.loans]
    weights = np.ones(len(level_of)) if unit.weights is None else unit.weights

    def mean(values: Any, among: Any = True) -> Floats:
        sums = []
        for terms in (weights * among * values, weights * among):
            inside = np.bincount(level_of, terms, len(segment.levels))
            sums.append(np.array([inside, inside.sum() - inside]))
        return np.asarray(sums[0] / np.where(sums[1] > 0, sums[1], np.nan))

    bad = unit.defaults
    found = {"default_rate": mean(bad)}
    if unit.is_score:
        return found
    pd = unit.pd.astype(np.float64)
    found |= {
        "mean_pd": mean(pd),
        "calibration_gap": mean(pd - bad),
        "brier": mean((pd - bad) ** 2),
    }
    for threshold in thresholds:
        flagged = metrics.is_above(unit.pd, threshold)
        for name, among in (("tpr", bad), ("fpr", ~bad), ("flagged", True)):
            found[metrics.rate_name(name, threshold)] = mean(flagged, among)
    return found
