"""This task's portfolios, for its `losses` block."""

from collections import defaultdict

from creditsim_tasks.fitting.default_rate import error_of_the_odds
from creditsim_tasks.fitting.scoring import stored_pds
from creditsim_tasks.joint_defaults.risk import PLACE
from creditsim_tasks.joint_defaults.spec import JointRun
from creditsim_tasks.losses.analysis import Analysis
from creditsim_tasks.losses.one_unit import Portfolio

FULLEST_FIRST = "balance <> 'none', not calibrated, obligors desc, relation, study, balance"


def analyse(run: JointRun) -> Analysis:
    settings = run.spec.losses
    assert settings is not None
    places = defaultdict(list)
    for place in run.table("plan").to_pylist():
        if place["study"] in (settings.studies or run.spec.studies):
            places[place["unit"]].append(place)
    # Synthetic portfolios are independent, so they share no chance in their default rate.
    odds = 1.0 if run.spec.data is None else error_of_the_odds(run)
    portfolios = (
        Portfolio(
            places[unit],
            loans,
            defaults,
            pd,
            odds,
            odds if run.spec.learns_the_level(places[unit][0]) else 1.0,
        )
        for unit, loans, defaults, pd in stored_pds(run, places)
    )
    book = None if run.spec.data is None else run.table("loans")
    return Analysis(run, settings, portfolios, PLACE, book, with_shared_pd=True)
