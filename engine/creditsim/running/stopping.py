"""`until`: adding replicates to a cell until its Monte Carlo error is small enough.

It is decided at fixed counts, on the replicates below each, so the result does not depend on the
workers, on interruptions or on what else is stored.
"""

from collections.abc import Callable, Mapping

from creditsim.results.snapshot import Snapshot
from creditsim.running.planning import Plan
from creditsim.task.sample import Sample

FIRST_CHECK = 10


def next_check(count: int) -> int:
    """Give the next count to check: 10, 20, ... 80, 100, 120, 150, then about a quarter more."""
    return count + FIRST_CHECK * max(1, count // (4 * FIRST_CHECK))


def run_until_precise(
    plan: Plan, complete: Callable[[Plan], bool], current: Callable[[], Snapshot]
) -> Plan:
    """Compute as many replicates as prove necessary, and give the plan that has just those.

    `complete` computes what a plan lacks, and says whether that was anything.
    """
    cells = plan.design.cells
    rules = {
        position: rule
        for position, cell in enumerate(cells)
        if (rule := plan.spec.until(cell.study))
    }
    counts = {position: min(FIRST_CHECK, cells[position].replicates) for position in rules}
    samples: Mapping[str, list[Sample]] = {}
    while rules:
        if complete(plan.with_replicates(counts)) or not samples:
            results = current()
            samples = {
                name: results.samples([name]) for name in {rule.metric for rule in rules.values()}
            }
        for position, rule in list(rules.items()):
            place = {"study": cells[position].study, **cells[position].levels}
            # A cell may have a sample for each of several parameters.
            in_cell = [
                sample for sample in samples[rule.metric] if place.items() <= sample.cell.items()
            ]
            errors = [
                sample.error_after(model, counts[position])
                for sample in in_cell
                for model in sample.values
            ]
            is_precise = bool(errors) and all(error <= rule.mc_error for error in errors)
            if counts[position] == cells[position].replicates or is_precise:
                del rules[position]
            else:
                counts[position] = min(next_check(counts[position]), cells[position].replicates)
    settled = plan.with_replicates(counts)
    complete(settled)
    return settled
