"""The scorecard that banks use: a logit on the weights of evidence of bins.

A fit has three steps. Each feature is cut into bins, which give it one or more *terms*: columns
with a value for each bin. The terms that the evidence supports are chosen. Then a logit is fitted
on those, and each feature's terms are added up into its entry on the card.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import compress
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field

from creditsim.spec import Levels, NonNegative, Positive, Share, Whole
from creditsim_tasks.arrays import Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, FitWarning
from creditsim_tasks.learners.monotone import Monotone
from creditsim_tasks.learners.scorecard.characteristics import Characteristic
from creditsim_tasks.learners.scorecard.terms import Kind, Term
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import LargeMatrix, column_of

if TYPE_CHECKING:
    from creditsim_tasks.learners.scorecard.evidence import Evidence

FORMER_MIN_IV = 0.02
"""This was the default of `min_iv` up to release 0.3. Specs stored by then hold it as if given."""
_NO_INFORMATION = 1e-9
_RARE_BELOW = 0.02
"""A near-constant column is passed over if no binning could give it this information value, and
its other values together do not differ from the book."""
_SAMPLED = 101


def _ascending(values: list[float]) -> list[float]:
    """Sort the values, and merge those that the features' single precision cannot tell apart."""
    return sorted({float(np.float32(value)): value for value in values}.values())


_Value = Annotated[float, Field(ge=-3e38, le=3e38)]
_Values = Annotated[Levels[_Value], Field(max_length=50), AfterValidator(_ascending)]


class Reason(StrEnum):
    """This says why a feature was left out."""

    ONE_VALUE = "it has only one value"
    RARE = "too few loans differ from its commonest value"
    WEAK = "beyond chance, its information value is below min_iv"
    CHANCE = "its link to default could be chance"
    REDUNDANT = "beside the other features, what it adds could be chance"
    AGAINST_MONOTONE = "its default rates run against its monotone setting"
    COPY = "it divides the loans as another feature does"
    WRONG_SIGN = "beside the other features, its riskier bins would get more points"


class Basis(StrEnum):
    """This says what a feature's points follow."""

    WEIGHTS = "weight of evidence"
    TREND = "trend"
    REVERSED_TREND = "reversed trend"


class LeftOut(NamedTuple):
    feature: int
    reason: Reason


class Entry(NamedTuple):
    """This is a feature of the card."""

    characteristic: Characteristic
    log_odds: Floats
    """This is what each bin adds to the log odds of default."""
    basis: Basis


@dataclass(frozen=True)
class FittedScorecard(FittedModel):
    entries: Sequence[Entry]
    intercept: float
    left_out: Sequence[LeftOut]

    def predict(self, values: Matrix) -> Floats:
        log_odds = np.full(len(values), self.intercept)
        for entry in self.entries:
            log_odds += entry.log_odds[entry.characteristic.bins_of(values)]
        return logistic(log_odds)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. Up to release 0.3 it held a slope for each feature's weights."""
        if "slopes" in state:
            pairs = zip(state.pop("characteristics"), state.pop("slopes"), strict=True)
            state["entries"] = [Entry(old, slope * old.woe, Basis.WEIGHTS) for old, slope in pairs]
        vars(self).update(state)


class Scorecard(Monotone):
    name = "scorecard"
    noise_decay = 0.85
    version = 2
    by_feature = ("monotone", "special", "bins")

    min_bin_share: Annotated[Share, Field(le=0.5)] = 0.05
    max_prebins: Annotated[Whole, Field(ge=2, le=255)] = 40
    min_iv: NonNegative | None = None
    """If given, features are chosen by this limit alone, and not by the evidence."""
    C: Positive = 1.0
    small_bins: bool = True
    """If true, a bin below `min_bin_share` may stand where the evidence supports it."""
    special: dict[str, _Values] = Field(default_factory=dict)
    bins: dict[str, _Values] = Field(default_factory=dict)

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        from creditsim_tasks.learners.scorecard.evidence import Evidence
        from creditsim_tasks.learners.scorecard.regression import fit_logit

        evidence = Evidence(
            train,
            self.min_bin_share,
            allows_small_bins=self.small_bins,
            discounts_repeats=self.min_iv is None,
        )
        terms, reasons = self._candidates(train, evidence)
        if self.min_iv is None:
            terms, reasons = self._chosen(terms, reasons, train, evidence)
        # Chosen terms have their whole penalty in their scale.
        is_kept, solution = fit_logit(terms, train, 1 if self.min_iv is None else self.C)
        if not solution.converged:
            warnings.warn("did not converge; lower C", FitWarning, stacklevel=1)
        reasons |= {term.characteristic.feature: Reason.WRONG_SIGN for term in terms}
        entries = _entries(list(compress(terms, is_kept)), solution.slopes)
        for entry in entries:
            del reasons[entry.characteristic.feature]
        left_out = sorted(LeftOut(*reason) for reason in reasons.items())
        return FittedScorecard(entries, solution.intercept, left_out)

    def key_settings(self) -> dict[str, Any]:
        """Give the settings for a unit's key, where no `min_iv` stands for its former default."""
        settings = super().key_settings() | {"min_iv": self.min_iv}
        if self.min_iv == FORMER_MIN_IV:
            del settings["min_iv"]
        return settings

    @classmethod
    def entry_from_key(cls, settings: Mapping[str, Any]) -> dict[str, Any]:
        return {"min_iv": FORMER_MIN_IV, **settings}

    def cost(self, rows: int, features: int) -> float:
        return 2e-8 * rows * features

    def copy_bytes(self, *, sparse: bool) -> float:
        return 0

    def _candidates(
        self, train: TrainingSet, evidence: Evidence
    ) -> tuple[list[Term], dict[int, Reason]]:
        """Give the terms that may enter the card, and the reason for each feature without one."""
        candidates = []
        reasons = self._hopeless(train, evidence)
        by_values: dict[bytes, list[list[Term]]] = defaultdict(list)
        for feature, found in self._terms(train, evidence, list(reasons)):
            terms = [term for term in found if self._is_informative(term)]
            alike = by_values[b"".join(term.applied.tobytes() for term in terms)]
            if not found:
                reasons[feature] = Reason.ONE_VALUE
            elif not terms:
                reasons[feature] = Reason.CHANCE if self.min_iv is None else Reason.WEAK
            elif any(_divide_alike(terms, other) for other in alike):
                reasons[feature] = Reason.COPY
            else:
                alike.append(terms)
                candidates += terms
        return candidates, reasons

    def _is_informative(self, term: Term) -> bool:
        if self.min_iv is None:
            return bool(np.ptp(term.applied[term.counts.any(axis=1)]) > _NO_INFORMATION)
        return bool(term.characteristic.iv.sum() >= max(self.min_iv, _NO_INFORMATION))

    def _chosen(
        self, terms: list[Term], reasons: dict[int, Reason], train: TrainingSet, evidence: Evidence
    ) -> tuple[list[Term], dict[int, Reason]]:
        """Give the terms that the evidence supports, and the reasons with those for the rest.

        Each term is turned to its right sign, and scaled so that a penalty of 1 is its own.
        """
        from creditsim_tasks.learners.scorecard.selection import choose

        if not terms:
            return terms, reasons
        features = [term.characteristic.feature for term in terms]
        tried = len(set(features)) + list(reasons.values()).count(Reason.CHANCE)
        choice = choose(terms, tried, evidence, is_large=isinstance(train.values, LargeMatrix))
        reasons = (
            reasons
            | dict.fromkeys(features, Reason.CHANCE)
            | dict.fromkeys(compress(features, choice.is_contradicted), Reason.AGAINST_MONOTONE)
            | dict.fromkeys(compress(features, choice.is_proven), Reason.REDUNDANT)
        )
        rate = train.default_rate()
        variance = train.weights_or_ones().sum() * rate * (1 - rate)
        scales = (1 / self.C + variance * choice.penalties) ** -0.5
        chosen = [
            (term.reversed() if is_reversed else term).times(scale)
            for term, scale, is_reversed in zip(terms, scales, choice.is_reversed, strict=True)
        ]
        return list(compress(chosen, choice.is_kept)), reasons

    def _terms(
        self, train: TrainingSet, evidence: Evidence, skipped: Sequence[int]
    ) -> Iterator[tuple[int, list[Term]]]:
        """Give each feature that is not `skipped`, with its terms."""
        from creditsim_tasks.learners.scorecard.levels import text_terms
        from creditsim_tasks.learners.scorecard.numbers import FeatureSettings, number_terms

        kept = np.arange(train.values.shape[1])
        # Resampled rows have no borrowers, so their overcount is that of the rows they came from.
        original = train.resampled.original if train.resampled else None
        # The trees share the bins of all the columns, so leaving out just a few saves nothing.
        if len(skipped) > len(kept) / 3:
            kept = np.flatnonzero(~np.isin(train.origins.feature, skipped))
            train = train.with_columns(kept)
            original = original.with_columns(kept) if original else None
        overcounts = self._overcounts(original or train, skipped)
        signs = self.signs(train)
        for feature in np.setdiff1d(train.origins.feature, skipped).tolist():
            columns = np.flatnonzero(train.origins.feature == feature)
            about = evidence.discounted(overcounts[feature]) if overcounts else evidence
            if np.isnan(train.origins.level[columns[0]]):
                given = FeatureSettings(
                    self.max_prebins,
                    int(signs[columns[0]]),
                    self.special.get(str(feature), ()),
                    self.bins.get(str(feature)),
                )
                in_parts = self.min_iv is None
                terms = number_terms(train, int(columns[0]), about, given, in_parts=in_parts)
            else:
                terms = text_terms(train, columns, about)
            yield feature, [term.in_columns(kept[columns]) for term in terms]

    def _overcounts(self, train: TrainingSet, skipped: Sequence[int]) -> dict[int, float]:
        """Give the design effect of each feature, if loans are to be discounted by borrower."""
        from creditsim_tasks.learners.columns.binning import binned
        from creditsim_tasks.learners.scorecard.evidence import Evidence
        from creditsim_tasks.learners.scorecard.levels import text_codes

        if train.groups is None or self.min_iv is not None:
            return {}
        evidence = Evidence(train, self.min_bin_share, allows_small_bins=self.small_bins)
        overcounts = {}
        for feature in np.setdiff1d(train.origins.feature, skipped).tolist():
            columns = np.flatnonzero(train.origins.feature == feature)
            is_number = np.isnan(train.origins.level[columns[0]])
            codes = binned(train).codes[columns[0]] if is_number else text_codes(train, columns)
            overcounts[feature] = evidence.design_effect(codes, train.groups)
        return overcounts

    def _hopeless(self, train: TrainingSet, evidence: Evidence) -> dict[int, Reason]:
        """Find the numbers that are too near constant to be worth sorting, as in a sparse book."""
        least = _RARE_BELOW if self.min_iv is None else self.min_iv
        found = {}
        for at in np.flatnonzero(np.isnan(train.origins.level)).tolist():
            feature = int(train.origins.feature[at])
            column = column_of(train.values, at)
            sample = np.sort(column[:_SAMPLED])
            differs = column != sample[len(sample) // 2]
            count = np.count_nonzero(differs)
            if not count:
                found[feature] = Reason.ONE_VALUE
            elif count < len(train) / 10:
                rows = np.flatnonzero(differs)
                if evidence.most_information(rows) >= least:
                    continue
                if self.min_iv is not None:
                    found[feature] = Reason.WEAK
                elif not evidence.sets_apart(rows):
                    found[feature] = Reason.RARE
        return found


def _divide_alike(terms: Sequence[Term], others: Sequence[Term]) -> bool:
    return len(terms) == len(others) and all(
        np.array_equal(term.bins(), other.bins()) for term, other in zip(terms, others, strict=True)
    )


def _entries(terms: Sequence[Term], slopes: Floats) -> list[Entry]:
    """Add up each feature's terms. Those for values apart come first, and have one range."""
    entries: dict[int, Entry] = {}
    for term, slope in zip(terms, slopes, strict=True):
        log_odds = slope * term.applied
        if earlier := entries.get(term.characteristic.feature):
            apart = earlier.log_odds[1:]
            log_odds[-len(apart) :] += apart
        entries[term.characteristic.feature] = Entry(term.characteristic, log_odds, _basis(term))
    return list(entries.values())


def _basis(term: Term) -> Basis:
    if term.kind is Kind.REVERSED_TREND:
        return Basis.REVERSED_TREND
    # With two ranges, a trend and the weights of evidence come to the same.
    is_trend = term.kind is Kind.TREND and len(term.characteristic.cuts) > 1
    return Basis.TREND if is_trend else Basis.WEIGHTS
