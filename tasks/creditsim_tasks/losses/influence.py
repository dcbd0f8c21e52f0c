"""Each loan's influence on the losses of a replicate's test loans."""

import math
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.influence import PD_GRID, Influences, Tested, on_ratio
from creditsim_tasks.irb.capital import class_correlation
from creditsim_tasks.losses.spec import Losses, loss_metric
from creditsim_tasks.portfolio.factor import Gaussian


def loss_influences(
    settings: Losses,
    amounts: pa.Table,
    tested: Mapping[str, Tested],
    concentration: Mapping[tuple[str, float], float],
) -> Influences:
    """VaR is the granular VaR, which is a sum over the loans, plus the `concentration`. That is
    given by model and level. It grows with the variance of the loans' own losses. By itself it
    hangs on a few large loans, and keeps the interval by overlap."""
    from scipy.special import ndtri

    at_stake = amounts["exposure"].to_numpy() * amounts["lgd"].to_numpy()
    sides = {model: _Portfolio(own, at_stake[own.loans]) for model, own in tested.items()}
    yield "expected_loss", {model: own.on_loss(PD_GRID) for model, own in sides.items()}
    yield "realised_loss", {model: own.on_realised_loss() for model, own in sides.items()}
    for alpha in settings.alpha:
        factor = float(ndtri(alpha))
        in_the_tail = math.exp(-(factor**2) / 2) / math.sqrt(2 * math.pi) / (1 - alpha)
        at_var, at_es = (_stressed(settings, one) for one in (factor, in_the_tail))
        lumpy = {
            model: concentration.get((model, alpha), 0.0) * own.on_log_concentration(at_var)
            for model, own in sides.items()
        }
        for kind, stressed in (("var", at_var), ("es", at_es)):
            yield (
                loss_metric(kind, alpha),
                {model: own.on_loss(stressed) + lumpy[model] for model, own in sides.items()},
            )


def _stressed(settings: Losses, factor: float) -> Floats:
    """The PDs of `PD_GRID` when the factor is so far on its bad side."""
    given = settings.asset_correlation
    rho = class_correlation(PD_GRID, given) if isinstance(given, str) else given
    loans = Gaussian(PD_GRID, np.broadcast_to(rho, PD_GRID.shape))
    return loans.pds_given(np.array([-factor]), np.arange(len(PD_GRID)))[:, 0]


class _Portfolio:
    def __init__(self, tested: Tested, at_stake: Floats) -> None:
        self._tested = tested
        self._at_stake = at_stake

    def on_loss(self, stressed: Floats) -> Floats:
        return self._on_total(self._parts(stressed, 1))

    def on_realised_loss(self) -> Floats:
        return self._on_total(self._tested.weights * self._at_stake * self._tested.defaults)

    def on_log_concentration(self, stressed: Floats) -> Floats:
        spread = stressed * (1 - stressed)
        variance, slope = (self._parts(spread, power) for power in (2, 1))
        return np.asarray(variance / (variance.sum() or 1) - slope / (slope.sum() or 1))

    def _parts(self, by_pd: Floats, power: int) -> Floats:
        amounts = self._tested.weights * self._at_stake**power
        return self._tested.parts_on_grid(by_pd, amounts)

    def _on_total(self, parts: Floats) -> Floats:
        """Of one replicate, whose number of loans is fixed."""
        weights = self._tested.weights
        return np.asarray(on_ratio(parts, weights) * weights.sum() / (len(self._tested.bounds) - 1))
