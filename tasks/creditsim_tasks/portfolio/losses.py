"""VaR and expected shortfall in money, for loans with their own PD, exposure and LGD."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.checks import amounts, fraction, fractions, level
from creditsim_tasks.irb.capital import class_correlation
from creditsim_tasks.portfolio.factor import Gaussian, Mixture, SharedBeta
from creditsim_tasks.portfolio.loss_law import Enumerated, LossLaw
from creditsim_tasks.portfolio.loss_transform import Transformed
from creditsim_tasks.portfolio.moments import Moments

Correlation = ArrayLike | str

MAX_CORRELATION = 0.99
_MAX_ENUMERATED = 16
_STEPS = 2**13
_MAX_STEPS = 2**17
_MIN_STEPS_TO_VAR = 500
_MAX_TABLE_CELLS = 2**25


class LossRisk(NamedTuple):
    """In money. Each error estimates how far the numerical method may be off."""

    expected_loss: float
    var: float
    var_error: float
    es: float
    es_error: float


class Book:
    """The loans whose loss is uncertain, beside the sum that the others lose for sure."""

    def __init__(self, pd: Floats, at_stake: Floats, mixture: Callable[[Flags], Mixture]) -> None:
        """`mixture` gives the model of the loans that a list of flags picks."""
        self._is_open = (pd > 0) & (pd < 1) & (at_stake > 0)
        self._certain = at_stake * (pd == 1)
        self._amounts = at_stake[self._is_open]
        self._mixture = mixture(self._is_open)
        self._laws: dict[tuple[int, float], LossLaw] = {}
        self.expected_loss = float(pd @ at_stake)

    @classmethod
    def gaussian(
        cls, pd: ArrayLike, ead: ArrayLike, lgd: ArrayLike, correlation: Correlation
    ) -> "Book":
        pds = fractions("pd", pd)
        if isinstance(correlation, str):
            correlation = class_correlation(pds, correlation)
        rho = fractions("asset_correlation", correlation)
        if (rho > MAX_CORRELATION).any():
            raise ValueError(
                f"asset_correlation must be at most {MAX_CORRELATION}; got {rho.max():g}"
            )
        pds, exposure, severity, rho = _by_loan(
            pd=pds, ead=amounts("ead", ead), lgd=fractions("lgd", lgd), asset_correlation=rho
        )
        return cls(pds, exposure * severity, lambda kept: Gaussian(pds[kept], rho[kept]))

    @classmethod
    def shared_pd(cls, pd: float, ead: ArrayLike, lgd: ArrayLike, rho: float) -> "Book":
        moments = Moments(fraction("pd", pd), fraction("rho", rho))
        exposure, severity = _by_loan(ead=amounts("ead", ead), lgd=fractions("lgd", lgd))
        at_stake = exposure * severity
        if rho == 1:  # All default together, as one loan does.
            at_stake = at_stake.sum(keepdims=True)
            moments = Moments(moments.pd, 0.0)
        return cls(np.full(len(at_stake), moments.pd), at_stake, lambda _: SharedBeta(moments))

    def var(self, alpha: float) -> float:
        nothing_is_lost = self._chance_of_no_loss(alpha) >= alpha
        return self._floor + (0.0 if nothing_is_lost else self._law(alpha).var(alpha))

    def es(self, alpha: float) -> float:
        return self._floor + self._law(alpha).es(alpha)

    def contributions(self, alpha: float) -> Floats:
        found: Floats = self._certain.copy()
        found[self._is_open] = self._law(alpha).contributions(alpha)
        return found

    def granular_var(self, alpha: float) -> float:
        """If each loan were cut into countless independent pieces, as Basel's formula assumes."""
        from scipy.special import ndtri

        loans = np.arange(len(self._amounts))
        stressed = self._mixture.pds_given(np.array([-ndtri(level(alpha))]), loans)[:, 0]
        return self._floor + float(self._amounts @ stressed)

    def risk(self, alpha: float) -> LossRisk:
        """The errors are the change when the grid and the nodes are coarser, and for VaR a step."""
        law = self._law(alpha)
        if isinstance(law, Transformed):
            rough = self._build(self._steps(alpha) // 2, 1.3)
            step = 0.0 if law.grid.is_exact else law.grid.step
        else:
            rough = self._build(0, 1.3)
            step = 0.0
        var_error = abs(law.var(alpha) - rough.var(alpha)) + step
        es_error = abs(law.es(alpha) - rough.es(alpha)) + step / 10
        return LossRisk(self.expected_loss, self.var(alpha), var_error, self.es(alpha), es_error)

    def tail(self, alpha: float, losses: Floats) -> Floats:
        """The chance of losing more than each of these, on the grid that suits `alpha`."""
        law = self._law(alpha)
        reached = np.searchsorted(self._floor + law.losses, losses, side="right")
        return np.asarray(np.append(1.0, law.above)[reached].clip(0, 1))

    @cached_property
    def _floor(self) -> float:
        return float(self._certain.sum())

    def _law(self, alpha: float) -> LossLaw:
        return self._build(self._steps(level(alpha)))

    def _steps(self, alpha: float) -> int:
        """More, where VaR would otherwise lie within the first few."""
        law = self._build(_STEPS)
        steps = _STEPS
        if isinstance(law, Transformed) and not law.grid.is_exact:
            limit = min(_MAX_STEPS, _MAX_TABLE_CELLS // len(self._mixture.nodes()[0]))
            to_var = law.var(alpha) / law.grid.step
            while 2 * steps <= limit and to_var * steps < _MIN_STEPS_TO_VAR * _STEPS:
                steps *= 2
        return steps

    def _build(self, steps: int, coarseness: float = 1.0) -> LossLaw:
        if (steps, coarseness) not in self._laws:
            self._laws[steps, coarseness] = (
                Enumerated(self._amounts, self._mixture, coarseness)
                if len(self._amounts) <= _MAX_ENUMERATED
                else Transformed(self._amounts, self._mixture, steps, coarseness)
            )
        return self._laws[steps, coarseness]

    def _chance_of_no_loss(self, alpha: float) -> float:
        """Only where a grid could blur it, and else zero, to spare the work."""
        law = self._law(alpha)
        if not isinstance(law, Transformed) or law.var(alpha) > 3 * law.grid.step:
            return 0.0
        factor, weights = self._mixture.nodes()
        loans = np.arange(len(self._amounts))
        survival = [np.prod(1 - self._mixture.pds_given(one, loans)) for one in factor[:, None]]
        return float(weights @ survival)


def loss_var(
    pd: ArrayLike, ead: ArrayLike, lgd: ArrayLike, alpha: float, asset_correlation: Correlation
) -> float:
    """The least loss that is not exceeded with probability `alpha`. It includes the expected loss.

    Defaults depend on one Gaussian factor, as in Basel's formula, but the loans keep their sizes.
    Each of `pd`, `ead`, `lgd` and `asset_correlation` is one number or has one for each loan.

    Args:
        pd: Default probabilities, as fractions.
        ead: Exposures at default, in money.
        lgd: The fractions of the exposure that are lost. They are taken as certain.
        alpha: The level, such as 0.999.
        asset_correlation: From 0 to 0.99, or the name of a Basel asset class, such as `mortgage`.
    """
    return Book.gaussian(pd, ead, lgd, asset_correlation).var(alpha)


def loss_es(
    pd: ArrayLike, ead: ArrayLike, lgd: ArrayLike, alpha: float, asset_correlation: Correlation
) -> float:
    """The mean loss in the worst 1 − `alpha` of outcomes. The arguments are `loss_var`'s."""
    return Book.gaussian(pd, ead, lgd, asset_correlation).es(alpha)


def es_contributions(
    pd: ArrayLike, ead: ArrayLike, lgd: ArrayLike, alpha: float, asset_correlation: Correlation
) -> Floats:
    """Each loan's mean loss in those outcomes. They add up to `loss_es`."""
    return Book.gaussian(pd, ead, lgd, asset_correlation).contributions(alpha)


def loss_risk(
    pd: ArrayLike, ead: ArrayLike, lgd: ArrayLike, alpha: float, asset_correlation: Correlation
) -> LossRisk:
    """The expected loss, and `loss_var` and `loss_es` with their numerical errors."""
    return Book.gaussian(pd, ead, lgd, asset_correlation).risk(alpha)


def shared_pd_loss_risk(
    pd: float, ead: ArrayLike, lgd: ArrayLike, alpha: float, rho: float
) -> LossRisk:
    """The same when all loans share one PD with a beta distribution, of mean `pd` and default
    correlation `rho`: equation 1.1 of Fadda, Luciano and Semeraro (2024), with unequal weights."""
    return Book.shared_pd(pd, ead, lgd, rho).risk(alpha)


def _by_loan(**given: Floats) -> list[Floats]:
    lengths = {name: len(values) for name, values in given.items() if values.ndim}
    for name, values in given.items():
        if values.ndim > 1:
            raise ValueError(
                f"{name} must be a number or a flat list; got the shape {values.shape}"
            )
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"each list must have one value for each loan, but {found}")
    return list(np.broadcast_arrays(*map(np.atleast_1d, given.values())))
