"""Loans that default independently once one standard normal factor is known. Low values are bad.

A `Mixture` gives each loan's PD at each value of the factor. The distribution of a book's loss is
computed at a few such values, the nodes, and averaged over them. A `coarseness` above 1 takes fewer
nodes, from which `losses.py` estimates the numerical error.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.portfolio.moments import Moments

_WORST = -7.0
_BEST = 5.5
_STEP = 0.2
_MAX_NODES = 2_000


class Mixture(ABC):
    @abstractmethod
    def pds_given(self, factor: Floats, loans: Indices) -> Floats:
        """Give the PDs of these loans at these values of the factor, as loans × values."""

    @property
    @abstractmethod
    def steepness(self) -> float:
        """Give the most that the probit of a PD moves for each unit of the factor."""

    def nodes(self, coarseness: float = 1.0) -> tuple[Floats, Floats]:
        """Give evenly spaced values of the factor, and their probabilities.

        This is the trapezoid rule, which for a normal weight converges faster than any power of its
        step.
        """
        if self.steepness == 0:
            return np.zeros(1), np.ones(1)
        step = _STEP / max(1.0, 2 * self.steepness)
        count = min(math.ceil((_BEST - _WORST) / step), _MAX_NODES)
        factor = np.linspace(_WORST, _BEST, round(count / coarseness) + 1)
        density = np.exp(-(factor**2) / 2)
        return factor, density / density.sum()


@dataclass(frozen=True)
class Gaussian(Mixture):
    """A loan defaults when √R × the factor + √(1 − R) × its own noise falls below Φ⁻¹(PD)."""

    pd: Floats
    correlation: Floats

    def pds_given(self, factor: Floats, loans: Indices) -> Floats:
        from scipy.special import ndtr

        start, slope = self._probits
        return np.asarray(ndtr(start[loans, None] - slope[loans, None] * factor))

    @cached_property
    def steepness(self) -> float:
        return float(self._probits[1].max(initial=0))

    @cached_property
    def _probits(self) -> tuple[Floats, Floats]:
        from scipy.special import ndtri

        own = np.sqrt(1 - self.correlation)
        return ndtri(self.pd) / own, np.sqrt(self.correlation) / own


@dataclass(frozen=True)
class SharedBeta(Mixture):
    """Every loan has the same PD, which is drawn from a beta distribution."""

    moments: Moments

    def pds_given(self, factor: Floats, loans: Indices) -> Floats:
        return np.tile(self._shared(factor), (len(loans), 1))

    @cached_property
    def steepness(self) -> float:
        from scipy.special import ndtri

        factor = np.linspace(_WORST, _BEST, _MAX_NODES)
        # Where the PD is next to 0 or 1, how it moves no longer matters.
        probits = ndtri(self._shared(factor).clip(1e-6, 1 - 1e-6))
        return float(np.abs(np.diff(probits) / np.diff(factor)).max())

    def _shared(self, factor: Floats) -> Floats:
        from scipy.special import betainccinv, ndtr

        if self.moments.rho == 0 or self.moments.pd in (0, 1):
            return np.full(len(factor), self.moments.pd)
        return np.asarray(betainccinv(*self.moments.beta_parameters(), ndtr(factor)))
