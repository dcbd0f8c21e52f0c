"""The task's chapters of the report."""

from creditsim.report import Chapter
from creditsim_tasks.fitting.provenance import models_chapter
from creditsim_tasks.joint_defaults.report import accuracy, tail
from creditsim_tasks.joint_defaults.report.context import Context
from creditsim_tasks.joint_defaults.spec import JointRun


def chapters(run: JointRun) -> list[Chapter]:
    context = Context(run)
    if not context.relations:
        return [Chapter("Results", ["There are none to show."], ["No unit has been scored."])]
    found = [tail.chapter(context), tail.moments_chapter(context)]
    found += [] if run.spec.data else [accuracy.chapter(context)]
    return [*found, models_chapter(run.spec.models)]
