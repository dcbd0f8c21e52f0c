"""The first page's sentences on a walk: which model was better, and which will be."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

from creditsim.task import Sample
from creditsim.wording import listing
from creditsim_tasks.fitting.schemes.base import Judge
from creditsim_tasks.fitting.schemes.over_periods import OverPeriods
from creditsim_tasks.fitting.schemes.years import Years

_PERSISTENCES = [tenths / 10 for tenths in range(9)]
"""Beyond 0.8, a decade amounts to one or two years, and next to nothing can be told."""


def years_of(sample: Sample) -> Years | None:
    assert isinstance(sample.uncertainty, OverPeriods)
    return sample.uncertainty.years


def with_years(sample: Sample, years: Years | None) -> Sample:
    assert isinstance(sample.uncertainty, OverPeriods)
    return replace(sample, uncertainty=replace(sample.uncertainty, years=years))


def claim_in_words(sample: Sample) -> str:
    if (years := years_of(sample)) is None:
        return (
            "The intervals say only how the models did in the tested periods. It takes two years "
            "or more to say how they will do."
        )
    return (
        "The intervals say how the models will do in the long run, if one year's luck has a "
        f"correlation of {years.persistence:g} with the next (split.persistence)."
    )


def other_verdicts(sample: Sample, baseline: str, judge: Judge, subject: str) -> Iterator[str]:
    """See `Scheme.other_verdicts`."""
    if (years := years_of(sample)) is None:
        return
    rivals = [model for model in sample.ranking() if model != baseline and sample.count(model)]

    def verdicts_with(assumed: Years | None) -> Mapping[str, str]:
        other = with_years(sample, assumed)
        return judge({model: other.difference(model, baseline) for model in rivals})

    stated = verdicts_with(years)
    by_verdict = defaultdict(list)
    for model, verdict in verdicts_with(None).items():
        if verdict != stated[model]:
            by_verdict[verdict].append(model)
    for verdict, models in by_verdict.items():
        yield (
            f"In the tested years, {listing(models)} did {verdict} than {baseline} {subject}, "
            "but they do not show that this will last."
        )

    lower = [one for one in reversed(_PERSISTENCES) if one < years.persistence]
    higher = [one for one in _PERSISTENCES if one > years.persistence]
    changes = defaultdict(list)
    for outward in (lower, higher):
        unchanged = dict(stated)
        for persistence in outward:
            for model, verdict in verdicts_with(replace(years, persistence=persistence)).items():
                if unchanged.get(model, verdict) != verdict:
                    changes[persistence, verdict].append(model)
                    del unchanged[model]
    for (persistence, verdict), models in sorted(changes.items()):
        yield (
            f"With a persistence of {persistence:g}, the verdict on {listing(models)} {subject} "
            f'would be "{verdict}".'
        )
