"""The first page's sentences on a walk: which model was better, and which will be.

A walk can make two claims. That on the tested years allows only for the luck of the obligors. That
on the long run also allows for the luck of the years, and so assumes a persistence.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from creditsim.statistics import Estimate
from creditsim.task import Sample
from creditsim.wording import listing
from creditsim_tasks.fitting.inference.base import Judge
from creditsim_tasks.fitting.inference.over_periods import WalkUncertainty
from creditsim_tasks.fitting.inference.years import Years
from creditsim_tasks.fitting.schemes.calendar import MONTHS
from creditsim_tasks.fitting.schemes.walk import Walk

TESTED_YEARS, LONG_RUN = "tested years", "long run"

_PERSISTENCES = [tenths / 10 for tenths in range(9)]
"""The verdicts are tried at these. Beyond 0.8, a decade amounts to one or two years, and next to
nothing can be told."""


def years_of(sample: Sample) -> Years | None:
    assert isinstance(sample.uncertainty, WalkUncertainty)
    return sample.uncertainty.years


def with_years(sample: Sample, years: Years | None) -> Sample:
    """Give the sample with intervals for these years, or for the tested years if `None`."""
    assert isinstance(sample.uncertainty, WalkUncertainty)
    return replace(sample, uncertainty=replace(sample.uncertainty, years=years))


def claim_in_words(sample: Sample, walk: Walk) -> str:
    if not _has_intervals(with_years(sample, None)):
        return ""
    if (years := years_of(sample)) is None:
        return (
            "The intervals say only how the models did in the tested periods. It takes two years "
            f"or more to say how they will do.{meaning_of_a_year(walk)}"
        )
    if not _has_intervals(sample):
        return (
            "Fewer than two years could be scored, too few to say how the models will do."
            f"{meaning_of_a_year(walk)} The view claims says how they did."
        )
    return (
        "The intervals say how the models will do in the long run, if one year's luck has a "
        f"correlation of {years.persistence:g} with the next (split.persistence)."
        f"{meaning_of_a_year(walk)}"
    )


def _has_intervals(sample: Sample) -> bool:
    return any(math.isfinite(sample.estimate(model).error) for model in sample.values)


def meaning_of_a_year(walk: Walk) -> str:
    """Give a sentence with a space before it, or nothing if a year has twelve months."""
    steps = walk.every * walk.periods_in_a_year
    if walk.calendar.has_dates and steps == MONTHS["year"]:
        return ""
    return f" A year here means {walk.calendar.span(steps)}."


def other_verdicts(sample: Sample, baseline: str, judge: Judge, subject: str) -> Iterator[str]:
    """Say which verdicts hold only in the tested years, or would change with the persistence."""
    if (years := years_of(sample)) is None:
        return
    rivals = [model for model in sample.ranking() if model != baseline and sample.count(model)]

    def verdicts_with(assumed: Years | None) -> Mapping[str, str]:
        other = with_years(sample, assumed)
        return judge({model: other.difference(model, baseline) for model in rivals})

    stated = verdicts_with(years)
    # A gain of 0 gets the judge's word for no clear difference.
    undecided = judge({baseline: Estimate(0, 1, 1)})[baseline]
    by_verdict = defaultdict(list)
    for model, verdict in verdicts_with(None).items():
        if stated[model] == undecided != verdict:
            by_verdict[verdict].append(model)
    if by_verdict:
        (verdict, models), *others = by_verdict.items()
        rest = "".join(f" and {listing(named)} {other}" for other, named in others)
        yield (
            f"In the tested years, {listing(models)} did {verdict} than {baseline} {subject}"
            f"{rest}, but that may not last."
        )

    lower = [value for value in reversed(_PERSISTENCES) if value < years.persistence]
    higher = [value for value in _PERSISTENCES if value > years.persistence]
    changes = defaultdict(list)
    for outward in (lower, higher):
        unchanged = dict(stated)
        for persistence in outward:
            for model, verdict in verdicts_with(replace(years, persistence=persistence)).items():
                if unchanged.get(model, verdict) != verdict:
                    changes[persistence, verdict].append(model)
                    del unchanged[model]
    yield from changes_in_words(changes, subject)


def changes_in_words(
    changes: Mapping[tuple[float, str], Sequence[str]], subject: str
) -> Iterator[str]:
    """Say in at most one sentence which models would get which verdict at which persistence."""
    clauses = [
        f'with {persistence:g}, that on {listing(models)} would be "{verdict}"'
        if position
        else f"With a persistence of {persistence:g}, the verdict on {listing(models)} {subject} "
        f'would be "{verdict}"'
        for position, ((persistence, verdict), models) in enumerate(sorted(changes.items()))
    ]
    if clauses:
        yield "; ".join(clauses) + "."
