"""How much each month's ELBE rests on."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.elbe.curves import Segment
from creditsim_tasks.workouts.completion import Completion
from creditsim_tasks.workouts.losses import Ledger, Losses

# Completing the set again without a loan costs time, so a smaller effect is left as estimated.
_WORTH_RECOMPUTING = 0.01


class Support(NamedTuple):
    closed_loans: int
    elbe_completed: float
    """This is what `open_cases: complete` gives, whichever the spec asks for."""
    extrapolated: float = math.nan
    """This is the share of the month's loans whose outcome the completion has to guess."""
    largest_effect: float = math.nan
    """This is the mean less the mean without the loan that moves it most."""
    largest_loan: int | None = None


def support_by_month(segment: Segment) -> Iterator[Support]:
    ledger = segment.ledger
    loans = np.flatnonzero(segment.in_estimation)
    completion = segment.chain.complete(loans)
    used = completion if segment.method.open_cases == "complete" else None
    for position in range(len(ledger.months)):
        completed = ledger.at(position, loans, completion.expected)
        losses = completed if used else ledger.at(position, loans)
        mean = ledger.mean(losses)
        support = Support(ledger.count_closed(losses), ledger.mean(completed))
        if math.isnan(mean):
            yield support
            continue
        weights = ledger.weights(losses)
        extrapolated = np.average(completion.extrapolated[losses.loans], weights=weights)
        support = support._replace(extrapolated=float(extrapolated))
        if len(losses.loans) > 1:
            effects = _effects(ledger, losses, mean, used)
            loan = int(losses.loans[np.abs(effects).argmax()])
            effect = float(effects[np.abs(effects).argmax()])
            if used and abs(effect) > _WORTH_RECOMPUTING:
                others = loans[loans != loan]
                without = ledger.at(position, others, segment.chain.complete(others).expected)
                if len(without.loans):
                    effect = mean - float(np.average(without.elbe, weights=ledger.weights(without)))
            support = support._replace(largest_effect=effect, largest_loan=loan)
        yield support


def _effects(ledger: Ledger, losses: Losses, mean: float, completion: Completion | None) -> Floats:
    """Give each loan's effect on the mean. A closed case also moves the open ones it stands for."""
    weights = ledger.weights(losses)
    own = weights * (losses.elbe - mean) / (weights.sum() - weights)
    if completion is None:
        return np.asarray(own)
    is_closed = ~ledger.is_open[losses.loans]
    stands_for = completion.stands_for[losses.loans] * is_closed
    return np.asarray(own * np.maximum(1, stands_for * len(own) / (stands_for.sum() or 1)))
