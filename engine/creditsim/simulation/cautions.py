"""What a reader of a simulation must know: failures, and replicates that are not independent.

Replicates depend on each other if the user's code sets its own seed, or if the draws of a
vectorised call share a random number. We look for a stretch of results that comes twice, and for
calls whose means differ too much or too little. An `Outcome` is one method's results for one
parameter and cell.
"""

import math
from collections.abc import Iterator, Sequence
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
"""This kept view lists the methods whose replicates are not independent, and in what way."""

_FALSE_ALARMS = 1e-4
"""This is the chance that a sound study is warned of repeats, or of calls that differ too much."""
_FEWEST_ALIKE = 20
"""So many calls have one mean by a chance of 20! / 20²⁰, or 2e-8, if each holds one rare event."""
_UNPAIRED = (
    "in a vectorised study, compare takes each method on the draws for which it gave a number. "
    "Where one gave NaN, a difference may come from the draws that it left out."
)
_CAUTION_BY_CONDITION = {
    "failed > 0": (
        "A measure leaves out the replicates that failed, or gave no number for it. If a method "
        "fails on the hard draws, that flatters it."
    ),
    "measure = 'empirical_se' and value < 1e-14 and replicates > 1": (
        "A method gave the same estimate in every replicate of a cell. If that is not meant, see "
        "that the data come from rng, and not from a fixed seed, and that the replicates are "
        "enough for rare events."
    ),
}
_WARNING_BY_DEPENDENCE = {
    "repeats": (
        "replicates of {} repeat earlier ones, so the Monte Carlo errors are too small. Draw every "
        "random number from the argument rng, and set no seed of your own."
    ),
    "constant": (
        "the test or interval of {} is the same in every replicate of a cell. If that is not "
        "meant, see that the data come from rng, and not from a fixed seed."
    ),
    "shared": (
        "the results of {} differ more between calls than their draws explain, so the Monte Carlo "
        "errors are too small. The draws of one call seem to share a random number: see that each "
        "is drawn with size."
    ),
}


def cautions(run: Run) -> Iterator[str]:
    for kind, warning in _WARNING_BY_DEPENDENCE.items():
        methods = run.sql(
            f"select distinct model from {DEPENDENCE} where kind = '{kind}' order by 1"
        )
        if len(methods):
            yield Note.warning(warning.format(listing(methods["model"].to_pylist())))
    estimated = run.sql(f"select distinct {parameter_column(run)} from performance")[0].to_pylist()
    named = dict.fromkeys(name for truth in truths(run).values() for name in named_in(truth))
    if estimated and (unused := [name for name in named if name not in estimated]):
        yield Note.warning(f"truth names {listing(unused)}, of which no method gave an estimate.")
    if run.spec.vectorised and len(run.spec.methods) > 1:
        partly = "from performance where failed > 0 and replicates > 0 limit 1"
        if len(run.sql(partly)):
            yield Note.warning(_UNPAIRED)
    for condition, caution in _CAUTION_BY_CONDITION.items():
        if len(run.sql(f"from performance where {condition} limit 1")):
            yield caution


def dependence(run: Run) -> pa.Table:
    judged = _judged(run.views.once(outcomes))
    size = run.spec.vectorised
    level = _FALSE_ALARMS / max(len(judged), 1)
    rows = [(model, "repeats") for model in _with_equal_calls(run)] if size else []
    for outcome in judged:
        kind = _between_calls(outcome, size, level) if size else _between_replicates(outcome, level)
        if kind:
            rows.append((outcome.place[1], kind))
    columns = {"model": [model for model, _ in rows], "kind": [kind for _, kind in rows]}
    return pa.table(columns, pa.schema(dict.fromkeys(columns, pa.string())))


def _judged(all_outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Leave out side outputs, which may follow from `replicate` alone, unless they are all."""
    with_main = {
        outcome.place
        for outcome in all_outcomes
        if not all(map(_is_side_output, outcome.quantities))
    }
    judged = []
    for outcome in all_outcomes:
        kept = {
            name: chunks
            for name, chunks in outcome.quantities.items()
            if len(chunks.start) and not (outcome.place in with_main and _is_side_output(name))
        }
        if kept:
            judged.append(outcome._replace(quantities=kept))
    return judged


def _is_side_output(quantity: str) -> bool:
    return quantity.startswith("mean_") and quantity != "mean_estimate"


def _between_replicates(outcome: Outcome, level: float) -> str | None:
    """Name the way in which the replicates of a plain study depend on each other, if any."""
    names = [name for name in ("estimate", "p_value", "low", "high") if name in outcome.fields]
    fields = (outcome.fields[name] for name in names or outcome.fields)
    known = (values[~np.isnan(values)] for values in fields)
    series = [values for values in known if len(values) > 1]
    if varying := [values for values in series if np.ptp(values)]:
        return "repeats" if repeats(varying[0], level) else None
    # A constant estimate shows in `performance`, and has its caution from there.
    return "constant" if series and names and "estimate" not in names else None


def _between_calls(outcome: Outcome, size: int, level: float) -> str | None:
    """Name the way in which the draws of a vectorised study depend on each other, if any."""
    from scipy.special import chdtrc

    spreads = (_spread_of_calls(chunks, size) for chunks in outcome.quantities.values())
    tests = list(filter(None, spreads))
    # Rare events have longer tails than the chi-squared law, for which the half leaves room.
    if any(chdtrc(calls - 1, statistic / 2) < level for calls, statistic in tests):
        return "shared"
    are_alike = [calls >= _FEWEST_ALIKE and statistic < 1e-9 for calls, statistic in tests]
    return "repeats" if are_alike and all(are_alike) else None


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
    chance_of_tie = np.sum(times * (times - 1.0)) / count / (count - 1)
    needed = math.ceil(math.log(2 * level / count**2) / math.log(chance_of_tie))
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


def _spread_of_calls(chunks: Moments, size: int) -> tuple[int, float] | None:
    """Count the calls, and give the chi-squared statistic of the differences between their means.

    A short call is left out, since one default in it would pass for a large difference.
    """
    _, calls = np.unique(chunks.start // size, return_inverse=True)
    sizes = np.bincount(calls, chunks.size)
    is_long = sizes >= sizes.max() / 2
    whole = chunks.only(is_long[calls]).pooled()
    if is_long.sum() < 2 or not whole.d2 > (1e-12 * whole.mean) ** 2 * whole.size:
        return None
    gaps = np.bincount(calls, chunks.size * (chunks.mean - whole.mean))
    return int(is_long.sum()), np.sum((gaps**2 / sizes)[is_long]) / whole.d2 * (whole.size - 1)


def _with_equal_calls(run: Run) -> list[Any]:
    methods = run.sql(
        f"""
        select model from plan join (select unit, fingerprint as value from _records) using (unit)
        group by {place_sql(run)} having count(value) > count(distinct value)
        """
    )
    return list(methods["model"].to_pylist())
