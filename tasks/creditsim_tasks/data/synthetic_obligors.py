"""Synthetic obligors with known PDs, for the task `joint_defaults`.

A relation says how the covariates are drawn, and how the PD follows from them. Five are the logits
of Fadda, Luciano and Semeraro (2024), under the paper's names: independent uniforms (UI), a square
(2S), a normal copula (NC), a t copula (TC), and five with products (5NL). Under `beta` the PDs have
a beta distribution.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, logistic
from creditsim_tasks.portfolio.moments import Moments

Relation = Literal["UI", "2S", "NC", "TC", "5NL", "beta"]

BETA = Moments(0.2, 0.1)

_COPULA_COVARIANCE = np.array([[0.5, -0.2], [-0.2, 0.5]])


class Obligors(NamedTuple):
    covariates: Floats
    true_pd: Floats
    defaults: Flags


def draw_obligors(relation: Relation, count: int, seed: int, beta: Moments = BETA) -> Obligors:
    rng = np.random.default_rng(seed)
    if relation == "beta":
        covariates, true_pd = _with_beta_pds(count, rng, beta)
    else:
        draw, (intercept, *slopes) = _LOGITS[relation]
        covariates = draw(count, rng)
        true_pd = logistic(intercept + covariates @ slopes)
    return Obligors(covariates, true_pd, rng.random(count) < true_pd)


def _squared(count: int, rng: np.random.Generator) -> Floats:
    first = rng.random(count)
    return np.column_stack([first, first**2 + rng.uniform(-0.05, 0.05, count)])


def _correlated_normals(count: int, rng: np.random.Generator) -> Floats:
    return rng.standard_normal((count, 2)) @ np.linalg.cholesky(_COPULA_COVARIANCE).T


# Both copulas feed draws of variance 0.5 to a standard distribution function, so the marginals
# are not uniform. The paper says that they are, but its tables hold only for these.
def _normal_copula(count: int, rng: np.random.Generator) -> Floats:
    from scipy.special import ndtr

    return np.asarray(ndtr(_correlated_normals(count, rng)))


def _t_copula(count: int, rng: np.random.Generator) -> Floats:
    t = _correlated_normals(count, rng) / np.sqrt(rng.chisquare(2, (count, 1)) / 2)
    return np.asarray(0.5 + t / (2 * np.sqrt(2 + t**2)))


def _five_non_linear(count: int, rng: np.random.Generator) -> Floats:
    first, second, third = rng.random((3, count))
    fourth = first * second + rng.uniform(-0.05, 0.05, count)
    return np.column_stack(
        [first, second, third, fourth, first * third + rng.uniform(-0.05, 0.1, count)]
    )


def _with_beta_pds(count: int, rng: np.random.Generator, beta: Moments) -> tuple[Floats, Floats]:
    from scipy.special import betaincinv, ndtr

    normals = rng.standard_normal((count, 2))
    # Weights of unit length keep the index standard normal, so its rank is uniform.
    return ndtr(normals), betaincinv(*beta.beta_parameters(), ndtr(normals @ [0.6, -0.8]))


# Each relation has a function that draws obligors × covariates, and its intercept and slopes.
_LOGITS: dict[str, tuple[Callable[[int, np.random.Generator], Floats], list[float]]] = {
    "UI": (lambda count, rng: rng.random((count, 2)), [-0.2, 1.5, -5.0]),
    "2S": (_squared, [-0.2, 0.7, -5.5]),
    "NC": (_normal_copula, [-0.2, 0.5, -3.2]),
    "TC": (_t_copula, [-0.2, 0.5, -3.2]),
    "5NL": (_five_non_linear, [-0.1, -1, -0.5, -0.5, -1, -1]),
}
