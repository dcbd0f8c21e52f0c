"""The views and the metrics of `joint_defaults`.

A unit stores its scores, and the default probability p and correlation ρ of its portfolio. The
metrics of VaR, of expected shortfall and of losses in money are derived from what is stored.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, product
from typing import Any

import pyarrow as pa

from creditsim.tables import typed_table
from creditsim.task import Better, Metric, Uncertainty, View
from creditsim_tasks.fitting.inference.random_splits import RandomSplitInference
from creditsim_tasks.fitting.metrics import LoanMetric, of_the_fit, rate_name
from creditsim_tasks.fitting.schemes.partitions import Partitions
from creditsim_tasks.fitting.scoring import PREDICTIONS_VIEW, TUNING_VIEW, missing_scores
from creditsim_tasks.joint_defaults.measures import loss_views, rate_effects_view
from creditsim_tasks.joint_defaults.risk import ASSUMPTION, NAMES, PLACE, risk_metrics, risk_view
from creditsim_tasks.joint_defaults.spec import JointRun, JointSpec
from creditsim_tasks.joint_defaults.unit import GAPS, JUDGED, STORED_SCORES
from creditsim_tasks.losses.views import views_of as views_of_losses

_SYNTHETIC_PREDICTIONS = """
    select plan.* exclude (unit), loan + 1 as obligor, defaulted, pd
    from (
        select unit, unnest(loan) as loan, unnest(defaulted) as defaulted, unnest(pd) as pd
        from _records
    ) join plan using (unit)
"""


def views_of(spec: JointSpec) -> Mapping[str, View]:
    views: dict[str, View] = {"risk": risk_view, "tuning": TUNING_VIEW}
    views |= views_of_losses(loss_views) if spec.losses else {}
    if spec.data is None:
        return views | {"predictions": _SYNTHETIC_PREDICTIONS}
    return views | {"predictions": PREDICTIONS_VIEW, "rate_effects": rate_effects_view}


def derived_metrics(run: JointRun) -> pa.Table:
    rows = chain(missing_scores(run, STORED_SCORES), risk_metrics(run))
    in_money = run.views.once(loss_views).metrics() if run.spec.losses else ()
    return pa.concat_tables(
        [typed_table(rows, {**PLACE, "metric": str, "value": float}), *in_money]
    )


def declared_metrics(spec: JointSpec) -> dict[str, Metric]:
    """Give every metric, with its direction and its kind of interval."""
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
