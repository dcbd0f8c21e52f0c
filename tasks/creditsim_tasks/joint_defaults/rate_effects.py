"""The view `rate_effects`, for portfolios drawn from a loan file. See `fitting.default_rate`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from creditsim.tables import typed_table
from creditsim_tasks.arrays import PDs
from creditsim_tasks.fitting.default_rate import error_of_the_odds, loss_effects
from creditsim_tasks.fitting.metrics import rate_name, with_odds_times
from creditsim_tasks.fitting.scoring import stored_pds
from creditsim_tasks.joint_defaults.losses import analyse
from creditsim_tasks.joint_defaults.risk import MEASURES, PLACE
from creditsim_tasks.joint_defaults.spec import JointRun
from creditsim_tasks.portfolio.beta_binomial import beta_binomial_pmf, tail_risk
from creditsim_tasks.portfolio.moments import moments_from_pds

_KEY = {name: kind for name, kind in PLACE.items() if name != "replicate"} | {"metric": str}


def rate_effects_view(run: JointRun) -> pa.Table:
    by_unit = typed_table(_unit_effects(run), {**_KEY, "effect": float})
    means = by_unit.group_by(list(_KEY), use_threads=False).aggregate([("effect", "mean")])
    return means.rename_columns({"effect_mean": "effect"})


def _unit_effects(run: JointRun) -> Iterator[dict[str, Any]]:
    places = defaultdict(list)
    for place in run.table("plan").to_pylist():
        places[place["unit"]].append(place)
    odds = error_of_the_odds(run)
    for unit, _, defaults, pd in stored_pds(run, places):
        now = _tail(pd, run.spec.alpha)
        raised = _tail(with_odds_times(pd, odds), run.spec.alpha)
        for place in places[unit]:
            effects = loss_effects(defaults, pd, odds)
            if run.spec.learns_the_level(place):
                effects |= {metric: raised[metric] - now[metric] for metric in now}
            for metric, effect in effects.items():
                yield {**place, "metric": metric, "effect": effect}
    for own, effects in run.views.once(analyse).effects if run.spec.losses else ():
        yield from ({**own, "metric": metric, "effect": effects[metric]} for metric in effects)


def _tail(pd: PDs, levels: list[float]) -> dict[str, float]:
    moments = moments_from_pds(pd)
    law = beta_binomial_pmf(len(pd), *moments)
    measures = {"p": moments.pd, "rho": moments.rho}
    independent = beta_binomial_pmf(len(pd), moments.pd, 0.0)
    for alpha in levels:
        found = (*tail_risk(law, alpha), *tail_risk(independent, alpha))
        for name, defaults in zip(MEASURES, found, strict=True):
            measures[rate_name(name, alpha)] = defaults / len(pd)
    return measures
