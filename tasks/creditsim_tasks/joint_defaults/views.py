"""The task's views, and the metrics that follow from what its units stored."""

from collections.abc import Mapping
from itertools import chain

import pyarrow as pa

from creditsim.tables import typed_table
from creditsim.task import View
from creditsim_tasks.fitting.scoring import PREDICTIONS_VIEW, TUNING_VIEW, missing_scores
from creditsim_tasks.joint_defaults.measures import loss_views, rate_effects_view
from creditsim_tasks.joint_defaults.risk import PLACE, risk_metrics, risk_view
from creditsim_tasks.joint_defaults.spec import JointRun, JointSpec
from creditsim_tasks.joint_defaults.unit import STORED_SCORES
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
