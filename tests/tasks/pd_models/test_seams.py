"""A new analysis is one file and one line, and only the schemes know how a book is split."""

import re
import shutil
from pathlib import Path

import creditsim_tasks
from helpers import finish, loan_spec, saved, start

PACKAGE = Path(creditsim_tasks.__file__).parent
TRIAL = """
from functools import partial

from creditsim.report import Chapter
from creditsim.spec import Fraction, Section
from creditsim.task import Measure
from creditsim_tasks.fitting.measured import measured_metrics
from creditsim_tasks.fitting.metrics import LoanMetric
from creditsim_tasks.pd_models.blocks.base import Block
from creditsim_tasks.pd_models.stored.places import fit_columns


def risky_share(above, unit):
    return {"risky": (unit.predictions.pd > above).mean()}


class Trial(Section):
    above: Fraction


class TrialBlock(Block):
    key = "trial"
    field = (Trial | None, None)

    def declared_metrics(self, spec):
        return {"risky": LoanMetric()}

    def measures(self, run, places):
        return {"risky": Measure(partial(risky_share, run.spec.trial.above), ["risky"])}

    def metric_tables(self, run):
        yield measured_metrics(run.views.measured("risky"), fit_columns(run))

    def views(self, spec):
        return {"risky": "from metrics where metric = 'risky'"}

    def cautions(self, run):
        yield f"{len(run.table('risky'))} risky shares."

    def chapters(self, context):
        low, high = context.mean(context.main, "risky", "logit").interval
        yield Chapter("Trial", [f"Has an interval: {low < high}."])


BLOCK = TrialBlock()
"""


def test_a_trial_block_needs_one_file_and_one_line():
    shutil.copytree(PACKAGE, f"site/{PACKAGE.name}")
    blocks = Path("site", PACKAGE.name, "pd_models/blocks")
    (blocks / "trial.py").write_text(TRIAL)
    listed = (blocks / "__init__.py").read_text()
    (blocks / "__init__.py").write_text(listed.replace('"decisions",', '"decisions", "trial",'))
    spec = saved(loan_spec(models={"logit": {}}, trial={"above": 0.3}))
    assert "3 risky shares." in finish(start("run", spec, "--workers", 0, PYTHONPATH="site"))
    assert "Has an interval: True." in Path("runs/loans/report.html").read_text()


def test_no_file_outside_the_schemes_and_their_inferences_asks_for_the_kind_of_split():
    asking = re.compile(r"\.split\.(date|test_from)|\[.resampling.\]|resampling\.name|OutOfTime")
    found = {
        path.relative_to(PACKAGE).parent.as_posix()
        for path in PACKAGE.rglob("*.py")
        if asking.search(path.read_text())
    }
    assert found == {"fitting/schemes", "fitting/inference"}
