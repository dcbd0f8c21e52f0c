"""Each model's saving of capital in words, for the table on the report's first page."""

import math
from collections.abc import Mapping

from creditsim.statistics import Estimate
from creditsim.wording import interval
from creditsim_tasks.irb.capital import class_in_words
from creditsim_tasks.pd_models.blocks.capital.metrics import POOLED, capital_metric
from creditsim_tasks.pd_models.blocks.capital.spec import Capital, capital_baseline
from creditsim_tasks.pd_models.report.answer import AnswerColumn, verdicts_of
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import describe, fullest


def capital_column(context: Context) -> AnswerColumn | None:
    settings = context.spec.section(Capital)
    if not (cells := context.scored_in(settings.studies)):
        return None
    cell = fullest(cells)
    baseline = capital_baseline(context.spec)
    name = settings.asset_class[0]
    sample = context.sample(cell, capital_metric(POOLED, name))
    savings = {model: sample.estimate(model) for model in context.pd_models if model != baseline}
    texts = {
        model: in_words(saving) for model, saving in savings.items() if not math.isnan(saving.value)
    }
    if not texts:
        return None
    where = "" if cell == context.main else f", in the study {describe(cell)}"
    return AnswerColumn(
        "capital",
        "Capital" if baseline == context.spec.baseline_model else f"Capital against {baseline}",
        texts,
        f"Capital is for {class_in_words(name)} at observed default rates{where}.",
        list(context.spec.inference.other_verdicts(sample, baseline, _each_alone, "in capital")),
    )


def _each_alone(savings: Mapping[str, Estimate]) -> dict[str, str]:
    """Judge each saving by its own interval, as a reader of the table would."""
    return {model: verdicts_of({model: saving})[model] for model, saving in savings.items()}


def in_words(saving: Estimate) -> str:
    """Say a saving as in "saves 9.5% (7.4 to 11.6)" or "needs 7.1% more (4.6 to 9.6)"."""
    low, high = (100 * end for end in saving.interval)
    if saving.value >= 0:
        words, spread = f"saves {saving.value:.1%}", interval(low, high, "z.1f")
    else:
        words, spread = f"needs {-saving.value:.1%} more", interval(-high, -low, "z.1f")
    return f"{words} ({spread})" if spread else words
