"""`until`: adding replicates to a cell until its Monte Carlo error is small enough.

It is decided at fixed counts, on the replicates below each, so the result does not depend on the
workers, on interruptions or on what else is stored.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

from creditsim.results.snapshot import Snapshot
from creditsim.running.planning import Plan
from creditsim.task.sample import Sample

FIRST_CHECK = 10


def next_check(count: int) -> int:
    """10, 20, 30, 40, 50, 60, 70, 80, 100, 120, 150 and so on: about a quarter more each time."""
    return count + FIRST_CHECK * max(1, count // (4 * FIRST_CHECK))


def run_until_precise(
    plan: Plan, complete: Callable[[Plan], bool], current: Callable[[], Snapshot]
) -> Plan:
    """The plan with as many replicates as proved necessary, all of them computed.

    `complete` computes what a plan lacks, and says whether that was anything.
    """
    cells = plan.design.cells
    rules = {at: rule for at, cell in enumerate(cells) if (rule := plan.spec.until(cell.study))}
    counts = {at: min(FIRST_CHECK, cells[at].replicates) for at in rules}
    samples: Mapping[str, list[Sample]] = {}
    while rules:
        if complete(plan.with_replicates(counts)) or not samples:
            results = current()
            samples = {
                name: results.samples([name]) for name in {rule.metric for rule in rules.values()}
            }
        for at, rule in list(rules.items()):
            place = {"study": cells[at].study, **cells[at].levels}
            # A cell may have a sample for each of several parameters.
            own = [one for one in samples[rule.metric] if place.items() <= one.cell.items()]
            errors = [one.error_after(model, counts[at]) for one in own for model in one.values]
            if counts[at] == cells[at].replicates or (
                errors and all(e <= rule.mc_error for e in errors)
            ):
                del rules[at]
            else:
                counts[at] = min(next_check(counts[at]), cells[at].replicates)
    settled = plan.with_replicates(counts)
    complete(settled)
    return settled
