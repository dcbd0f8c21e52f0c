"""The sentence that names the periods in which a model's PDs were too low.

It is both a caution after the run and a finding of `chapter.py`, which imports Matplotlib.
"""

from collections import defaultdict

from creditsim.tables import rows_where
from creditsim.task import PERIOD
from creditsim.wording import listing
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.periods import remark_on_obligors
from creditsim_tasks.pd_models.stored.places import CellKey
from creditsim_tasks.reporting import rejected


def bad_periods(run: PdRun, cell: CellKey) -> str | None:
    """Say in which periods the PDs were too low, allowing for the number of periods tested."""
    if not (independent := _where_too_low(run, cell, "jeffreys_p")):
        return None
    under = f"one factor with {run.spec.section(Capital).correlation_in_words}"
    verdict = f"Under {under}, bad years can explain that."
    if correlated := _where_too_low(run, cell, "vasicek_p"):
        verdict = f"Even under {under}, they were too low {correlated}."
    remark = run.views.once(remark_on_obligors)
    return f"By Jeffreys' test, the PDs were too low {independent}. {verdict}{remark}"


def _where_too_low(run: PdRun, cell: CellKey, test: str) -> str:
    """Say where a test rejects, as in "in 2009, 2010 for logit, cart"."""
    by_periods = defaultdict(list)
    for model in run.spec.models:
        rows = rows_where(run.table("periods"), **cell._asdict(), model=model).to_pylist()
        if bad := [str(row[PERIOD]) for row in rejected(rows, test)]:
            by_periods[listing(bad)].append(model)
    return "; ".join(f"in {when} for {listing(models)}" for when, models in by_periods.items())
