"""Every metric of the task, with its direction and its kind of interval."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from creditsim.task import Better, Metric, Uncertainty
from creditsim_tasks.fitting.inference.random_splits import RandomSplitInference
from creditsim_tasks.fitting.metrics import LoanMetric, of_the_fit, rate_name
from creditsim_tasks.fitting.schemes.partitions import Partitions
from creditsim_tasks.joint_defaults.risk import ASSUMPTION, NAMES
from creditsim_tasks.joint_defaults.spec import JointRun, JointSpec
from creditsim_tasks.joint_defaults.unit import GAPS, JUDGED


def declared_metrics(spec: JointSpec) -> dict[str, Metric]:
    # A lower VaR is no merit: an overfitted model can give one.
    unranked = of_the_fit(Better.NEITHER)
    tail: dict[str, Metric] = {}
    for (measure, name), alpha in product(NAMES.items(), spec.alpha):
        independent = rate_name(f"{measure}_independent", alpha)
        beside = {"independent": independent}
        title = f"{name} at {alpha:g}, as a share of the portfolio"
        counted = of_the_fit(Better.NEITHER, title, ".1%")
        tail[rate_name(measure, alpha)] = replace(counted, beside=beside, remark=ASSUMPTION)
        tail[independent] = replace(counted, title=f"{title}, if they are independent")
    return {
        **JUDGED,
        **dict.fromkeys([f"{name}_gap" for name in GAPS], Metric(Better.LOWER)),
        "pd_error": Metric(Better.LOWER),
        **dict.fromkeys(["p_error", "rho_error"], Metric(Better.NEAREST_ZERO)),
        **dict.fromkeys(["p", "rho"], unranked),
        **tail,
        **(spec.losses.declared_metrics() if spec.losses else {}),
    }


def uncertainty(run: JointRun, cell: Mapping[str, Any], name: str) -> Uncertainty | None:
    metric = declared_metrics(run.spec).get(name)
    if run.spec.data is None:
        # Synthetic portfolios are independent, and the true model's errors are zero for certain.
        return Uncertainty(0.0)
    if not isinstance(metric, LoanMetric):
        return None
    return RandomSplitInference(Partitions()).uncertainty(run, cell, name, metric, None)
