"""What `joint_defaults` measures of each unit's PDs: its rate effects, and its losses in money.

A rate effect is a metric's shift: how far it moves when the book's default rate rises by one
standard error. All the portfolios from one file share that luck, so their intervals must add it.
`odds` is that rise as a factor on the odds of default, and `pd_odds` is the factor that a model's
PDs would take from it.
"""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa

from creditsim.task import Measure, UnitMeasures
from creditsim_tasks.arrays import PDs
from creditsim_tasks.fitting.default_rate import error_of_the_odds, loss_effects
from creditsim_tasks.fitting.measured import by_series, mean_effects, scored_places
from creditsim_tasks.fitting.metrics import rate_name, with_odds_times
from creditsim_tasks.fitting.predictions import FACTS, ScoredUnit, UnitReader
from creditsim_tasks.fitting.scoring import PD_COLUMNS
from creditsim_tasks.joint_defaults.risk import MEASURES, PLACE, tail_measures
from creditsim_tasks.joint_defaults.spec import JointRun
from creditsim_tasks.losses.one_unit import LOSS_EFFECTS, PortfolioLosses
from creditsim_tasks.losses.views import LossViews
from creditsim_tasks.portfolio.moments import moments_from_pds

FULLEST_FIRST = "balance <> 'none', not calibrated, obligors desc, relation, study, balance"
"""This SQL orders the cells so that the one to show comes first."""

_RISK_EFFECTS = "risk_effects"


def unit_measures(run: JointRun) -> UnitMeasures | None:
    spec = run.spec
    if spec.data is None and spec.losses is None:
        return None
    # Synthetic portfolios are independent, so they share no chance in their default rate.
    odds = 1.0 if spec.data is None else error_of_the_odds(run)
    places = scored_places(run, PLACE)
    pd_odds = by_series(places, lambda place: odds if spec.learns_the_level(place) else 1.0)
    places = places.append_column("pd_odds", pa.array(pd_odds))
    measures = {}
    if spec.data is not None:
        tail_metrics = [rate_name(name, alpha) for alpha in spec.alpha for name in MEASURES]
        names = ["brier", "log_loss", "p", "rho", *tail_metrics]
        measures[_RISK_EFFECTS] = Measure(partial(_effects, spec.alpha), names)
    if spec.losses is not None:
        measures |= run.views.once(_portfolio_losses).measures(places)
    return UnitMeasures(places, PD_COLUMNS.names, UnitReader(odds), measures, FACTS)


def rate_effects_view(run: JointRun) -> pa.Table:
    names = [_RISK_EFFECTS, *([LOSS_EFFECTS] if run.spec.losses else [])]
    return mean_effects(map(run.views.measured, names), PLACE)


def loss_views(run: JointRun) -> LossViews:
    book = None if run.spec.data is None else run.table("loans")
    return LossViews(run, run.views.once(_portfolio_losses), PLACE, book, run.spec.is_given)


def _portfolio_losses(run: JointRun) -> PortfolioLosses:
    assert run.spec.losses is not None
    return PortfolioLosses.of(run, run.spec.losses, with_shared_pd=True)


def _effects(levels: Sequence[float], unit: ScoredUnit) -> dict[str, float]:
    """Give how far each metric moves when the default rate rises by one standard error."""
    effects = loss_effects(unit.predictions, unit.odds)
    if unit.pd_odds != 1:
        now = _tail(unit.predictions.pd, levels)
        raised = _tail(with_odds_times(unit.predictions.pd, unit.pd_odds), levels)
        effects |= {metric: raised[metric] - now[metric] for metric in now}
    return effects


def _tail(pd: PDs, levels: Sequence[float]) -> dict[str, float]:
    moments = moments_from_pds(pd)
    metrics = {"p": moments.pd, "rho": moments.rho}
    for alpha, measures in tail_measures(len(pd), moments, levels):
        metrics |= {rate_name(name, alpha): count / len(pd) for name, count in measures.items()}
    return metrics
