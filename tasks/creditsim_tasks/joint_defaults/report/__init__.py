"""The chapters of a `joint_defaults` report, in their order."""

from creditsim.report import Chapter
from creditsim_tasks.fitting.provenance import models_chapter
from creditsim_tasks.joint_defaults.measures import FULLEST_FIRST
from creditsim_tasks.joint_defaults.report import accuracy, tail
from creditsim_tasks.joint_defaults.report.context import Context
from creditsim_tasks.joint_defaults.spec import JointRun
from creditsim_tasks.losses import report as losses
from creditsim_tasks.reporting import Column, table_of

_VARIABLES_SHOWN = 30


def chapters(run: JointRun) -> list[Chapter]:
    context = Context(run)
    if not context.relations:
        return [Chapter("Results", ["There are none to show."], ["No unit has been scored."])]
    return [
        tail.chapter(context),
        _losses(run, context),
        tail.moments_chapter(context),
        _data(run) if run.spec.data else accuracy.chapter(context),
        models_chapter(run.spec.models),
    ]


def _losses(run: JointRun, context: Context) -> Chapter:
    settings = run.spec.losses
    rows = run.sql(f"from losses order by {FULLEST_FIRST} limit 1").to_pylist() if settings else []
    if settings is None or not rows:
        return Chapter(losses.TITLE, [])
    cell = {name: rows[0][name] for name in ("study", *run.factors)}
    return losses.chapter(run, settings, cell, context.fitted[0], context.palette)


def _data(run: JointRun) -> Chapter:
    stored = run.views.stored("descriptives")
    if stored is None:
        return Chapter("Data", [])
    titles = {"mean": "Mean", "sd": "Standard deviation", "least": "Least", "greatest": "Greatest"}
    table = table_of(
        "The default flag and the numeric features. The view descriptives has them all.",
        stored.slice(0, _VARIABLES_SHOWN).to_pylist(),
        Column("Variable", "variable"),
        Column("Loans", "loans", ","),
        *(Column(title, name, lambda x: x and f"{x:,.6g}") for name, title in titles.items()),
    )
    return Chapter("Data", [table])
