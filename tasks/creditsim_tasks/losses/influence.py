"""Each loan's influence on the losses of a replicate's test loans, for their intervals.

The *factor* is the economy's one Gaussian factor, in standard deviations on its bad side. If every
loan were tiny, VaR would be the sum of exposure × LGD × the PD given the factor's quantile. ES is
taken as that sum at the factor's mean beyond the quantile. `fitting/influence.py` explains
influences, and the methods named `on_...` give them.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pyarrow as pa

from creditsim_tasks.arrays import Floats, PDs
from creditsim_tasks.fitting.influence import PD_GRID, Influences, TestedLoans, on_ratio
from creditsim_tasks.irb.capital import class_correlation
from creditsim_tasks.losses.spec import CORRELATION, Losses, loss_metric
from creditsim_tasks.portfolio.factor import Gaussian

_Term = Callable[[PDs], Floats]
"""A term gives a value for each test loan, from their PDs."""


def loss_influences(
    settings: Losses,
    amounts: pa.Table,
    tested: Mapping[str, TestedLoans],
    concentration: Mapping[tuple[str, float], float],
) -> Influences:
    """Give the loans' influences on the expected loss, the realised loss, VaR and ES.

    VaR is the granular VaR, which is a sum over the loans, plus the `concentration`. That is given
    by model and level, and grows with the variance of the loans' own losses. As a metric by itself,
    concentration hangs on a few large loans, so it keeps the interval from the overlap.
    """
    from scipy.special import ndtri

    at_stake = amounts["exposure"].to_numpy() * amounts["lgd"].to_numpy()
    by_loan = amounts[CORRELATION].to_numpy() if CORRELATION in amounts.column_names else None
    books = {
        model: _Portfolio(
            test,
            at_stake[test.loans],
            settings.asset_correlation if by_loan is None else by_loan[test.loans],
        )
        for model, test in tested.items()
    }
    yield "expected_loss", {model: book.on_expected_loss() for model, book in books.items()}
    yield "realised_loss", {model: book.on_realised_loss() for model, book in books.items()}
    for alpha in settings.alpha:
        at_var = float(ndtri(alpha))
        at_es = math.exp(-(at_var**2) / 2) / math.sqrt(2 * math.pi) / (1 - alpha)
        on_concentration = {
            model: concentration.get((model, alpha), 0.0) * book.on_log_concentration(at_var)
            for model, book in books.items()
        }
        for kind, factor in (("var", at_var), ("es", at_es)):
            on_loss = {m: book.on_loss(factor) + on_concentration[m] for m, book in books.items()}
            yield loss_metric(kind, alpha), on_loss


def _stressed(pd: PDs, correlation: Floats | float | str, factor: float) -> Floats:
    """Give the PDs when the factor is so far on its bad side."""
    pds = np.asarray(pd, dtype=np.float64)
    rho = class_correlation(pds, correlation) if isinstance(correlation, str) else correlation
    loans = Gaussian(pds, np.broadcast_to(rho, pds.shape))
    return loans.pds_given(np.array([-factor]), np.arange(len(pds)))[:, 0]


class _Portfolio:
    def __init__(
        self, tested: TestedLoans, at_stake: Floats, correlation: Floats | float | str
    ) -> None:
        self._tested = tested
        self._at_stake = at_stake
        self._correlation = correlation

    def on_expected_loss(self) -> Floats:
        return self._on_total(self._parts(self._term(lambda pd: np.asarray(pd, np.float64)), 1))

    def on_loss(self, factor: float) -> Floats:
        return self._on_total(self._parts(self._term(self._stress(factor)), 1))

    def on_realised_loss(self) -> Floats:
        return self._on_total(self._tested.weights * self._at_stake * self._tested.defaults)

    def on_log_concentration(self, factor: float) -> Floats:
        """Give the influences on the log of Σ a²q(1 − q) / Σ aq(1 − q).

        Concentration is taken to be in proportion to that ratio, where a is a loan's exposure × LGD
        and q is its PD given the factor.
        """

        def spread_of(pd: PDs) -> Floats:
            stressed = self._stress(factor)(pd)
            return stressed * (1 - stressed)

        spread = self._term(spread_of)
        variance, slope = (self._parts(spread, power) for power in (2, 1))
        return np.asarray(variance / (variance.sum() or 1) - slope / (slope.sum() or 1))

    def _stress(self, factor: float) -> _Term:
        return partial(_stressed, correlation=self._correlation, factor=factor)

    def _term(self, exact: _Term) -> _Term:
        """Give the term as a look-up if it depends on the PD alone, since that is quicker."""
        if isinstance(self._correlation, np.ndarray):
            return exact
        on_grid = exact(PD_GRID)
        return lambda pd: np.interp(pd, PD_GRID, on_grid)

    def _parts(self, term: _Term, power: int) -> Floats:
        return self._tested.parts(term, self._tested.weights * self._at_stake**power)

    def _on_total(self, parts: Floats) -> Floats:
        """Give the influences on the total of one replicate, whose number of loans is fixed."""
        weights = self._tested.weights
        return np.asarray(on_ratio(parts, weights) * weights.sum() / (len(self._tested.bounds) - 1))
