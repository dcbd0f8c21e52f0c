"""VaR and expected shortfall in money, for loans with their own PD, exposure and LGD.

The public functions and the `losses` block each build a `Book`. It computes the distribution of the
loss with no simulation: by enumeration for a few loans, and else on a grid by Fourier transform.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.checks import amounts, asset_correlations, fraction, fractions, level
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
    """These figures are in money. Each error estimates how far the numerical method may be off."""

    expected_loss: float
    var: float
    var_error: float
    es: float
    es_error: float


class Book:
    """A Book holds the loans whose loss is uncertain, and the sum that the others surely lose."""

    def __init__(self, pd: Floats, at_stake: Floats, mixture: Callable[[Flags], Mixture]) -> None:
        """`at_stake` is EAD × LGD. `mixture` gives the model of the loans that flags pick."""
        self._is_uncertain = (pd > 0) & (pd < 1) & (at_stake > 0)
        self._certain = at_stake * (pd == 1)
        self._sure_loss = float(self._certain.sum())
        self._amounts = at_stake[self._is_uncertain]
        self._mixture = mixture(self._is_uncertain)
        self._laws: dict[tuple[int, float], LossLaw] = {}
        self.expected_loss = float(pd @ at_stake)

    @classmethod
    def gaussian(
        cls, pd: ArrayLike, ead: ArrayLike, lgd: ArrayLike, correlation: Correlation
    ) -> Book:
        pds = fractions("pd", pd)
        if isinstance(correlation, str):
            correlation = class_correlation(pds, correlation)
        rho = asset_correlations(correlation)
        if (rho > MAX_CORRELATION).any():
            raise ValueError(
                f"asset_correlation must be at most {MAX_CORRELATION}; got {rho.max():g}"
            )
        pds, exposure, severity, rho = _by_loan(
            pd=pds, ead=amounts("ead", ead), lgd=fractions("lgd", lgd), asset_correlation=rho
        )
        return cls(pds, exposure * severity, lambda kept: Gaussian(pds[kept], rho[kept]))

    @classmethod
    def shared_pd(cls, pd: float, ead: ArrayLike, lgd: ArrayLike, rho: float) -> Book:
        moments = Moments(fraction("pd", pd), fraction("rho", rho))
        exposure, severity = _by_loan(ead=amounts("ead", ead), lgd=fractions("lgd", lgd))
        at_stake = exposure * severity
        if rho == 1:  # All default together, as one loan does.
            at_stake = at_stake.sum(keepdims=True)
            moments = Moments(moments.pd, 0.0)
        return cls(np.full(len(at_stake), moments.pd), at_stake, lambda _: SharedBeta(moments))

    def var(self, alpha: float) -> float:
        nothing_is_lost = self._chance_of_no_loss(alpha) >= alpha
        return self._sure_loss + (0.0 if nothing_is_lost else self._law(alpha).var(alpha))

    def es(self, alpha: float) -> float:
        return self._sure_loss + self._law(alpha).es(alpha)

    def contributions(self, alpha: float) -> Floats:
        found: Floats = self._certain.copy()
        found[self._is_uncertain] = self._law(alpha).contributions(alpha)
        return found

    def granular_var(self, alpha: float) -> float:
        """Give the VaR if each loan were countless independent pieces, as Basel assumes."""
        from scipy.special import ndtri

        loans = np.arange(len(self._amounts))
        stressed = self._mixture.pds_given(np.array([-ndtri(level(alpha))]), loans)[:, 0]
        return self._sure_loss + float(self._amounts @ stressed)

    def risk(self, alpha: float) -> LossRisk:
        """Give the expected loss, VaR and ES, with their numerical errors.

        An error is the change when the grid and the nodes are coarser. An inexact grid adds one
        step to that of VaR, and a tenth of one to that of ES.
        """
        law = self._law(alpha)
        rough = self._build(self._steps(alpha) // 2, coarseness=1.3)
        step = law.grid.step if isinstance(law, Transformed) and not law.grid.is_exact else 0.0
        var_error = abs(law.var(alpha) - rough.var(alpha)) + step
        es_error = abs(law.es(alpha) - rough.es(alpha)) + step / 10
        return LossRisk(self.expected_loss, self.var(alpha), var_error, self.es(alpha), es_error)

    def tail(self, alpha: float, losses: Floats) -> Floats:
        """Give the chance of losing more than each of these, on the grid that suits `alpha`."""
        law = self._law(alpha)
        reached = np.searchsorted(self._sure_loss + law.losses, losses, side="right")
        return np.asarray(np.append(1.0, law.above)[reached].clip(0, 1))

    def _law(self, alpha: float) -> LossLaw:
        return self._build(self._steps(level(alpha)))

    def _steps(self, alpha: float) -> int:
        """Give the grid's steps, with more where VaR would lie within the first few."""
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
        """Give the chance of no loss where a grid could blur it, and else 0 to save work."""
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
    """Give the VaR in money: the least loss that is not exceeded with probability `alpha`.

    Defaults depend on one Gaussian factor, as in Basel's formula, but the loans keep their sizes.
    Each array is one number, or has one for each loan.

    Parameters
    ----------
    pd : array_like
        Default probabilities, as fractions.
    ead : array_like
        Exposures at default, in money.
    lgd : array_like
        Losses given default, as fractions of the exposure. They are taken as certain.
    alpha : float
        The confidence level, such as 0.99.
    asset_correlation : array_like or str
        From 0 to 0.99, or the name of a Basel asset class, such as `mortgage`.

    Returns
    -------
    float
        In the money of `ead`. It includes the expected loss.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> pd, ead = [0.01, 0.03, 0.10], [500_000, 80_000, 20_000]
    >>> round(portfolio.loss_var(pd, ead, 0.45, alpha=0.999, asset_correlation=0.15))
    234000
    """
    return Book.gaussian(pd, ead, lgd, asset_correlation).var(alpha)


def loss_es(
    pd: ArrayLike, ead: ArrayLike, lgd: ArrayLike, alpha: float, asset_correlation: Correlation
) -> float:
    """Give the expected shortfall in money: the mean loss in the worst 1 − `alpha` of outcomes.

    Defaults depend on one Gaussian factor, as in Basel's formula, but the loans keep their sizes.
    Each array is one number, or has one for each loan.

    Parameters
    ----------
    pd : array_like
        Default probabilities, as fractions.
    ead : array_like
        Exposures at default, in money.
    lgd : array_like
        Losses given default, as fractions of the exposure. They are taken as certain.
    alpha : float
        The confidence level, such as 0.99.
    asset_correlation : array_like or str
        From 0 to 0.99, or the name of a Basel asset class, such as `mortgage`.

    Returns
    -------
    float
        In the money of `ead`. It includes the expected loss.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> pd, ead = [0.01, 0.03, 0.10], [500_000, 80_000, 20_000]
    >>> round(portfolio.loss_es(pd, ead, 0.45, alpha=0.999, asset_correlation=0.15))
    253752
    """
    return Book.gaussian(pd, ead, lgd, asset_correlation).es(alpha)


def es_contributions(
    pd: ArrayLike, ead: ArrayLike, lgd: ArrayLike, alpha: float, asset_correlation: Correlation
) -> Floats:
    """Give each loan's mean loss in the worst 1 − `alpha` of the portfolio's outcomes.

    Defaults depend on one Gaussian factor, as in Basel's formula, but the loans keep their sizes.
    Each array is one number, or has one for each loan.

    Parameters
    ----------
    pd : array_like
        Default probabilities, as fractions.
    ead : array_like
        Exposures at default, in money.
    lgd : array_like
        Losses given default, as fractions of the exposure. They are taken as certain.
    alpha : float
        The confidence level, such as 0.99.
    asset_correlation : array_like or str
        From 0 to 0.99, or the name of a Basel asset class, such as `mortgage`.

    Returns
    -------
    numpy.ndarray
        In the money of `ead`. They add up to `loss_es`, and share its numerical error, so a part
        below about a ten-thousandth of the largest exposure is only rough.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> pd, ead = [0.01, 0.03, 0.10], [500_000, 80_000, 20_000]
    >>> portfolio.es_contributions(pd, ead, 0.45, alpha=0.999, asset_correlation=0.15).round()
    array([225000.,  24226.,   4526.])
    """
    return Book.gaussian(pd, ead, lgd, asset_correlation).contributions(alpha)


def loss_risk(
    pd: ArrayLike, ead: ArrayLike, lgd: ArrayLike, alpha: float, asset_correlation: Correlation
) -> LossRisk:
    """Give the expected loss, VaR and expected shortfall in money, from one computation.

    Defaults depend on one Gaussian factor, as in Basel's formula, but the loans keep their sizes.
    Each array is one number, or has one for each loan.

    Parameters
    ----------
    pd : array_like
        Default probabilities, as fractions.
    ead : array_like
        Exposures at default, in money.
    lgd : array_like
        Losses given default, as fractions of the exposure. They are taken as certain.
    alpha : float
        The confidence level, such as 0.99.
    asset_correlation : array_like or str
        From 0 to 0.99, or the name of a Basel asset class, such as `mortgage`.

    Returns
    -------
    LossRisk
        `expected_loss`, `var` and `es` in the money of `ead`. `var_error` and `es_error` estimate
        how far the numerical method may be off.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> pd, ead = [0.01, 0.03, 0.10], [500_000, 80_000, 20_000]
    >>> risk = portfolio.loss_risk(pd, ead, 0.45, alpha=0.999, asset_correlation=0.15)
    >>> round(risk.expected_loss), round(risk.var), round(risk.es)
    (4230, 234000, 253752)
    """
    return Book.gaussian(pd, ead, lgd, asset_correlation).risk(alpha)


def shared_pd_loss_risk(
    pd: float, ead: ArrayLike, lgd: ArrayLike, alpha: float, rho: float
) -> LossRisk:
    """Give the figures of `loss_risk`, when all loans share one PD that has a beta distribution.

    Parameters
    ----------
    pd : float
        The mean of the shared PD, as a fraction.
    ead : array_like
        Exposures at default, in money.
    lgd : array_like
        Losses given default, as fractions of the exposure. They are taken as certain.
    alpha : float
        The confidence level, such as 0.99.
    rho : float
        The correlation between two obligors' defaults, from 0 to 1. It is not the asset
        correlation.

    Returns
    -------
    LossRisk
        `expected_loss`, `var` and `es` in the money of `ead`. `var_error` and `es_error` estimate
        how far the numerical method may be off.

    References
    ----------
    Fadda, Luciano and Semeraro (2024), Carlo Alberto Notebook 723, equation 1.1, with unequal
    weights.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> risk = portfolio.shared_pd_loss_risk(0.05, [500, 80, 20], 0.45, alpha=0.99, rho=0.1)
    >>> round(risk.var), round(risk.es)
    (234, 255)
    """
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
