"""Every metric of the task, with its direction and its kind of interval."""

from collections.abc import Mapping
from typing import Any

from creditsim.task import Better, Metric, Uncertainty
from creditsim_tasks.fitting.metrics import LoanMetric, Shift, of_the_fit
from creditsim_tasks.fitting.uncertainty import overlap_of, rate_shifts
from creditsim_tasks.joint_defaults.risk import metric_name
from creditsim_tasks.joint_defaults.spec import JointRun, JointSpec
from creditsim_tasks.joint_defaults.unit import GAPS, JUDGED


def declared_metrics(spec: JointSpec) -> dict[str, Metric]:
    tail = [metric_name(measure, alpha) for measure in ("var", "es") for alpha in spec.alpha]
    return {
        **JUDGED,
        **dict.fromkeys([f"{name}_gap" for name in GAPS], Metric(Better.LOWER)),
        "pd_error": Metric(Better.LOWER),
        **dict.fromkeys(["p_error", "rho_error"], Metric(Better.NEAREST_ZERO)),
        # A lower VaR is no merit: an overfitted model can give one.
        **dict.fromkeys(["p", "rho", *tail], of_the_fit(Better.NEITHER)),
    }


def uncertainty(run: JointRun, cell: Mapping[str, Any], name: str) -> Uncertainty | None:
    metric = declared_metrics(run.spec).get(name)
    # Synthetic portfolios are independent of each other.
    if run.spec.data is None or not isinstance(metric, LoanMetric):
        return None
    shifts = rate_shifts(run, cell, name) if metric.shift is Shift.DEFAULT_RATE else {}
    return Uncertainty(overlap_of(metric, cell), shifts)
