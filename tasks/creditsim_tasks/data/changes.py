"""How loans to score differ from the book that a model was fitted on, and what that does to PDs.

`score` and the scikit-learn classifiers use it. `Usual` sums up a feature of the book, and finds
new gaps, unseen levels and far values. `shift` and `changed_shares` also need the book's whole
column. Each finding is a `Change`.

`change_notes` warns of a change if it is beyond chance and it matters. To see whether it matters,
the loans that it touches are scored again with values like the book's.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Floats, Indices, Matrix, Weights
from creditsim_tasks.data.loans import UNSEEN_LEVEL
from creditsim_tasks.matrices import Features, Values, plain, take_rows

_FALSE_ALARMS = 0.001
"""The chance allowed for a false warning. It is shared out among the features."""
_MATERIAL = 0.2
"""A change matters if it moves its loans' PDs by this share, each on average or all in total."""
_MATERIAL_FOR_SHARES = 0.5
"""Shares of single values need more, since other firms of one population also differ in them."""
_LEAST_PD = 0.0003
"""A move below this PD counts for nothing."""
_MARKED_RATIO = 2
"""A value's share of the loans has changed markedly if it has risen or fallen by this factor."""
_LEAST_SHARE = 0.001
_LOANS_RESCORED = 500
_TYPICAL_VALUES = 32
_SAMPLED = 1024
_MAX_NAMED_ALONE = 5
_COMPARED_QUANTILES = (0, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1)

Repair = Callable[[Values, np.random.Generator], Values]


class ChangeKind(Enum):
    GAPS = auto()
    UNSEEN = auto()
    FAR = auto()
    SHIFT = auto()
    SHARES = auto()


class Change(NamedTuple):
    """A Change is one way in which a feature of the new loans differs from the book's."""

    kind: ChangeKind
    position: int
    feature: str
    finding: str
    touched: Flags
    repair: Repair
    """It gives values like the book's in place of those of some touched loans."""
    chance: float
    """Roughly the chance of so large a change in a new sample of the book's population."""
    weight: float = 1.0
    """Its effect is scaled by this. For gaps, it is the share of them beyond the usual number."""
    is_new: bool = False
    """Whether no loan of the book is like the touched ones."""
    advice: str = ""

    def is_beyond_chance(self, features: int) -> bool:
        """Tell whether the change is too large for chance, given how many features were examined.

        A few loans are too few for any test, so what is new to most of them counts too.
        """
        is_mostly_new = self.is_new and self.touched.mean() > 0.5
        return bool(is_mostly_new or self.chance < _FALSE_ALARMS / features)


@dataclass(frozen=True)
class Usual:
    """A summary of one feature of a book. It is small enough to keep with a fitted model."""

    position: int
    feature: str
    loans: float
    """The number of loans or, if they have weights, their effective number."""
    gaps: float
    """This share of the loans has no value."""
    low: float
    high: float
    typical: Values
    """Evenly spaced quantiles of the values."""
    rare: float | None
    """A generous guess at the share of new loans with an unseen level. `None` for a number."""

    @classmethod
    def of(
        cls, position: int, feature: str, column: Values, weights: Weights, *, is_text: bool
    ) -> Self:
        is_known = ~np.isnan(column)
        known = column if is_known.all() else column[is_known]
        gaps = 0.0 if known is column else 1 - float(np.average(is_known, weights=weights))
        loans = len(column) if weights is None else float(weights.sum() ** 2 / (weights @ weights))
        rare = None
        if is_text:
            # After Good and Turing, levels that few loans have tell how many are still to come.
            counts = np.bincount(known.astype(np.intp))
            rare = counts[counts <= 2].sum() / len(column)
        if not len(known):
            return cls(position, feature, loans, 1.0, -np.inf, np.inf, column[:1].copy(), rare)
        sampled = slice(None, None, max(1, len(known) // _SAMPLED))
        sampled_weights = None if weights is None else weights[is_known][sampled]
        ordered, shares = _cumulated(known[sampled], sampled_weights)
        typical = ordered[shares.searchsorted((np.arange(_TYPICAL_VALUES) + 0.5) / _TYPICAL_VALUES)]
        low, high = float(known.min()), float(known.max())
        return cls(position, feature, loans, gaps, low, high, typical, rare)

    def changes(self, column: Values, unseen: Sequence[str] = ()) -> Iterator[Change]:
        """Find more gaps than usual, unseen levels, and numbers far outside the book's range."""
        if self.rare is None and self.low <= column.min() and column.max() <= self.high:
            return
        is_gap = np.isnan(column)
        if (share := np.count_nonzero(is_gap) / len(column)) > self.gaps:
            before = "none" if not self.gaps else f"{self.gaps:.1%}"
            finding = f"no value of {self.feature} ({share:.1%}, against {before} in the fit)"
            yield self._change(ChangeKind.GAPS, is_gap, self.gaps, finding)
        if self.rare is None:
            margin = (self.high - self.low) / 2
            low, high = np.float64(self.low - margin), np.float64(self.high + margin)
            if (is_far := (column < low) | (column > high)).any():
                finding = f"a value of {self.feature} far outside the range in the fit"
                change = self._change(ChangeKind.FAR, is_far, 0, finding)
                yield change._replace(advice=" Is the column in the same unit?")
        elif unseen:
            finding = f"a level of {self.feature} that the fit never saw ({listing(unseen, 5)})"
            # An unseen level is most likely a new name for one that has gone, or for a gap.
            gaps = np.full(0 if share else round(_TYPICAL_VALUES * self.gaps), np.nan, np.float32)
            gone = np.append(self.typical[~np.isin(self.typical, column)], gaps)
            likely = replace(self, typical=gone) if len(gone) else self
            yield likely._change(ChangeKind.UNSEEN, column == UNSEEN_LEVEL, self.rare, finding)

    def _change(self, kind: ChangeKind, touched: Flags, before: float, what: str) -> Change:
        """Describe the `touched` loans. `before` is the share of such loans in the book."""
        count = np.count_nonzero(touched)
        share = count / len(touched)
        return Change(
            kind,
            self.position,
            self.feature,
            f"{count:,} {'loan has' if count == 1 else 'loans have'} {what}",
            touched,
            lambda values, rng: rng.choice(self.typical, len(values)),
            float(_chances(share, len(touched), before, self.loans)) if share > before else 1.0,
            weight=max(0, 1 - before / share),
            is_new=not before,
        )


def shift(usual: Usual, book: Values, weights: Weights, column: Values, *, is_date: bool) -> Change:
    """Compare a number's whole distribution with the book's, with a gap as the lowest value.

    This finds what stays within the book's range, such as a smaller unit, or zeros for blanks.
    """
    before, shares = _cumulated(_gaps_lowest(book), weights)
    now = np.sort(_gaps_lowest(column))
    quantiles_now = np.quantile(now, _COMPARED_QUANTILES, method="lower")
    cuts = np.concatenate([before[shares.searchsorted(_COMPARED_QUANTILES)], quantiles_now])
    share_now = now.searchsorted(cuts, "right") / len(now)
    share_before = np.append(0, shares)[before.searchsorted(cuts, "right")]

    def at_the_same_rank(values: Values, rng: np.random.Generator) -> Values:
        # Sorted again, so that a wide book's shifts do not each hold two copies of a column.
        before, shares = _cumulated(_gaps_lowest(book), weights)
        now, given = np.sort(_gaps_lowest(column)), _gaps_lowest(values)
        ranks = rng.uniform(now.searchsorted(given, "left"), now.searchsorted(given, "right"))
        book_values = before[shares.searchsorted(ranks / len(now))]
        return np.where(np.isinf(book_values), np.float32("nan"), book_values)

    return Change(
        ChangeKind.SHIFT,
        usual.position,
        usual.feature,
        f"the loans' values of {usual.feature} ({_summary(column, None, is_date)}) are unlike "
        f"those in the fit ({_summary(book, weights, is_date)})",
        np.broadcast_to(True, len(column)),
        at_the_same_rank,
        len(cuts) * _chances(share_now, len(now), share_before, usual.loans).min(),
        advice="" if is_date else " Is the column in the same unit, and coded alike?",
    )


def changed_shares(
    usual: Usual, book: Values, weights: Weights, column: Values, levels: Sequence[str] = ()
) -> Iterator[Change]:
    """Find single values that have become far rarer or commoner, such as a flag that is never set.

    Unlike a shift, this is judged by the displaced loans alone, however few of the file they are.
    `levels` are those of a text feature.
    """
    values, cells = np.unique(np.append(book, column), return_inverse=True)
    in_book, in_column = np.split(cells, [len(book)])
    before = np.bincount(in_book, weights, len(values))
    before, now = before / before.sum(), np.bincount(in_column, None, len(values)) / len(column)
    larger = np.maximum(before, now)
    is_marked = larger > np.maximum(_MARKED_RATIO * np.minimum(before, now), _LEAST_SHARE)
    if levels:
        is_marked &= values != UNSEEN_LEVEL
    chances = np.ones(len(values))
    chances[is_marked] = len(values) * _chances(
        now[is_marked], len(column), before[is_marked], usual.loans
    )
    if not (is_real := chances < _FALSE_ALARMS).any():
        return
    gain = now - before
    risen, fallen = is_real & (gain > 0), is_real & (gain < 0)
    displaced = max(gain[risen].sum(), -gain[fallen].sum()) * len(column)
    # Where only one side stands out, the other is wherever the loans seem to have come or gone.
    is_surplus = risen if risen.any() else gain >= gain.max() / 2
    losses = np.where(fallen if fallen.any() else gain < 0, -gain, 0)
    lost = np.random.default_rng(0).choice(values, _SAMPLED, p=losses / losses.sum())
    clearest = chances.argmin()
    if np.isnan(value := values[clearest]):
        shown = "empty"
    else:
        shown = levels[int(value)] if levels else f"{value:g}"
    yield Change(
        ChangeKind.SHARES,
        usual.position,
        usual.feature,
        f"the value of {usual.feature} is {shown} for {now[clearest]:.1%} of the loans, against "
        f"{before[clearest]:.1%} in the fit, and about {displaced:,.0f} loans are concerned",
        is_surplus[in_column],
        lambda given, rng: rng.choice(lost, len(given)),
        float(chances[clearest]),
        weight=_MATERIAL / _MATERIAL_FOR_SHARES,
        advice=" Is the column filled and coded alike?",
    )


class _Effect(NamedTuple):
    size: float
    sentence: str


def change_notes(
    changes: Sequence[Change], features: int, values: Features, pds_of: Callable[[Matrix], Floats]
) -> list[str]:
    """Warn of the changes that matter and are beyond chance, with the largest first.

    What is new to the model, but could be chance or hardly matters, gets a plain note. `values` are
    the new loans, and `features` is the number of their features that were examined.
    """

    def effect_of(*undone: Change) -> _Effect:
        return _effect(undone, values, pds_of)

    real = [change for change in changes if change.is_beyond_chance(features)]
    whole_column_kinds = (ChangeKind.SHIFT, ChangeKind.SHARES)
    of_some_loans = [change for change in real if change.kind not in whole_column_kinds]
    warnings = _warnings(of_some_loans, effect_of)
    named = set(chain(*warnings.values()))
    # New gaps or far values also change the whole distribution, which needs no second warning.
    for kind in whole_column_kinds:
        warned = set(chain(*warnings.values()))
        further = [other for other in real if other.kind is kind and other.position not in warned]
        warnings |= _warnings(further, effect_of)
    notes = []
    for change in changes:
        if change.position in named:
            continue
        is_surely_new = change.is_new and change.is_beyond_chance(features)
        if change.kind is ChangeKind.UNSEEN or is_surely_new:
            notes.append(f"{change.finding}.")
        elif change.is_new and (effect := effect_of(change)).size > _MATERIAL:
            notes.append(f"{change.finding}. {effect.sentence}")
    return [*map(Note.warning, warnings), *notes]


def _warnings(changes: Sequence[Change], effect_of: Callable[..., _Effect]) -> dict[str, list[int]]:
    """Give a sentence on each change that matters, with the positions of the features it names."""
    effects = [(effect_of(change), change) for change in changes]
    effects.sort(key=lambda pair: -pair[0].size)
    warnings = {
        f"{change.finding}. {effect.sentence}{change.advice}": [change.position]
        for effect, change in effects[:_MAX_NAMED_ALONE]
        if effect.size > _MATERIAL
    }
    # Changes that are each small can add up, as when a bureau's columns are all blank.
    others = [change for _, change in effects[len(warnings) :]]
    if others and (effect := effect_of(*others)).size > _MATERIAL:
        findings = [others[0].finding]
        if names := [change.feature for change in others[1:]]:
            findings.append(f"and there are also changes in {listing(names)}")
        warnings[f"{', '.join(findings)}. {effect.sentence}"] = [other.position for other in others]
    return warnings


def _effect(
    changes: Sequence[Change], values: Features, pds_of: Callable[[Matrix], Floats]
) -> _Effect:
    """Score some touched loans as they are, and with all these changes undone."""
    rng = np.random.default_rng(0)
    touched = np.flatnonzero(np.logical_or.reduce([change.touched for change in changes]))
    # A few loans are repeated, so that each is tried with many values.
    rows: Indices = np.resize(rng.permutation(touched), _LOANS_RESCORED)
    given = plain(take_rows(values, rows))
    repaired = given.copy(order="F")
    for change in changes:
        cells = change.touched[rows], change.position
        repaired[cells] = change.repair(given[cells], rng)
    pds, repaired_pds = pds_of(given), pds_of(repaired)
    moved = np.abs(pds - repaired_pds).mean()
    in_total = moved / max(min(pds.mean(), repaired_pds.mean()), _LEAST_PD)
    by_loan = np.abs(np.log(pds.clip(_LEAST_PD) / repaired_pds.clip(_LEAST_PD))).mean()
    return _Effect(
        max(change.weight for change in changes) * max(in_total, by_loan),
        f"The PDs concerned average {pds.mean():.1%}. With values like the fit's they would "
        f"average {repaired_pds.mean():.1%}, and differ by {100 * moved:.1f} points a loan.",
    )


def _chances(now: float | Floats, loans: int, before: float | Floats, book_loans: float) -> Floats:
    """Give Chernoff's bound on the chance that two samples' shares differ so much."""
    from scipy.special import rel_entr

    pooled = (loans * now + book_loans * before) / (loans + book_loans)
    surprise = sum(
        count * (rel_entr(share, pooled) + rel_entr(1 - share, 1 - pooled))
        for share, count in ((now, loans), (before, book_loans))
    )
    return np.asarray(np.exp(-surprise))


def _cumulated(values: Values, weights: Weights) -> tuple[Values, Floats]:
    """Give the values in order, and the share of the loans up to each."""
    if weights is None:
        return np.sort(values), np.arange(1, len(values) + 1) / len(values)
    order = values.argsort()
    totals = weights[order].cumsum()
    return values[order], totals / totals[-1]


def _gaps_lowest(values: Values) -> Values:
    return np.where(np.isnan(values), np.float32("-inf"), values)


def _summary(values: Values, weights: Weights, is_date: bool) -> str:
    is_known = ~np.isnan(values)
    if not is_known.any():
        return "all empty"
    known = values[is_known].astype(np.float64)
    mean = np.average(known, weights=None if weights is None else weights[is_known])
    shown = np.datetime64(int(mean), "D") if is_date else f"{mean:,.{0 if abs(mean) > 100 else 3}f}"
    gaps = np.average(~is_known, weights=weights)
    return f"mean {shown}, {gaps:.1%} empty" if gaps else f"mean {shown}"
