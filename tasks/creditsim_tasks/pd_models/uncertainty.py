"""What each metric's corrected interval allows for. docs/statistics.md gives the reasons."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from creditsim.task import Uncertainty
from creditsim_tasks.fitting.metrics import LoanMetric, Outcome, Overlap, Shift
from creditsim_tasks.fitting.partition import BOOTSTRAP, GROUP
from creditsim_tasks.fitting.uncertainty import effective_outcomes, overlap_of, rate_shifts
from creditsim_tasks.pd_models.metrics import capital_metric, declared_metrics
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.predictions import CellKey, cells_of, judged_loans

Row = Mapping[str, Any]


def uncertainty(run: PdRun, cell: Row, name: str) -> Uncertainty | None:
    metric = run.views.once(_declared).get(name)
    if metric is None:
        return None
    floor = 0.0
    if metric.share_of is not None:
        # Agresti and Coull's variance for a share of which no case was seen.
        floor = 2 / max(run.views.once(_tested_loans)[metric.share_of], 1) ** 2
    shifts: Mapping[str, float] = {}
    if metric.shift is Shift.DEFAULT_RATE:
        shifts = rate_shifts(run, cell, name)
    elif metric.shift is Shift.NOISY_GRADES:
        shifts = run.views.once(savings_from_chance).get((CellKey.of(cell), name), {})
    return Uncertainty(overlap_in(run, cell, metric), shifts, floor)


def overlap_in(run: PdRun, cell: Row, metric: LoanMetric) -> float:
    if run.spec.split.date is not None and metric.overlap is not Overlap.UNKNOWN:
        # Both periods are resampled alike, and a pair is only ever split one way round.
        return float(cell["overlap"])
    return overlap_of(metric, cell)


def _declared(run: PdRun) -> Mapping[str, LoanMetric]:
    return declared_metrics(run.spec)


def savings_from_chance(run: PdRun) -> dict[tuple[CellKey, str], dict[str, float]]:
    """By cell, metric and model: how much of the observed saving is due to noisy default rates."""
    means = run.sql(
        """
        select study, rows, features, balance, model, asset_class,
            avg(saving_from_chance order by replicate) as chance
        from capital semi join validation using (study, rows, features, balance, model, replicate)
        where saving_from_chance is not null group by all
        """
    )
    found: dict[tuple[CellKey, str], dict[str, float]] = defaultdict(dict)
    for row in means.to_pylist():
        metric = capital_metric("saving_observed", row["asset_class"])
        found[CellKey.of(row), metric][row["model"]] = row["chance"]
    return found


def cautions(run: PdRun) -> Iterator[str]:
    """Where this run cannot give the best estimates or intervals."""
    cells = run.views.once(cells_of).values()
    bootstraps = [cell for cell in cells if cell["resampling"] == BOOTSTRAP]
    too_low = "a model sees only 63% of the loans in each, so its scores are a little low."
    if any("plain_fit" not in cell for cell in bootstraps):
        yield (
            "This run has no plain fit on all the training rows. Its estimates are means over "
            f"bootstrap samples; {too_low} `creditsim run` on its spec.yaml would add that fit."
        )
    elif not all(cell["plain_fit"] for cell in bootstraps):
        yield f"With fewer features than all, estimates are means over bootstrap samples; {too_low}"
    split = run.spec.split
    if split.group and GROUP not in run.table("loans").column_names:
        yield (
            "This run did not store each loan's group, so some of its intervals may be too narrow. "
            "`creditsim run` on its spec.yaml would add the groups, with no refit."
        )


def _tested_loans(run: PdRun) -> dict[Outcome, float]:
    defaults, others = effective_outcomes(run.views.once(judged_loans))
    return {Outcome.DEFAULT: defaults, Outcome.GOOD: others}
