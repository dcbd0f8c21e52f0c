"""The IRB approach: regulatory capital, rating scales and supervisory tests, as plain functions."""

from creditsim_tasks.irb.backtests import (
    adjacent_grade_test,
    binomial_test,
    ecb_herfindahl_index,
    herfindahl_index,
    hosmer_lemeshow_test,
    jeffreys_test,
    migration_bandwidths,
    population_stability_index,
    portfolio_z_test,
    spiegelhalter_test,
)
from creditsim_tasks.irb.capital import (
    capital_requirement,
    defaulted_capital_requirement,
    risk_weighted_assets,
)
from creditsim_tasks.irb.correlated import long_run_default_rate, multi_year_test, vasicek_test
from creditsim_tasks.irb.delong import delong_interval, delong_test
from creditsim_tasks.irb.low_default import most_prudent_pd
from creditsim_tasks.irb.scale import TEN_GRADES, ScaleRules, grade_loans, merge_grades

__all__ = [
    "TEN_GRADES",
    "ScaleRules",
    "adjacent_grade_test",
    "binomial_test",
    "capital_requirement",
    "defaulted_capital_requirement",
    "delong_interval",
    "delong_test",
    "ecb_herfindahl_index",
    "grade_loans",
    "herfindahl_index",
    "hosmer_lemeshow_test",
    "jeffreys_test",
    "long_run_default_rate",
    "merge_grades",
    "migration_bandwidths",
    "most_prudent_pd",
    "multi_year_test",
    "population_stability_index",
    "portfolio_z_test",
    "risk_weighted_assets",
    "spiegelhalter_test",
    "vasicek_test",
]
