"""Warnings of columns that a spec's models would make less of than their user expects."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.screening import identifiers
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.encoding import MAX_LEVELS
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.matrices import column_of

_UNLIKELY_RATIO = 10
_MAX_CODES = 3
"""At most this many values at each end of a score are suspected of being codes."""
_MIN_CODED_LOANS = 5
_GAP_TO_RANGE = 0.2
_GAP_TO_STEP = 10
_MAX_UNSEEN = 0.05


def with_model_warnings(
    loans: Loans, models: Collection[PdModel], given: Mapping[str, SideColumn]
) -> Loans:
    """Add the warnings to the book's notes. `given` has the columns of PDs and of scores."""
    for key, column in given.items():
        check = _percentages if column.kind == "fraction" else _codes_in_score
        loans = loans.noting(check(loans, column.name, loans.columns[key]))
    if any(model.column is None and not model.takes_frame for model in models):
        loans = loans.noting(_unseen_levels(loans))
    return loans


def _percentages(loans: Loans, name: str, pds: Floats) -> Iterator[str]:
    """Warn of PDs that look like percentages.

    Percentages that are all below 1 pass for fractions, and only their level gives them away.
    """
    known = ~np.isnan(pds)
    weights = None if loans.weights is None else loans.weights[known]
    pd, rate = (np.average(values[known], weights=weights) for values in (pds, loans.defaults))
    # One default is added, since a safe book often has none.
    if loans.has_target and pd > _UNLIKELY_RATIO * (rate + 1 / known.sum()):
        yield Note.warning(
            f"the PDs in {name} average {pd:.1%}, and {rate:.2%} of the loans defaulted. If they "
            "are percentages, divide them by 100 in the file."
        )


def _codes_in_score(_loans: Loans, name: str, scores: Floats) -> Iterator[str]:
    """Warn of values that look like codes for a missing score, such as 9999."""
    values, counts = np.unique(scores[~np.isnan(scores)], return_counts=True)
    is_code = _lie_apart(values, counts) | _lie_apart(values[::-1], counts[::-1])[::-1]
    if is_code.any():
        codes = ", ".join(f"{code:.10g}" for code in values[is_code])
        yield Note.warning(
            f"{counts[is_code].sum():,} loans have {codes} in {name}, far from its other scores. "
            "Taken for a score, such a code spoils the ranking and the calibration. If it means "
            f"that there is none, set data.missing: {{{name}: [{codes}]}}."
        )


def _lie_apart(values: Floats, counts: Indices) -> Flags:
    """Mark those of the first few distinct values that are common, and far from all the rest."""
    is_apart = np.zeros(len(values), dtype=bool)
    steps = np.abs(np.diff(values))
    scale = values[_MAX_CODES:-_MAX_CODES]
    if len(scale) < 2:
        return is_apart
    usual_step = np.median(steps[_MAX_CODES:-_MAX_CODES])
    far = max(_GAP_TO_RANGE * np.ptp(scale), _GAP_TO_STEP * usual_step)
    if len(gaps := np.flatnonzero(steps[:_MAX_CODES] > far)):
        is_apart[: gaps[-1] + 1] = counts[: gaps[-1] + 1] >= _MIN_CODED_LOANS
    return is_apart


def _unseen_levels(loans: Loans) -> Iterator[str]:
    crowded = {}
    for position in np.flatnonzero(loans.is_text).tolist():
        name = loans.features[position]
        if len(loans.levels[name]) > MAX_LEVELS:
            counts = np.unique(column_of(loans.values, position), return_counts=True)[1]
            if (share := np.sort(counts)[:-MAX_LEVELS].sum() / len(loans)) >= _MAX_UNSEEN:
                crowded[name] = f"{name} ({len(counts):,} levels, {share:.0%} of the loans)"
    for name in identifiers(loans) if crowded else ():
        crowded.pop(name, None)  # It has a warning of its own.
    if crowded:
        yield Note.warning(
            f"the models see only the {MAX_LEVELS} commonest levels of a text column, and take "
            f"the rest as one: {listing(list(crowded.values()))}. If it matters, group its levels "
            "in the file."
        )
