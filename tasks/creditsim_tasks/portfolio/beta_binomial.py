"""The number of defaults S when the PD that the obligors share has a beta distribution.

VaR is the least k with P(S ≤ k) ≥ α, and ES = VaR + E(S − VaR)⁺ / (1 − α): Definition 1.2 of
Fadda, Luciano and Semeraro (2024).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import count, fraction, level
from creditsim_tasks.portfolio.moments import Moments

# So that P(S ≤ k) = α, when it holds exactly, is not lost to rounding.
_ROUNDING = 1e-12


class SimulatedRisk(NamedTuple):
    var: int
    var_error: float
    es: float
    es_error: float


def beta_binomial_pmf(obligors: int, pd: float, rho: float) -> Floats:
    """P(S = 0), …, P(S = obligors). With ρ = 0 it is the binomial."""
    size = count("obligors", obligors)
    p = fraction("pd", pd)
    rho = fraction("rho", rho)
    if rho == 1 or p in (0, 1):
        return np.concatenate([[1 - p], np.zeros(size - 1), [p]])
    # Ratios of neighbours, multiplied outwards from the mean: gamma functions of a million, or of
    # 1/ρ, would cancel away most of their digits.
    k = np.arange(size)
    theta = rho / (1 - rho)
    centre = round(size * p)
    steps = (
        np.log((size - k) / (k + 1))
        + np.log(p + k * theta)
        - np.log(1 - p + (size - 1 - k) * theta)
    )
    logs = np.concatenate([-steps[:centre][::-1].cumsum()[::-1], [0.0], steps[centre:].cumsum()])
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def beta_binomial_var(obligors: int, pd: float, alpha: float, rho: float) -> int:
    return tail_risk(beta_binomial_pmf(obligors, pd, rho), alpha)[0]


def beta_binomial_es(obligors: int, pd: float, alpha: float, rho: float) -> float:
    return tail_risk(beta_binomial_pmf(obligors, pd, rho), alpha)[1]


def tail_risk(pmf: Floats, alpha: float) -> tuple[int, float]:
    """The VaR and the ES of a law on 0, 1, 2 and so on."""
    tail = 1 - level(alpha)
    above = pmf[:0:-1].cumsum()[::-1]
    var = int(np.count_nonzero(above > tail + _ROUNDING))
    return var, min(var + float(above[var:].sum()) / tail, len(pmf) - 1.0)


def sample_defaults(
    obligors: int, pd: float, rho: float, *, portfolios: int, seed: int
) -> NDArray[np.int64]:
    """The number of defaults in each of these independent portfolios."""
    moments = Moments(fraction("pd", pd), fraction("rho", rho))
    rng = np.random.default_rng(seed)
    shared = np.full(count("portfolios", portfolios), moments.pd)
    if rho == 1:
        shared = rng.binomial(1, shared).astype(np.float64)
    elif rho > 0 and 0 < pd < 1:
        shared = rng.beta(*moments.beta_parameters(), len(shared))
    return np.asarray(rng.binomial(count("obligors", obligors), shared))


def simulate_risk(
    obligors: int, pd: float, alpha: float, rho: float, *, portfolios: int = 100_000, seed: int = 0
) -> SimulatedRisk:
    """VaR and ES by simulation, each with its Monte Carlo standard error.

    The VaR's is a quarter of the distance between the quantiles that lie two binomial standard
    errors either side of α.
    """
    if portfolios * min(level(alpha), 1 - alpha) < 10:
        raise ValueError(f"{portfolios} portfolios leave fewer than 10 beyond alpha = {alpha:g}")
    sample = sample_defaults(obligors, pd, rho, portfolios=portfolios, seed=seed)
    var, es = tail_risk(np.bincount(sample) / portfolios, alpha)
    reach = 2 * math.sqrt(alpha * (1 - alpha) / portfolios)
    low, high = np.quantile(sample, [alpha - reach, alpha + reach], method="inverted_cdf")
    excess = np.maximum(sample - var, 0) / (1 - alpha)
    return SimulatedRisk(
        var, float(high - low) / 4, es, float(excess.std(ddof=1)) / math.sqrt(portfolios)
    )
