"""The view `segments`: how each model does in every level of the named columns.

A segment is a column, and a level is one of its values or bands. Each unit is measured inside every
level and outside it. The gap between the two is tested, with Holm's adjustment over a cell.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.statistics import holm
from creditsim.task import PERIOD, Interval, Measure
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.inference import FitId
from creditsim_tasks.fitting.inference.from_borrowers import BorrowerErrors, Key
from creditsim_tasks.fitting.level_gaps import Levels
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.fitting.metrics import LoanMetric, Outcome
from creditsim_tasks.fitting.predictions import Predictions, ScoredUnit
from creditsim_tasks.pd_models.blocks.segments.levels import SEGMENT, Segment, stored_segments
from creditsim_tasks.pd_models.blocks.segments.p_values import (
    back_tested,
    only_period,
    p_values_from_loans,
)
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import (
    CellKey,
    MeasuredPlaces,
    cells_of,
    series_of,
    view_table,
)
from creditsim_tasks.pd_models.stored.predictions import borrowers_of

MIN_OUTCOMES = 20
"""A level with fewer defaults, or fewer good loans, gets no interval and no test. The share of
its loans or good loans that are refused needs only the good loans."""
OK = "ok"
TOO_SMALL = "too small"

_VALUE, _EFFECT = range(2)
"""These are the positions of a metric's value and of its shift, in the array of `_measure`."""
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
"""These decide each metric's interval. `flagged` is the share of all loans above a threshold."""
_TESTED = ("auc", "calibration_gap", "tpr", "fpr", "flagged")
_NEED_NO_DEFAULTS = ("fpr", "flagged")
_COLUMNS = {
    **dict.fromkeys(("segment", "level", "metric"), str),
    **dict.fromkeys(("loans", "defaults"), int),
    **dict.fromkeys(("mean", "low", "high", "against_rest", "p_value", "p_holm"), float),
    "status": str,
}


def segment_measures(run: PdRun, places: MeasuredPlaces) -> dict[str, Measure]:
    latest = only_period(run)
    where = None if latest is None else places.table[PERIOD].to_numpy() == latest
    thresholds = run.spec.all_thresholds
    return {
        SEGMENT + segment.name: Measure(partial(_measure, segment, thresholds), where=where)
        for segment in run.views.once(stored_segments)
    }


def segments_view(run: PdRun) -> pa.Table:
    rows_by_cell = defaultdict(list)
    for segment in run.views.once(stored_segments):
        for row in _rows(run, segment):
            rows_by_cell[CellKey.of(row)].append(row)
    for cell, rows in rows_by_cell.items():
        _set_p_values(run, cell, rows_by_test(rows))
    every_row = (row for rows in rows_by_cell.values() for row in rows)
    return view_table(every_row, **_COLUMNS)


def rows_by_test(rows: Sequence[Row]) -> list[list[Row]]:
    """Group a cell's rows by test. If a segment has just two levels, they share one test.

    The level with fewer loans then comes first.
    """
    levels = defaultdict(set)
    for row in rows:
        if row["loans"]:
            levels[row["segment"]].add(row["level"])
    tests = defaultdict(list)
    for row in sorted(rows, key=lambda row: (row["loans"], row["level"])):
        if row.get("against_rest") is not None:
            level = row["level"] if len(levels[row["segment"]]) > 2 else None
            tests[row["model"], row["segment"], row["metric"], level].append(row)
    return list(tests.values())


def _set_p_values(run: PdRun, cell: CellKey, tests: Sequence[list[Row]]) -> None:
    """Take the p-values from the loans where that can be done, and add Holm's adjusted ones."""
    for model in run.spec.models:
        rows = [sharing[0] for sharing in tests if sharing[0]["model"] == model]
        if rows and (from_loans := p_values_from_loans(run, cell, model, rows)):
            for row, p_value in zip(rows, from_loans, strict=True):
                row["p_value"] = p_value
    p_values = np.array([sharing[0]["p_value"] for sharing in tests])
    for sharing, p_value, p_holm in zip(tests, p_values, holm(p_values), strict=True):
        for row in sharing:
            row |= {"p_value": p_value, "p_holm": p_holm}


class _Cell:
    """This holds one segment's values in one cell."""

    def __init__(self) -> None:
        self.fit_ids: dict[str, list[FitId]] = {}
        self.by_metric: dict[str, dict[str, Floats]] = defaultdict(dict)
        """Each model has an array with an axis for its fits, and then those of `_measure`."""

    def values_at(self, metric: str, side: int, level: int) -> dict[str, dict[FitId, float]]:
        return {
            model: dict(
                zip(self.fit_ids[model], fits[:, _VALUE, side, level].tolist(), strict=True)
            )
            for model, fits in self.by_metric[metric].items()
        }

    def shifts_at(self, metric: str, side: int, level: int) -> dict[str, float]:
        shifts = {}
        for model, fits in self.by_metric[metric].items():
            effects = fits[:, _EFFECT, side, level]
            known = effects[~np.isnan(effects)]
            shifts[model] = float(known.mean()) if len(known) else 0.0
        return shifts


def _rows(run: PdRun, segment: Segment) -> Iterator[Row]:
    by_cell: dict[CellKey, _Cell] = defaultdict(_Cell)
    for cell, model, by_fit in series_of(run.views.measured(SEGMENT + segment.name)):
        names = _metric_names(run.spec.all_thresholds, is_score=not run.spec.gives_pds(model))
        fits = np.reshape(list(by_fit.values()), (-1, len(names), 2, 2, len(segment.levels)))
        by_cell[cell].fit_ids[model] = list(by_fit)
        for position, name in enumerate(names):
            by_cell[cell].by_metric[name][model] = fits[:, position]
    judged = run.spec.scheme.judged_loans(run)
    if tested := run.views.once(back_tested):
        judged = judged.take(next(iter(tested.values())).loans)
    level_of = segment.level_of[judged["loan"].to_numpy()]
    defaults = np.bincount(level_of, judged["defaulted"].to_numpy(), len(segment.levels))
    counts = np.array([defaults, np.bincount(level_of, minlength=len(defaults)) - defaults])
    for cell, measured in by_cell.items():
        for number, level in enumerate(segment.levels):
            inside = counts[:, number]
            named = {"segment": segment.name, "level": level, **cell._asdict()}
            named |= {"loans": int(inside.sum()), "defaults": int(inside[0])}
            outside = counts.sum(axis=1) - inside
            rows = list(_level_rows(run, cell, measured, number, inside, outside))
            if tested and inside.min() >= MIN_OUTCOMES:
                _add_auc_intervals(run, rows, segment.level_of == number)
            yield from (named | row for row in rows)


def _add_auc_intervals(run: PdRun, rows: list[Row], is_inside: Flags) -> None:
    """Take the AUC's intervals from the level's own loans, since a back-test has no replicates."""
    units = {row["model"]: run.views.once(back_tested)[row["model"]] for row in rows}
    inside: dict[Key, Predictions] = {
        (model, None): unit.take(is_inside[unit.loans]) for model, unit in units.items()
    }
    errors = BorrowerErrors.of("auc", inside, borrowers_of(run))
    against = {"auc": {}, "auc_gain": {run.spec.baseline_model: -1}}
    for row in rows:
        if errors and row["metric"] in against:
            weights = {row["model"]: 1, **against[row["metric"]]}
            row["low"], row["high"] = errors.mean(weights).interval


def _level_rows(
    run: PdRun, key: CellKey, measured: _Cell, level: int, inside: Floats, outside: Floats
) -> Iterator[Row]:
    """Give one level's rows. `inside` and `outside` each count the defaults and the good loans."""
    inference = run.spec.inference
    cell = run.views.once(cells_of)[key]
    for metric in measured.by_metric:
        family = metric if metric in _KINDS else metric.partition("_")[0]
        counted = slice(1, None) if family in _NEED_NO_DEFAULTS else slice(None)
        is_large, rest_is_large = (
            side[counted].min() >= MIN_OUTCOMES for side in (inside, outside)
        )
        status = {"status": OK if is_large else TOO_SMALL}
        within, rest = (
            inference.sample(
                cell,
                _KINDS[family],
                measured.values_at(metric, side, level),
                measured.shifts_at(metric, side, level),
                tuple(outcomes),
            )
            for side, outcomes in enumerate((inside, outside))
        )
        for model in within.values:
            estimate = within.estimate(model)
            row = {"model": model, "metric": metric, "mean": estimate.value, **status}
            if is_large:
                row["low"], row["high"] = estimate.interval
            if is_large and rest_is_large and family in _TESTED:
                gap = inference.gap_between(within, rest, model)
                if not np.isnan(gap.value):
                    row |= {"against_rest": gap.value, "p_value": gap.p_value}
            yield row
            baseline = run.spec.baseline_model
            if metric == "auc" and model != baseline and baseline in within.values:
                gain = within.difference(model, baseline)
                ends = dict(zip(("low", "high"), gain.interval, strict=True)) if is_large else {}
                yield {"model": model, "metric": "auc_gain", "mean": gain.value, **ends, **status}


def _metric_names(thresholds: Sequence[float], *, is_score: bool) -> list[str]:
    rates = (metrics.rate_name(kind, at) for at in thresholds for kind in ("tpr", "fpr", "flagged"))
    of_pds = [] if is_score else ["mean_pd", "calibration_gap", "brier", *rates]
    return ["auc", "default_rate", *of_pds]


def _measure(segment: Segment, thresholds: Sequence[float], unit: ScoredUnit) -> Floats:
    """Give an array with four axes.

    They are the metric; its value or its shift; inside or outside the level; and the level.
    """
    tested = unit.predictions
    now = _additive(tested, segment, thresholds)
    after = now
    if unit.odds != 1:
        after = _additive(_with_more_defaults(unit), segment, thresholds)
    aucs = _aucs(tested, segment)
    by_metric = {name: [now[name], after[name] - now[name]] for name in now}
    by_metric["auc"] = [aucs, np.zeros_like(aucs)]
    return np.array(
        [by_metric[name] for name in _metric_names(thresholds, is_score=tested.is_score)]
    )


def _with_more_defaults(unit: ScoredUnit) -> Predictions:
    """Give the unit as it would be if the book's default rate were one standard error higher."""
    tested = unit.predictions
    weights = np.where(tested.defaults, unit.odds, 1.0)
    weights *= 1 if tested.weights is None else tested.weights
    is_moved = unit.pd_odds != 1 and not tested.is_score
    pd = metrics.with_odds_times(tested.pd, unit.pd_odds) if is_moved else tested.pd
    return replace(tested, pd=pd, weights=weights)


def _aucs(unit: Predictions, segment: Segment) -> Floats:
    level_of = segment.level_of[unit.loans[unit.ranked.order]]
    aucs = np.empty((2, len(segment.levels)))
    for level in range(len(segment.levels)):
        for side, rows in enumerate((level_of == level, level_of != level)):
            aucs[side, level] = metrics.ranked_auc(unit.ranked.only(rows))
    return aucs


def _additive(
    unit: Predictions, segment: Segment, thresholds: Sequence[float]
) -> dict[str, Floats]:
    """Give each metric a row for the levels, and a row for all the loans outside each."""
    levels = Levels(segment.level_of[unit.loans], None, len(segment.levels))
    weights = np.ones(len(unit.loans)) if unit.weights is None else unit.weights

    def mean(values: Any, among: Any = True) -> Floats:
        return levels.means(values, weights * among)

    bad = unit.defaults
    means = {"default_rate": mean(bad)}
    if unit.is_score:
        return means
    pd = unit.pd.astype(np.float64)
    means |= {
        "mean_pd": mean(pd),
        "calibration_gap": mean(pd - bad),
        "brier": mean((pd - bad) ** 2),
    }
    for threshold in thresholds:
        flagged = metrics.is_above(unit.pd, threshold)
        for name, among in (("tpr", bad), ("fpr", ~bad), ("flagged", True)):
            means[metrics.rate_name(name, threshold)] = mean(flagged, among)
    return means
