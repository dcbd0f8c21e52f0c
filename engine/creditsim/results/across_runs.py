"""Ranking models across data sets, with a run for each. See docs/statistics.md."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.errors import InputError
from creditsim.results.comparing import table_of
from creditsim.results.ranking import described
from creditsim.results.snapshot import Snapshot
from creditsim.results.status import unit_counts
from creditsim.statistics import SIGNIFICANCE, Values, holm
from creditsim.task.metrics import Better
from creditsim.task.sample import Sample
from creditsim.wording import listing, p_value


class AcrossRuns(NamedTuple):
    ranks: pa.Table
    pairs: pa.Table
    notes: list[str]


def compare_runs(runs: Sequence[Snapshot], metric: str | None, study: str | None) -> AcrossRuns:
    from scipy.stats import rankdata

    _check_distinct(runs)
    metric = metric or runs[0].task.main_metric
    samples = [_main_sample(run, metric, study) for run in runs]
    everyone = dict.fromkeys(model for sample in samples for model in sample.values)
    models = [one for one in everyone if all(_value(sample, one) is not None for sample in samples)]
    if len(models) < 2:
        raise InputError(f"there is nothing to compare: no two models have {metric} in every run")
    values = np.array([[_value(sample, one) for one in models] for sample in samples], dtype=float)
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
        {"model": models[at], "mean_rank": mean_rank[at], "mean": float(values[:, at].mean())}
        for at in order
    ]
    notes = [
        *(f"{run.path}: {described(sample)}." for run, sample in zip(runs, samples, strict=True)),
        f"Friedman's test that the models rank alike on these {len(runs)} data sets: p "
        f"{p_value(friedman, '= ')}. Each pair has Wilcoxon's signed-rank test, and p_holm allows "
        "for all the pairs. Both take each data set as one draw, whatever its size.",
        *_limits(runs, len(pairs), [one for one in everyone if one not in models]),
    ]
    tests = [
        {**row, "p_holm": p, "friedman_p": friedman} for row, p in zip(pairs, adjusted, strict=True)
    ]
    return AcrossRuns(table_of(by_rank), table_of(tests), notes)


def _check_distinct(runs: Sequence[Snapshot]) -> None:
    if len(runs) < 2:
        raise InputError("it takes two runs or more to compare models across data sets")
    seen: dict[object, Snapshot] = {}
    for run in runs:
        first = seen.setdefault(run.manifest.data_hash or run.path.resolve(), run)
        if first is not run or runs.count(run) > 1:
            raise InputError(
                f"{first.path} and {run.path} are runs on the same data, which would count twice"
            )


def _main_sample(run: Snapshot, metric: str, study: str | None) -> Sample:
    try:
        samples = run.samples([metric], study)
    except InputError as error:
        raise InputError(f"{run.path}: {error}") from None
    if not samples:
        raise InputError(f"{run.path} has no value of {metric}")
    return run.task.main_sample(samples)


def _value(sample: Sample, model: str) -> float | None:
    value = sample.estimate(model).value if model in sample.values else np.nan
    return None if np.isnan(value) else value


def _merits(values: Values, sample: Sample) -> Values:
    if sample.better is Better.NEITHER:
        raise InputError(f"neither end of {sample.metric} is better, so it cannot rank the models")
    if sample.better is Better.NEAREST_ZERO:
        return -np.abs(values)
    return values if sample.better is Better.HIGHER else -values


def friedman_test(ranks: Values) -> float:
    """Corrected for ties. For two models it is the sign test, which is exact."""
    from scipy.stats import binomtest, chi2

    centred = ranks - ranks.mean()
    if not centred.any():
        return 1.0
    models = ranks.shape[1]
    if models == 2:
        wins, decided = (int(np.sum(one)) for one in (centred[:, 0] < 0, centred[:, 0] != 0))
        return float(binomtest(wins, decided).pvalue)
    statistic = (models - 1) * np.sum(centred.sum(axis=0) ** 2) / np.sum(centred**2)
    return float(chi2.sf(statistic, models - 1))


def _signed_rank(differences: Values) -> float:
    from scipy.stats import wilcoxon

    return float(wilcoxon(differences).pvalue) if differences.any() else 1.0


def _limits(runs: Sequence[Snapshot], pairs: int, left_out: Sequence[str]) -> list[str]:
    notes = []
    needed = int(np.log2(2 * pairs / SIGNIFICANCE)) + 1
    if len(runs) < needed:
        notes.append(
            f"With under {needed} data sets no pair can be significant after the adjustment, "
            "however far apart its models are."
        )
    if left_out:
        notes.append(f"Left out, since some runs lack them: {listing(left_out)}.")
    counts = {str(run.path): run.views.once(unit_counts) for run in runs}
    if partial := [path for path, own in counts.items() if own["done"] < own["planned"]]:
        notes.append(f"Incomplete: {listing(partial)}.")
    return notes
