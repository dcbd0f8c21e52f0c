"""The task's chapters of the report."""

from creditsim.report import Chapter
from creditsim_tasks.fitting.provenance import models_chapter
from creditsim_tasks.losses import report as losses
from creditsim_tasks.pd_models.blocks import decisions
from creditsim_tasks.pd_models.blocks.advantage import chapter as sizes
from creditsim_tasks.pd_models.blocks.capital import chapter as capital
from creditsim_tasks.pd_models.blocks.explain import chapter as explanations
from creditsim_tasks.pd_models.blocks.reliability import chapter as calibration
from creditsim_tasks.pd_models.blocks.scorecard import chapter as scorecard
from creditsim_tasks.pd_models.blocks.segments import chapter as segments
from creditsim_tasks.pd_models.blocks.stability import chapter as stability
from creditsim_tasks.pd_models.report import balancing, data, discrimination, tuning
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.predictions import fullest


def chapters(run: PdRun) -> list[Chapter]:
    context = Context(run)
    if context.is_empty:
        return [Chapter("Results", ["There are none to show."], ["No unit has been scored."])]
    return [
        data.chapter(context),
        discrimination.chapter(context),
        *sizes.chapters(context),
        calibration.chapter(context),
        capital.chapter(context),
        _losses(context),
        scorecard.chapter(context),
        explanations.chapter(context),
        stability.chapter(context),
        segments.chapter(context),
        decisions.chapter(context),
        balancing.chapter(context),
        tuning.chapter(context),
        discrimination.every_cell(context),
        models_chapter(run.spec.models),
    ]


def _losses(context: Context) -> Chapter:
    settings = context.spec.losses
    cells = [c for c in context.scored if settings and c.study in (settings.studies or [c.study])]
    if settings is None or not cells:
        return Chapter(losses.TITLE, [])
    cell = fullest(cells)._asdict()
    return losses.chapter(context.run, settings, cell, context.spec.baseline_model, context.palette)
