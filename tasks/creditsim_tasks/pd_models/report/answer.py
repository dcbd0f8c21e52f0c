"""The first page of the report: does each model rank loans better than the baseline?

The verdict tests the model's gain in AUC in the main cell. Blocks add further columns to the table,
such as calibration and capital. The view `answer` has the same table.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim.report import Block, Figure, forest_height, what_could_be_missed
from creditsim.statistics import SIGNIFICANCE, Estimate, holm
from creditsim.tables import typed_table
from creditsim.wording import listing
from creditsim_tasks.fitting.inference.claims import LONG_RUN
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.stored.places import cells_of, describe
from creditsim_tasks.pd_models.stored.predictions import borrowers_of
from creditsim_tasks.reporting import Column, model_table, with_interval

if TYPE_CHECKING:
    import matplotlib.figure

BETTER, WORSE, UNDECIDED, BASELINE = "better", "worse", "cannot tell", "baseline"
_GAIN = ("auc_gain", "gain_low", "gain_high")


class AnswerColumn(NamedTuple):
    """This is one column of the first page's table."""

    name: str
    """This is its name in the view `answer`."""
    title: str
    texts: Mapping[str, str | None]
    """This has the text for each model's row."""
    explanation: str
    """This goes into the caption."""
    remarks: Sequence[str] = ()
    """These sentences stand above the table, and say which verdicts hang on an assumption."""


class _Ranking(NamedTuple):
    aucs: dict[str, float]
    """The best model comes first."""
    gains: dict[str, Estimate]
    verdicts: dict[str, str]

    @classmethod
    def of(cls, context: Context) -> _Ranking:
        auc = context.sample(context.main, "auc")
        baseline = context.spec.baseline_model
        aucs = {model: auc.estimate(model).value for model in auc.ranking()}
        gains = {model: auc.difference(model, baseline) for model in aucs if model != baseline}
        gains = {model: gain for model, gain in gains.items() if not math.isnan(gain.value)}
        return cls(aucs, gains, {baseline: BASELINE, **verdicts_of(gains)})


def answer_view(context: Context, of_blocks: Sequence[AnswerColumn]) -> pa.Table:
    """Give the first page's table, with its figures as numbers."""
    rows = []
    aucs, gains, verdicts = _Ranking({}, {}, {}) if context.is_empty else _Ranking.of(context)
    for model, auc in aucs.items():
        row = {"model": model, "verdict": verdicts.get(model), "auc": auc}
        if gain := gains.get(model):
            row |= dict(zip(_GAIN, (gain.value, *gain.interval), strict=True))
        rows.append(row | {column.name: column.texts.get(model) for column in of_blocks})
    figures = dict.fromkeys(("auc", *_GAIN), float)
    texts = dict.fromkeys(("calibration", "capital"), str)
    table = typed_table(rows, {"model": str, "verdict": str, **figures, **texts})
    return table.take(pc.index_in(pa.array(list(aucs), pa.string()), table["model"]))


def answer(context: Context, of_blocks: Sequence[AnswerColumn]) -> list[Block]:
    """Give the first page: the verdicts in words, their table, and a figure of the gains."""
    baseline = context.spec.baseline_model
    means, gains, verdicts = _Ranking.of(context)
    aucs = {model: f"{mean:.4f}" for model, mean in means.items() if not math.isnan(mean)}
    columns = [AnswerColumn("auc", "AUC", aucs, ""), *of_blocks]
    if gains:
        texts = {
            model: with_interval(gain.value, *gain.interval, "+.4f")
            for model, gain in gains.items()
        }
        allowance = f" The verdict allows for {len(gains)} comparisons." if len(gains) > 1 else ""
        columns[:1] = [
            AnswerColumn("verdict", "Verdict", verdicts, ""),
            columns[0],
            AnswerColumn("auc_gain", "Gain in AUC", texts, f"Intervals are at 95%.{allowance}"),
        ]
    caption = [_what_was_tested(context), *(column.explanation for column in columns)]
    table = model_table(
        " ".join(filter(None, caption)),
        means,
        *(Column(column.title, column.texts.get) for column in columns),
        labels=2 if gains else 1,
    )
    auc, inference = context.sample(context.main, "auc"), context.spec.inference
    sentences = [f"Nothing can be set against {baseline}."] if len(means) > 1 else []
    remarks = [remark for column in of_blocks for remark in column.remarks]
    if gains:
        is_long_run = LONG_RUN in inference.claims(auc)
        scarce = "replicates or years" if is_long_run else "replicates"
        scarce = "defaults" if context.spec.is_back_test else scarce
        sentences = [_in_words(gains, verdicts, baseline, scarce, is_long_run)]
        remarks[:0] = inference.other_verdicts(auc, baseline, verdicts_of, "in AUC")
    if gains or remarks:
        sentences += [inference.claim_in_words(auc), *remarks]
    paragraph = [" ".join(filter(None, sentences))] if sentences else []
    shown = context.shown
    drawn = {model: gain for model, gain in gains.items() if model in shown.models}
    plot = Figure(
        "gain in auc",
        f"Each model's AUC minus that of {baseline}, with its corrected 95% interval. Where an "
        f"interval crosses zero, these loans cannot tell the two apart.{shown.remark}",
        partial(_draw, context, drawn),
        forest_height(len(drawn)),
    )
    return [*paragraph, table, *([plot] if drawn else [])]


def verdicts_of(gains: Mapping[str, Estimate]) -> dict[str, str]:
    """Call each model better, worse or undecided, with Holm's adjustment.

    Without it, one of many equal challengers would often look better.
    """
    adjusted = holm(np.array([gain.p_value for gain in gains.values()], dtype=np.float64))
    return {
        model: (BETTER if gain.value > 0 else WORSE) if p < SIGNIFICANCE else UNDECIDED
        for (model, gain), p in zip(gains.items(), adjusted, strict=True)
    }


def _what_was_tested(context: Context) -> str:
    run, cell = context.run, context.main
    scheme = run.spec.scheme_of(cell.study)
    judged = scheme.judged_loans(run)
    loans = f"{len(judged):,} loans with {pc.sum(judged['defaulted']).as_py():,} defaults"
    finished = run.views.once(cells_of)[cell] | {"replicates": context.replicates(cell)}
    split = scheme.in_words(run, finished, loans)
    # The first release did not store the groups, so its loans count one by one.
    is_grouped = borrowers_of(run) is not None
    together = f" The loans of one {scheme.group} count together." if is_grouped else ""
    return f"From the study {describe(cell)}. {run.spec.data.target_in_words} {split}{together}"


def _in_words(
    gains: Mapping[str, Estimate],
    verdicts: Mapping[str, str],
    baseline: str,
    few: str,
    is_long_run: bool,
) -> str:
    """Say how the models compare. `few` names what there is too little of if no test is made."""
    models = defaultdict(list)
    for model, verdict in verdicts.items():
        models[verdict].append(model)
    sentences = [
        f"{verdict.capitalize()} than {baseline} at ranking loans: {listing(models[verdict])}."
        for verdict in (BETTER, WORSE)
        if models[verdict]
    ]
    if undecided := models[UNDECIDED]:
        if all(math.isnan(gains[model].p_value) for model in undecided):
            sentences.append(
                f"There are too few {few}, or too little spread, to test {listing(undecided)}."
            )
        else:
            named = undecided[0] if len(undecided) > 1 else None
            missed = what_could_be_missed(gains[undecided[0]], len(gains), model=named)
            these = "For the long run, these" if is_long_run else "These"
            sentences.append(
                f"{these} loans cannot tell {baseline} from {listing(undecided)}.{missed}"
            )
    return " ".join(sentences)


def _draw(
    context: Context, gains: Mapping[str, Estimate], figure: matplotlib.figure.Figure
) -> None:
    axes = figure.subplots()
    context.palette.forest(axes, gains)
    axes.set_xlabel(f"Gain in AUC over {context.spec.baseline_model}")
