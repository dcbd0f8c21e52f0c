"""A portfolio's VaR and expected shortfall. The functions need no run.

Those with `loss` in their name, and `es_contributions`, are in money. The others count the defaults
of an exchangeable portfolio.
"""

from creditsim_tasks.portfolio.asset_correlation import asset_correlation_from_counts
from creditsim_tasks.portfolio.beta_binomial import (
    beta_binomial_es,
    beta_binomial_pmf,
    beta_binomial_var,
    sample_defaults,
    simulate_risk,
)
from creditsim_tasks.portfolio.bounds import es_bounds, rho_range, var_bounds
from creditsim_tasks.portfolio.extremal import extremal_laws
from creditsim_tasks.portfolio.losses import (
    es_contributions,
    loss_es,
    loss_risk,
    loss_var,
    shared_pd_loss_risk,
)
from creditsim_tasks.portfolio.moments import Moments, moments_from_counts, moments_from_pds

__all__ = [
    "Moments",
    "asset_correlation_from_counts",
    "beta_binomial_es",
    "beta_binomial_pmf",
    "beta_binomial_var",
    "es_bounds",
    "es_contributions",
    "extremal_laws",
    "loss_es",
    "loss_risk",
    "loss_var",
    "moments_from_counts",
    "moments_from_pds",
    "rho_range",
    "sample_defaults",
    "shared_pd_loss_risk",
    "simulate_risk",
    "var_bounds",
]
