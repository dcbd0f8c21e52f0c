"""What a reader of a simulation must know: failures, and replicates that are not independent."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.simulation.measures import named_in
from creditsim.simulation.moments import Moments
from creditsim.simulation.stored import Outcome, Run, outcomes, parameter_column, place_sql, truths
from creditsim.statistics import Values
from creditsim.task.notes import Note
from creditsim.wording import listing

DEPENDENCE = "_dependence"
"""The kept view of the methods whose replicates are not independent, and of how they are not."""

_FALSE_ALARMS = 1e-4
"""The chance that a sound study is warned of repeats, or of calls that differ too much."""
_OF_PERFORMANCE = {
    "failed > 0": (
        "A measure leaves out the replicates that failed, or gave no number for it. If a method "
        "fails on the hard draws, that flatters it."
    ),
    "measure = 'empirical_se' and value < 1e-14 and replicates > 1": (
        "A method gave the same estimate in every replicate of a cell. If that is not meant, see "
        "that the data come from rng, and not from a fixed seed."
    ),
}
_OF_DEPENDENCE = {
    "repeats": (
        "replicates of {} repeat earlier ones, so the Monte Carlo errors are too small. Draw every "
        "random number from the argument rng, and set no seed of your own."
    ),
    "shared": (
        "the results of {} differ more between calls than their draws explain, so the Monte Carlo "
        "errors are too small. The draws of one call seem to share a random number: see that each "
        "is drawn with size."
    ),
}


def cautions(run: Run) -> Iterator[str]:
    for kind, warning in _OF_DEPENDENCE.items():
        found = run.sql(f"select distinct model from {DEPENDENCE} where kind = '{kind}' order by 1")
        if len(found):
            yield Note.warning(warning.format(listing(found["model"].to_pylist())))
    given = run.sql(f"select distinct {parameter_column(run)} from performance")[0].to_pylist()
    named = dict.fromkeys(name for truth in truths(run).values() for name in named_in(truth))
    if given and (unused := [name for name in named if name not in given]):
        yield Note.warning(f"truth names {listing(unused)}, of which no method gave an estimate.")
    for rows, caution in _OF_PERFORMANCE.items():
        if len(run.sql(f"from performance where {rows} limit 1")):
            yield caution


def dependence(run: Run) -> pa.Table:
    found: list[Outcome] = [one for one in run.views.once(outcomes) if one.quantities]
    size = run.spec.vectorised
    level = _FALSE_ALARMS / max(len(found), 1)
    rows = [(model, "repeats") for model in _with_equal_calls(run)] if size else []
    for outcome in found:
        model = outcome.place[1]
        if size:
            if any(calls_differ(one, size, level) for one in outcome.quantities.values()):
                rows.append((model, "shared"))
        elif repeats(_main_values(outcome), level):
            rows.append((model, "repeats"))
    columns = {"model": [model for model, _ in rows], "kind": [kind for _, kind in rows]}
    return pa.table(columns, pa.schema(dict.fromkeys(columns, pa.string())))


def _main_values(outcome: Outcome) -> Values:
    """Choose numbers that the draw decides. A side output may follow from `replicate` alone."""
    names = [name for name in ("estimate", "p_value", "low", "high") if name in outcome.fields]
    values = outcome.fields[(names or list(outcome.fields))[0]]
    return values[~np.isnan(values)]


def repeats(values: Values, level: float) -> bool:
    """Say whether a stretch of the values comes twice, and is too long for that to be chance.

    Equal values alone show nothing, since a count of defaults has few to take. If two independent
    values are equal with the chance q, then n values hold two equal stretches of length L that do
    not overlap with a chance below n² qᴸ / 2.
    """
    count = len(values)
    _, codes, times = np.unique(values, return_inverse=True, return_counts=True)
    if len(times) in (1, count):
        return False
    tie = np.sum(times * (times - 1.0)) / count / (count - 1)
    needed = math.ceil(math.log(2 * level / count**2) / math.log(tie))
    if 2 * needed > count:
        return False
    # Equal stretches get equal codes. Two short stretches make up a longer one.
    length = 1
    while length < needed:
        step = min(length, needed - length)
        pairs = codes[:-step] * count + codes[step:]
        _, firsts, codes = np.unique(pairs, return_index=True, return_inverse=True)
        length += step
    return bool((np.arange(len(codes)) - firsts[codes] >= needed).any())


def calls_differ(blocks: Moments, size: int, level: float) -> bool:
    """Say whether the calls' means vary far more than independent draws would make them."""
    from scipy.special import chdtrc

    whole = blocks.pooled()
    _, calls = np.unique(blocks.start // size, return_inverse=True)
    sizes = np.bincount(calls, blocks.size)
    if len(sizes) < 2 or not whole.d2 > (1e-12 * whole.mean) ** 2 * whole.size:
        return False
    gaps = np.bincount(calls, blocks.size * (blocks.mean - whole.mean))
    statistic = np.sum(gaps**2 / sizes) / whole.d2 * (whole.size - 1)
    # Rare events have longer tails than the chi-squared law, for which the half leaves room.
    return bool(chdtrc(len(sizes) - 1, statistic / 2) < level)


def _with_equal_calls(run: Run) -> list[Any]:
    found = run.sql(
        f"""
        select model from plan join (select unit, fingerprint as value from _records) using (unit)
        group by {place_sql(run)} having count(value) > count(distinct value)
        """
    )
    return list(found["model"].to_pylist())
