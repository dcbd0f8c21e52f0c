"""The bins of a scorecard's feature that is text, and its term: the column that the logit gets.

The levels' default rates are shrunk toward each other, the levels are sorted by those, and
neighbours are merged into bins. The term holds each bin's weight of evidence.
"""

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.learners.columns.binning import binned
from creditsim_tasks.learners.scorecard.characteristics import Characteristic, Codes, level_codes
from creditsim_tasks.learners.scorecard.evidence import Evidence, by_bin
from creditsim_tasks.learners.scorecard.optimal_bins import Shape
from creditsim_tasks.learners.scorecard.terms import Kind, Term
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import MISSING_LEVEL

_STRENGTHS = np.geomspace(0.1, 1e4, 21)
"""These are the strengths of prior to try, in loans of the rarer outcome."""
_MIN_LEVELS_TO_COMPARE = 8
"""Fewer levels say too little of how they differ, and leave little room for luck."""
_CHARGE_FOR_FEW_LEVELS = 0.5
"""So few levels pay this share of their degrees of freedom. In full, it would hold them to a
stricter test than a number, which may run either way and has two terms to try."""
_MIN_GAIN = 1.0
"""Levels are taken to differ only if that adds this much to the log likelihood."""


def text_codes(train: TrainingSet, columns: Indices) -> Codes:
    """Give each training row the position of its level among these 0/1 columns."""
    bins = binned(train)
    # Resampling can blend levels, so a 0/1 column may hold other values too.
    return level_codes(np.array([(bins.lowest[at] > 0.5)[bins.codes[at]] for at in columns]))


def text_terms(train: TrainingSet, columns: Indices, evidence: Evidence) -> list[Term]:
    """Give the term of the feature with these 0/1 columns, or none if it has a single level."""
    codes = text_codes(train, columns)
    # The levels, then any other level, then a spare code that makes sure of a bin for missing.
    by_code = evidence.counts(codes)[: len(columns) + 2]
    is_seen = by_code.any(axis=1)
    if is_seen.sum() < 2:
        return []
    is_missing = np.append(train.origins.level[columns] == MISSING_LEVEL, [False, True])
    levels = np.flatnonzero(is_seen & ~is_missing)
    shrunk = by_code.copy()
    shrunk[levels] = _shrunk(by_code[levels])
    order = levels[np.argsort(shrunk[levels, 1] / shrunk[levels].sum(axis=1), kind="stable")]
    starts = evidence.merged(shrunk[order], Shape(1, 0, 0))
    # Levels that no training loan has get an empty bin, and so no evidence.
    bin_of_code = np.full(len(by_code), len(starts))
    bin_of_code[order] = np.searchsorted(starts, np.arange(len(order)), side="right") - 1
    bin_of_code[is_missing] = len(starts) + int(not (is_seen | is_missing).all())
    counts = by_bin(by_code, bin_of_code)
    observed = evidence.woe(counts)
    woe = evidence.woe(by_bin(shrunk, bin_of_code))
    characteristic = Characteristic(
        int(train.origins.feature[columns[0]]),
        columns,
        True,
        np.empty(0),
        np.empty(0),
        bin_of_code,
        woe,
        evidence.information(counts, observed),
    )
    # Every level had a say in the order, however few bins are left.
    freedom = float(is_seen.sum() - 2) if len(starts) > 1 else 0.0
    if len(levels) < _MIN_LEVELS_TO_COMPARE:
        freedom *= _CHARGE_FOR_FEW_LEVELS
    return [
        Term(
            Kind.WEIGHTS, characteristic, codes, counts, evidence.overcount, observed, woe, freedom
        )
    ]


def _shrunk(counts: Floats) -> Floats:
    """Give each level's counts, with its default rate shrunk toward the others' (empirical Bayes).

    Putting many levels in order of their own rates would turn their luck into evidence. So the
    rates are taken as draws from the beta distribution that makes the counts likeliest.
    """
    from scipy.special import betaln

    totals = counts.sum(axis=0)
    if len(counts) < _MIN_LEVELS_TO_COMPARE or not totals.all():
        return counts
    priors = _STRENGTHS[:, None] * totals / totals.min()
    posteriors = counts + priors[:, None]
    likelihood = betaln(*posteriors.T).sum(axis=0) - len(counts) * betaln(*priors.T)
    # Where the levels may as well be alike, they are taken to be.
    are_alike = likelihood.max() - likelihood[-1] < _MIN_GAIN
    best = np.tile(totals, (len(counts), 1)) if are_alike else posteriors[likelihood.argmax()]
    return np.asarray(best * (counts.sum(axis=1) / best.sum(axis=1))[:, None])
