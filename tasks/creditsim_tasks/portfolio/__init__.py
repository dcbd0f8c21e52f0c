"""Joint defaults in an exchangeable portfolio: VaR, expected shortfall and their bounds.

The functions need no run. Risk measures are in numbers of defaults.
"""

from creditsim_tasks.portfolio.beta_binomial import (
    beta_binomial_es,
    beta_binomial_pmf,
    beta_binomial_var,
    sample_defaults,
    simulate_risk,
)
from creditsim_tasks.portfolio.bounds import es_bounds, rho_range, var_bounds
from creditsim_tasks.portfolio.moments import Moments, moments_from_counts, moments_from_pds

__all__ = [
    "Moments",
    "beta_binomial_es",
    "beta_binomial_pmf",
    "beta_binomial_var",
    "es_bounds",
    "moments_from_counts",
    "moments_from_pds",
    "rho_range",
    "sample_defaults",
    "simulate_risk",
    "var_bounds",
]
