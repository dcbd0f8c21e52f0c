"""The tables of `summary` and `compare`: each model's mean, and a t-test of every two models."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.errors import InputError, unknown
from creditsim.statistics import Estimate, holm
from creditsim.task.metrics import Uncertainty
from creditsim.task.sample import Sample

_FACTOR_PREFIX = "factor_"
"""A factor gets this prefix if its name, such as `sd` or `df`, is that of a table's column."""


def _corrected(sample: Sample, first: str, second: str) -> Estimate:
    return sample.difference(first, second)


def _welch(sample: Sample, first: str, second: str) -> Estimate:
    return sample.welch_difference(first, second)


def _paired(sample: Sample, first: str, second: str) -> Estimate:
    return replace(sample, uncertainty=Uncertainty(0.0)).difference(first, second)


TESTS: dict[str, Callable[[Sample, str, str], Estimate]] = {
    "corrected": _corrected,
    "overlap": _corrected,
    "nadeau_bengio": _corrected,
    "paired": _paired,
    "welch": _welch,
}
"""All but `corrected` and `overlap` are given the replicates alone."""

ASSUMPTIONS = {
    "corrected": "Paired t-test. Its variance allows for the data being one sample, and for all "
    "that any replicates share.",
    "overlap": "Paired t-test, with the replicates' variance multiplied for their overlap. On "
    "random splits it errs on the wide side, and misses more real differences than the default "
    "test. In a walk forward it holds only for the tested years, and finds more.",
    "nadeau_bengio": "Paired t-test, with Nadeau and Bengio's correction for shared test rows. "
    "With many weak features or rare defaults it finds differences that are not there two to "
    "three times as often as the 5% that it states.",
    "paired": "Paired t-test. It assumes independent replicates; on partitions of one data set it "
    "finds differences that are not there far more often than 5% of the time.",
    "welch": "Welch's t-test. It assumes independent replicates and ignores that the models saw "
    "the same rows; on partitions of one data set it finds differences that are not there far "
    "more often than 5% of the time.",
}


def summarise(samples: Sequence[Sample]) -> pa.Table:
    return table_of(
        [_with_cell(sample, row) for sample in samples for row in _summary_rows(sample)]
    )


def compare_models(samples: Sequence[Sample], test: str) -> pa.Table:
    if test not in TESTS:
        raise InputError(unknown("test", test, TESTS))
    if test == "overlap":
        samples = [sample.by_overlap() for sample in samples]
    elif test != "corrected":
        samples = [sample.replicates_alone() for sample in samples]
    rows = [_with_cell(sample, row) for sample in samples for row in _comparison_rows(sample, test)]
    if not rows:
        raise InputError("there is nothing to compare: no cell has this metric for two models")
    return table_of(rows)


def table_of(rows: Sequence[Mapping[str, Any]]) -> pa.Table:
    """Make a table of rows that have the same keys, with null in place of NaN."""

    def column(name: str) -> pa.Array:
        values = [row[name] for row in rows]
        kind = pa.float64() if isinstance(values[0], float) else None
        return pa.array(values, kind, from_pandas=True)

    return pa.table({name: column(name) for name in (rows[0] if rows else ())})


def _with_cell(sample: Sample, row: Mapping[str, Any]) -> dict[str, Any]:
    """Put the sample's cell in front of a row."""
    cell = {
        _FACTOR_PREFIX + name if name in row else name: level for name, level in sample.cell.items()
    }
    return {**cell, **row}


def _summary_rows(sample: Sample) -> Iterator[dict[str, Any]]:
    for model in sample.ranking():
        corrected = sample.estimate(model)
        monte_carlo = sample.monte_carlo(model)
        yield {
            "metric": sample.metric,
            "model": model,
            "replicates": sample.count(model),
            "mean": corrected.value,
            "sd": sample.deviation(model),
            "mc_error": monte_carlo.error,
            "mc_low": monte_carlo.interval[0],
            "mc_high": monte_carlo.interval[1],
            "corrected_low": corrected.interval[0],
            "corrected_high": corrected.interval[1],
            "resampling": sample.resampling.name,
        }


def _comparison_rows(sample: Sample, test: str) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for model_a, model_b in combinations(sample.ranking(), 2):
        estimate = TESTS[test](sample, model_a, model_b)
        rows.append(
            {
                "metric": sample.metric,
                "model_a": model_a,
                "model_b": model_b,
                "replicates": sample.count_pairs(model_a, model_b),
                "difference": estimate.value,
                "low": estimate.interval[0],
                "high": estimate.interval[1],
                "statistic": estimate.statistic,
                "df": float(estimate.df),
                "p_value": estimate.p_value,
            }
        )
    adjusted = holm(np.array([row["p_value"] for row in rows], dtype=np.float64))
    method = {"test": test, "resampling": sample.resampling.name}
    return [{**row, "p_holm": float(p), **method} for row, p in zip(rows, adjusted, strict=True)]
