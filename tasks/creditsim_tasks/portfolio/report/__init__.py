"""The task's chapters of the report."""

from creditsim.report.content import Chapter
from creditsim.results import Run
from creditsim_tasks.portfolio.report import accuracy, tail
from creditsim_tasks.portfolio.report.context import Context


def chapters(run: Run) -> list[Chapter]:
    context = Context(run)
    if not context.relations:
        return [Chapter("Results", ["There are none to show."], ["No unit has been scored."])]
    found = [tail.chapter(context), tail.moments_chapter(context)]
    return found if run.spec.data else [*found, accuracy.chapter(context)]
