"""Choosing a scorecard's terms by the evidence for each, given the others. Start at `choose`.

A term is a candidate column of the logit. A number can have two *rival* terms, its weights of
evidence and a trend, of which at most one is kept. A *pilot* logit is fitted on the strongest
features, and near it the log likelihood is about quadratic in the slopes. So one pass over the
loans gives the z-score of every term beside any set of the others, and a stepwise search needs no
more data. Here a positive slope or z-score means that a term works as its default rates suggest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from creditsim_tasks.arrays import Flags, Floats, Indices, logistic
from creditsim_tasks.learners.linear.newton import Objective, minimise
from creditsim_tasks.learners.scorecard.evidence import Evidence
from creditsim_tasks.learners.scorecard.regression import columns_of_terms, look_up
from creditsim_tasks.learners.scorecard.terms import Kind, Term

_FALSE_DISCOVERY_RATE = 0.2
"""This rate is only nominal, since a number has two chances: its weights and its trend."""
_TAKEN_AS_REAL = 2
"""A book is credited with this many discoveries, so that a tiny one keeps its few features."""
_FEW_DEFAULTS = 200
"""With fewer defaults than this, a test misses many features that would help to predict."""
_WORTH_WANTED = 0.99
"""On such a book, a shorter card must reach this share of the best card's expected power."""
_USUALLY_REAL = 10
"""This is the mean of the exponential prior on how many of such a book's features are real."""
_PLAIN_Z = 1.96
"""No term is called negligible with a z-score as high as this."""
_NEGLIGIBLE = 0.005
"""A doubtful term is not worth having if it has less than this share of the card's chi-squared."""
_NEGLIGIBLE_IF_PROVEN = 0.001
"""This is the same share for a term that is significant on its own."""
_PRICE_OF_REVERSING = 1.0
"""A z-score must be this much higher for points that run against the feature's default rates."""
_HANDICAP_OF_A_TREND = 0.5
"""A trend's z-score must be this much higher to replace the feature's weights of evidence."""
_PILOT_FEATURES = 12
_PILOT_STEPS = 10
_PILOT_TOLERANCE = 1e-2
_ROWS_AT_ONCE = 8192
_MIN_PD = 1e-6


class Choice(NamedTuple):
    """This is the outcome of the search, with an entry for each term."""

    is_kept: Flags
    is_reversed: Flags
    is_proven: Flags
    """This is true if the term is significant on its own."""
    is_contradicted: Flags
    """This is true if the term alone plainly works the wrong way, as it can under `monotone`."""
    penalties: Floats
    """Its slope deserves this ridge penalty, as a share of the outcomes' total variance."""


def choose(terms: Sequence[Term], features: int, evidence: Evidence, *, is_large: bool) -> Choice:
    """Choose among the terms that were found by trying this many features."""
    alone, variances = np.reshape([_on_its_own(term) for term in terms], (-1, 2)).T
    owners = np.unique([term.characteristic.feature for term in terms], return_inverse=True)[1]
    best = _best_of_each_feature(alone, owners)
    is_on_ranges = np.array([term.kind is not Kind.APART for term in terms])
    pilot = _pilot(alone, owners, is_on_ranges)
    needed = _needed_z(features)
    if evidence.totals.min() < _FEW_DEFAULTS * np.median([term.overcount for term in terms]):
        needed = np.minimum(needed, _useful_z(alone[best], features))
    hessian, gradient = _quadratic(terms, pilot, evidence, is_large=is_large)
    search = _Search(
        hessian,
        gradient,
        freedoms=np.array([term.freedom for term in terms]),
        overcounts=np.array([term.overcount for term in terms]),
        may_reverse=np.array([term.may_reverse for term in terms]),
        is_on_ranges=is_on_ranges,
        handicaps=np.array([_HANDICAP_OF_A_TREND * (term.kind is Kind.TREND) for term in terms]),
        owners=owners,
        proven=np.where(alone >= _bar(alone[best], needed), alone, -np.inf),
        needed=needed,
    )
    is_kept, fit = search.run(np.ones(len(terms), bool), np.zeros(len(terms)))
    ridge = np.zeros(len(terms))
    if is_kept.any():
        # The effects are taken as draws from a normal distribution as wide as those just found.
        ridge = variances * is_kept.sum() / (variances @ fit.slopes**2)
        is_kept, fit = search.run(is_kept, ridge)
    # Half of the freedom served better than all or none, since not all of it went on noise.
    penalties = search.overcounts * (ridge + search.freedoms / 2)
    return Choice(
        is_kept,
        fit.slopes < 0,
        search.proven >= _PLAIN_Z,
        alone <= -_PLAIN_Z,
        penalties * evidence.totals.sum() / evidence.totals.prod(),
    )


def _z_scores(scores: Floats, information: Floats, freedoms: Floats) -> Floats:
    """Give the z-scores of terms whose `scores` have had their degrees of freedom taken off.

    Values that were fitted to the defaults add their degrees of freedom to both the mean and the
    variance of the score, even for pure noise (Stein's lemma).
    """
    return np.asarray(scores / np.sqrt(information + freedoms))


def _on_its_own(term: Term) -> tuple[float, float]:
    """Give the term's z-score in a card that has no other, and the variance of its values."""
    sizes = term.counts.sum(axis=1)
    rate = term.counts[:, 1].sum() / sizes.sum()
    centred = term.fitted - sizes @ term.fitted / sizes.sum()
    squares = sizes @ centred**2
    score = -centred @ term.counts[:, 1]
    information = 1 + rate * (1 - rate) * squares
    # Only a score of the right sign can be owed to fitted values.
    freedom = np.clip(score, 0, term.freedom)
    return float(_z_scores(score - freedom, information, freedom)), squares / sizes.sum()


def _needed_z(features: int) -> Floats:
    """Give the z-score that the first, second and each further feature of a card needs.

    The k-th of m features needs a p-value of qk / (m + 1 − k(1 − q)), at the false discovery rate
    q. That starts as Benjamini and Hochberg's rule, and grows lenient where most features are real.
    """
    rank = np.arange(1, features + 1) + _TAKEN_AS_REAL
    rate = _FALSE_DISCOVERY_RATE
    return np.asarray(-ndtri(rate * rank / (rank[-1] + 1 - rank * (1 - rate)) / 2))


def _useful_z(z: Floats, features: int) -> float:
    """Give the least z-score that is worth a place in the card, even without proof.

    Many weak features can be told from noise together, where none can alone. So some share of the
    features is taken to be real, with normal effects of some spread, and both are weighed by how
    well they explain the z-scores. That gives each feature's expected effect e. A card whose slopes
    follow z has the expected power Σze / √Σz², and the shortest that is near the best sets the bar.
    """
    z = np.sort(np.pad(z.clip(0), (0, features - len(z))))[::-1]
    if not z[0]:
        return np.inf
    shares = np.linspace(0.025, 0.975, 20)[:, None, None]
    spreads = np.geomspace(1, 256, 17)[:, None]
    as_real = np.log(shares) - (np.log1p(spreads) + z**2 / (1 + spreads)) / 2
    as_either = np.logaddexp(as_real, np.log1p(-shares) - z**2 / 2)
    belief = softmax(as_either.sum(axis=2, keepdims=True) - shares * features / _USUALLY_REAL)
    effects = z * (belief * np.exp(as_real - as_either) * spreads / (1 + spreads)).sum(axis=(0, 1))
    power = np.cumsum(z * effects) / np.sqrt(np.cumsum(z**2))
    last = np.argmax(power >= _WORTH_WANTED * power.max())
    return float(z[last] + np.append(z, 0)[last + 1]) / 2


def _bar(z: Floats, needed: Floats) -> float:
    """Give the least z-score that is significant, stepping down from the features' highest."""
    passed = np.cumprod(np.sort(z)[::-1] >= needed[: len(z)]).sum()
    return float(needed[max(passed - 1, 0)])


def _best_of_each_feature(z: Floats, owners: Indices) -> Indices:
    order = np.argsort(-z, kind="stable")
    return np.asarray(order[np.unique(owners[order], return_index=True)[1]])


def _pilot(alone: Floats, owners: Indices, is_on_ranges: Flags) -> Indices:
    """List the terms of the strongest features, but for the weaker of any two rivals.

    A feature enters whole. Without its missing values the slope of its ranges can lie so far off
    that the approximation gives it the wrong sign.
    """
    best = _best_of_each_feature(alone, owners)
    strongest = owners[best[np.argsort(-alone[best], kind="stable")[:_PILOT_FEATURES]]]
    is_in = np.isin(owners, strongest)
    is_in[_weaker_rivals(is_in & is_on_ranges, alone, owners)] = False
    return np.flatnonzero(is_in)


def _weaker_rivals(is_rival: Flags, merit: Floats, owners: Indices) -> Indices:
    """List the weaker term of each feature that has both its weights and its trend."""
    rivals = np.flatnonzero(is_rival)
    return np.delete(rivals, _best_of_each_feature(merit[rivals], owners[rivals]))


def _quadratic(
    terms: Sequence[Term], pilot: Indices, evidence: Evidence, *, is_large: bool
) -> tuple[Floats, Floats]:
    """Give the log likelihood's Hessian, and its gradient at slopes of 0, as seen from the pilot.

    The intercept is taken out by centring.
    """
    rows = len(evidence.outcomes)
    columns = columns_of_terms(
        [terms[at] for at in pilot], rows, is_large=is_large, precision=np.float32
    )
    objective = Objective(columns, evidence.outcomes.astype(float), evidence.weights, 1.0, False)
    solution = minimise(objective, _PILOT_STEPS, _PILOT_TOLERANCE)
    pd = logistic(solution.intercept + objective.times(solution.slopes)).clip(_MIN_PD, 1 - _MIN_PD)
    variance = pd * (1 - pd)
    # With a column of ones and one of working residuals, one product gives all the sums.
    gram = _gram(terms, (pd - evidence.outcomes) / variance, evidence.weights * variance)
    centred = gram - np.outer(gram[-1], gram[-1] / gram[-1, -1])
    # The lift keeps near-copies solvable, whatever single precision has done to their sums.
    hessian = (centred + np.diag(1e-5 * gram.diagonal()))[:-2, :-2]
    return hessian, centred[-2, :-2] - hessian[:, pilot] @ solution.slopes


def _gram(terms: Sequence[Term], residuals: Floats, weights: Floats) -> Floats:
    """Give Xᵀ diag(weights) X, where X has the terms, then the residuals, then ones."""
    tables: list[Floats] = [term.by_code().astype(np.float32) for term in terms]
    gram = np.zeros((len(terms) + 2, len(terms) + 2))
    block: Floats = np.empty((len(gram), _ROWS_AT_ONCE), np.float32)
    for start in range(0, len(weights), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        part = block[:, : len(weights[rows])]
        part[-1] = np.sqrt(weights[rows])
        part[-2] = part[-1] * residuals[rows]
        roots = part[-1]
        for out, table, term in zip(part[:-2], tables, terms, strict=True):
            look_up(table, term.codes[rows], roots, out)
        gram += part @ part.T
    return gram


class _Fit(NamedTuple):
    slopes: Floats
    z: Floats
    """This is each term's z-score beside the other kept terms, whether or not it is kept itself."""
    chi_squared: float


@dataclass(frozen=True)
class _Search:
    """This selects stepwise in the quadratic approximation. Its arrays run over the terms."""

    hessian: Floats
    gradient: Floats
    freedoms: Floats
    overcounts: Floats
    may_reverse: Flags
    is_on_ranges: Flags
    handicaps: Floats
    owners: Indices
    """This is the number of the term's feature."""
    proven: Floats
    """This is the term's z-score on its own if that is significant, or else minus infinity."""
    needed: Floats
    """These are the values of `_needed_z`."""

    def run(self, start: Flags, ridge: Floats) -> tuple[Flags, _Fit]:
        """Drop the weakest terms until all the rest pass, and take back any that then would.

        Starting from every term finds a pair of features whose effects cancel. A term is taken
        back only once, so that the search ends.
        """
        is_kept = start.copy()
        has_returned = np.zeros(len(start), bool)
        while True:
            fit = self._fit(is_kept, ridge)
            strength = np.where(
                self.may_reverse, np.maximum(fit.z, -fit.z - _PRICE_OF_REVERSING), fit.z
            )
            passes = self._passes(fit, strength)
            merit = strength - self.handicaps
            if len(failing := np.flatnonzero(is_kept & ~passes)):
                weakest_first = failing[np.argsort(merit[failing], kind="stable")]
                is_kept[weakest_first[: max(1, len(failing) // 4)]] = False
            elif len(losers := _weaker_rivals(is_kept & self.is_on_ranges, merit, self.owners)):
                is_kept[losers] = False
            elif len(waiting := np.flatnonzero(passes & ~is_kept & ~has_returned)):
                strongest = waiting[merit[waiting].argmax()]
                is_kept[strongest] = has_returned[strongest] = True
            else:
                return is_kept, fit

    def _fit(self, is_kept: Flags, ridge: Floats) -> _Fit:
        lift = self.overcounts * (1 + ridge)
        gradient = self.gradient - self.overcounts * self.freedoms
        across = self.hessian[is_kept]
        inverse = np.linalg.inv(across[:, is_kept] + np.diag(lift[is_kept]))
        slopes = np.zeros(len(is_kept))
        slopes[is_kept] = inverse @ gradient[is_kept]
        scores = gradient - slopes[is_kept] @ across
        information = self.hessian.diagonal() + lift
        outside = across[:, ~is_kept]
        information[~is_kept] -= (outside * (inverse @ outside)).sum(axis=0)
        information[is_kept] = 1 / inverse.diagonal()
        scores[is_kept] = (slopes * information)[is_kept]
        z = _z_scores(scores / self.overcounts, information / self.overcounts, self.freedoms)
        overcount = self.overcounts[is_kept].mean() if is_kept.any() else 1
        return _Fit(slopes, z, float(slopes @ gradient / overcount))

    def _passes(self, fit: _Fit, strength: Floats) -> Flags:
        """Say which terms earn a place beside those that are kept.

        Among correlated features a small book cannot tell which is needed, and several predict
        better than one. So a term that is significant on its own need only add a little.
        """
        floor, lower_floor = (
            min(_PLAIN_Z, np.sqrt(share * fit.chi_squared))
            for share in (_NEGLIGIBLE, _NEGLIGIBLE_IF_PROVEN)
        )
        bar = _bar(strength[_best_of_each_feature(strength, self.owners)], self.needed)
        is_significant = strength >= max(bar, floor)
        return np.asarray(is_significant | ((self.proven >= floor) & (fit.z > lower_floor)))
