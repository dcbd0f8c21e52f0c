"""Ranking models across data sets, with a run for each, as `creditsim compare` does.

Each run gives one value for each model, from its main cell. The models are ranked within each run.
Friedman's test asks whether their mean ranks differ, and Wilcoxon's compares each pair.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.errors import InputError
from creditsim.results.combined import by_label
from creditsim.results.comparing import table_of
from creditsim.results.ranking import described
from creditsim.results.snapshot import Snapshot
from creditsim.results.status import unit_counts
from creditsim.statistics import SIGNIFICANCE, Values, holm
from creditsim.task.metrics import Better
from creditsim.task.sample import Sample
from creditsim.wording import listing, p_value

TESTS_OF_PAIRS = (
    "Each pair has Wilcoxon's signed-rank test, and Holm's p allows for all the pairs. The tests "
    "take each data set as one draw, whatever its size."
)
_DIFFERENCES_SHOWN = 3


class AcrossRuns(NamedTuple):
    ranks: pa.Table
    pairs: pa.Table
    notes: list[str]


def compare_runs(runs: Sequence[Snapshot], metric: str | None, study: str | None) -> AcrossRuns:
    samples = main_samples(runs, metric or runs[0].task.main_metric, study)
    ranks, pairs, limits = ranked(samples)
    notes = [
        *(f"{run.path}: {described(sample)}." for run, sample in samples.items()),
        f"Friedman's test that the models rank alike on these {len(samples)} data sets: p "
        f"{p_value(pairs['friedman_p'][0].as_py(), '= ')}. {TESTS_OF_PAIRS}",
        *limits,
        *warnings_across(runs),
    ]
    if partial := [str(run.path) for run in samples if not is_complete(run)]:
        notes.append(f"Incomplete: {listing(partial)}.")
    return AcrossRuns(ranks, pairs, notes)


def main_samples(
    runs: Sequence[Snapshot], metric: str, study: str | None
) -> dict[Snapshot, Sample]:
    """Give the cell that stands for each run, leaving out the runs that have no results yet."""
    if len({run.path.resolve() for run in runs}) < len(runs):
        raise InputError("a run is named twice, so the same data would count twice")
    return {run: _main_sample(run, metric, study) for run in runs if has_results(run)}


def has_results(run: Snapshot) -> bool:
    return run.views.once(unit_counts)["done"] > 0


def is_complete(run: Snapshot) -> bool:
    counts = run.views.once(unit_counts)
    return counts["done"] == counts["planned"]


def ranked(by_run: Mapping[Snapshot, Sample]) -> AcrossRuns:
    """Rank the models that every run has. The notes say what limits the tests."""
    from scipy.stats import rankdata

    runs, samples = list(by_run), list(by_run.values())
    _check_distinct(runs)
    metric = samples[0].metric
    all_models = dict.fromkeys(model for sample in samples for model in sample.values)
    models = [
        model
        for model in all_models
        if all(value_of(sample, model) is not None for sample in samples)
    ]
    if len(models) < 2:
        raise InputError(f"there is nothing to compare: no two models have {metric} in every run")
    values = np.array(
        [[value_of(sample, model) for model in models] for sample in samples], dtype=float
    )
    merits = _merits(values, samples[0])
    ranks = rankdata(-merits, axis=1)
    mean_rank = ranks.mean(axis=0).tolist()
    order = sorted(range(len(models)), key=mean_rank.__getitem__)
    friedman = friedman_test(ranks)
    pairs = [
        {
            "metric": metric,
            "model_a": models[a],
            "model_b": models[b],
            "rank_a": mean_rank[a],
            "rank_b": mean_rank[b],
            "runs": len(runs),
            "wins": int(np.sum(merits[:, a] > merits[:, b])),
            "losses": int(np.sum(merits[:, a] < merits[:, b])),
            "difference": float(np.mean(values[:, a] - values[:, b])),
            "p_value": _signed_rank(merits[:, a] - merits[:, b]),
        }
        for a, b in combinations(order, 2)
    ]
    adjusted = holm(np.array([row["p_value"] for row in pairs], dtype=float)).tolist()
    by_rank = [
        {
            "model": models[index],
            "mean_rank": mean_rank[index],
            "mean": float(values[:, index].mean()),
        }
        for index in order
    ]
    left_out = [model for model in all_models if model not in models]
    notes = _limits(len(runs), len(pairs), left_out)
    tests = [
        {**row, "p_holm": p, "friedman_p": friedman} for row, p in zip(pairs, adjusted, strict=True)
    ]
    return AcrossRuns(table_of(by_rank), table_of(tests), notes)


def _check_distinct(runs: Sequence[Snapshot]) -> None:
    if len(runs) < 2:
        raise InputError("it takes results of two runs or more to compare models across data sets")
    seen: dict[object, Snapshot] = {}
    for run in runs:
        first = seen.setdefault(run.manifest.data_hash or run.path.resolve(), run)
        if first is not run:
            raise InputError(
                f"{first.path} and {run.path} are runs on the same data, which would count twice"
            )


@contextmanager
def naming(run: Snapshot) -> Iterator[None]:
    """Put the run's folder in front of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{run.path}: {error}") from None


def _main_sample(run: Snapshot, metric: str, study: str | None) -> Sample:
    with naming(run):
        samples = run.samples([metric], study)
    if not samples:
        raise InputError(f"{run.path} has no value of {metric}")
    return run.task.main_sample(samples)


def value_of(sample: Sample, model: str) -> float | None:
    value = sample.estimate(model).value if model in sample.values else np.nan
    return None if np.isnan(value) else value


def _merits(values: Values, sample: Sample) -> Values:
    """Transform the values so that higher is better."""
    if sample.better is Better.NEITHER:
        raise InputError(f"neither end of {sample.metric} is better, so it cannot rank the models")
    if sample.better is Better.NEAREST_ZERO:
        return -np.abs(values)
    return values if sample.better is Better.HIGHER else -values


def friedman_test(ranks: Values) -> float:
    """Give the p-value, corrected for ties. For two models it is the exact sign test's."""
    from scipy.stats import binomtest, chi2

    centred = ranks - ranks.mean()
    if not centred.any():
        return 1.0
    models = ranks.shape[1]
    if models == 2:
        wins = int(np.sum(centred[:, 0] < 0))
        decided = int(np.sum(centred[:, 0] != 0))
        return float(binomtest(wins, decided).pvalue)
    statistic = (models - 1) * np.sum(centred.sum(axis=0) ** 2) / np.sum(centred**2)
    return float(chi2.sf(statistic, models - 1))


def _signed_rank(differences: Values) -> float:
    from scipy.stats import wilcoxon

    return float(wilcoxon(differences).pvalue) if differences.any() else 1.0


def _limits(runs: int, pairs: int, left_out: Sequence[str]) -> list[str]:
    notes = []
    needed = int(np.log2(2 * pairs / SIGNIFICANCE)) + 1
    if runs < needed:
        notes.append(
            f"With under {needed} data sets no pair can be significant after the adjustment, "
            "however far apart its models are."
        )
    if left_out:
        notes.append(f"Left out of the ranks, since some runs lack them: {listing(left_out)}.")
    return notes


def warnings_across(runs: Sequence[Snapshot]) -> list[str]:
    """Say what makes the runs' results hard to set side by side."""
    labelled = by_label(runs)
    warnings = list(_unequal_settings(labelled))
    if empty := [label for label, run in labelled.items() if not has_results(run)]:
        warnings.append(f"Left out, since they have no results yet: {listing(empty)}.")
    return warnings


def _unequal_settings(runs: Mapping[str, Snapshot]) -> Iterator[str]:
    entries: dict[str, dict[str, Mapping[str, object]]] = defaultdict(dict)
    for label, run in runs.items():
        # The spec as today's version reads it, so that a default that is new counts as no change.
        spec = run.spec.model_dump(mode="json", include={"models", "methods"}, warnings=False)
        for section in (value for value in spec.values() if isinstance(value, dict)):
            for model, entry in section.items():
                entries[model][label] = entry if isinstance(entry, dict) else {"it": entry}
    for model, by_run in entries.items():
        keys = dict.fromkeys(key for entry in by_run.values() for key in entry)
        differences = [text for key in keys if (text := _difference(key, by_run))]
        if differences:
            more = len(differences) - _DIFFERENCES_SHOWN
            yield (
                f"Warning: the label {model} stands for different settings in different runs: "
                + "; ".join(differences[:_DIFFERENCES_SHOWN])
                + (f"; and {more} more." if more > 0 else ".")
            )


def _difference(key: str, by_run: Mapping[str, Mapping[str, object]]) -> str | None:
    labels_by_value = defaultdict(list)
    for label, entry in by_run.items():
        value = entry.get(key)
        text = "unset" if value is None else json.dumps(value, sort_keys=True)
        labels_by_value[text].append(label)
    where = (f"{value} in {listing(labels, 3)}" for value, labels in labels_by_value.items())
    return f"{key} is {' but '.join(where)}" if len(labels_by_value) > 1 else None
