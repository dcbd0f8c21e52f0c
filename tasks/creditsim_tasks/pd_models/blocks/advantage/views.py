"""Model advantage against information advantage: AUC gained by a better model, or by more data."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any

import pyarrow as pa

from creditsim.statistics import Estimate
from creditsim.task import Sample
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, view_table

SIZE_FACTORS = ("rows", "features")


def advantage_view(run: PdRun) -> pa.Table:
    samples = run.samples(["auc"])
    baseline = run.spec.baseline_model
    rows = [
        _row(sample, model, "model", baseline, sample.difference(model, baseline))
        for sample in samples
        for model in sample.values
        if model != baseline
    ]
    inference = run.spec.inference
    gains = {"rows": inference.gain_from_rows, "features": inference.gain_from_features}
    for factor, gain_from_more in gains.items():
        for series in ladders(samples, factor):
            for model in series[0].values:
                # Gains are taken over the smallest level that could be scored.
                scored = [sample for sample in series if sample.count(model) > 1]
                for sample in scored[1:]:
                    gain = gain_from_more(sample, scored[0], model)
                    rows.append(_row(sample, model, factor, str(scored[0].cell[factor]), gain))
    figures = dict.fromkeys(("gain", "low", "high", "p_value"), float)
    return view_table(rows, source=str, over=str, **figures)


def stays_ahead_view(run: PdRun) -> pa.Table:
    """Give the smallest level from which each model stays ahead, in the factor's own column."""
    return view_table(_stays_ahead(run), factor=str, baseline=str)


def ladders(samples: Sequence[Sample], factor: str) -> list[list[Sample]]:
    """Group the samples whose cells differ in this factor alone, in its ascending order."""
    grouped = defaultdict(list)
    for sample in sorted(samples, key=lambda sample: sample.cell[factor]):
        grouped[CellKey.of({**sample.cell, factor: None})].append(sample)
    return [series for series in grouped.values() if len(series) > 1]


def _stays_ahead(run: PdRun) -> Iterator[dict[str, Any]]:
    samples = run.samples(["auc"])
    baseline = run.spec.baseline_model
    for factor in SIZE_FACTORS:
        for series in ladders(samples, factor):
            for model in series[0].values.keys() - {baseline}:
                level = _ahead_from(series, model, baseline, factor)
                named = {"model": model, "factor": factor, "baseline": baseline}
                yield {**series[0].cell, factor: level, **named}


def _ahead_from(series: Sequence[Sample], model: str, baseline: str, factor: str) -> int | None:
    def is_ahead(sample: Sample) -> bool:
        return sample.difference(model, baseline).interval[0] > 0

    ahead = list(takewhile(is_ahead, reversed(series)))
    return int(ahead[-1].cell[factor]) if ahead else None


def _row(sample: Sample, model: str, source: str, over: str, gain: Estimate) -> dict[str, Any]:
    low, high = gain.interval
    estimate = {"gain": gain.value, "low": low, "high": high, "p_value": gain.p_value}
    return {**sample.cell, "model": model, "source": source, "over": over, **estimate}
