"""What chance in a book's default rate does to a metric. See docs/statistics.md.

Stratified partitions all have the book's default rate, so their spread cannot show that another
sample of loans would have had another. A metric's *shift*, or rate effect, is how far it moves when
that rate rises by one standard error: more of the test loans default, and a model that learns the
level of its PDs from the training rows raises them all.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.spec import Spec
from creditsim.task import RunReader
from creditsim_tasks.data.sampling import by_group
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.balancing import aims_at_a_share
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.fitting.scoring import WEIGHT, compared_loans

Row = Mapping[str, Any]


def rate_shifts(run: RunReader[Spec], cell: Row, metric: str) -> Mapping[str, float]:
    """Give each model's move in the metric for one standard error in the book's default rate.

    The corrected interval adds it. The view `rate_effects` has it, averaged over the units.
    """
    return run.views.once(_rate_effects).get((*cell_key(run, cell), metric), {})


def _rate_effects(run: RunReader[Spec]) -> dict[tuple[Any, ...], dict[str, float]]:
    effects: dict[tuple[Any, ...], dict[str, float]] = defaultdict(dict)
    for row in run.table("rate_effects").to_pylist():
        effects[*cell_key(run, row), row["metric"]][row["model"]] = row["effect"] or 0.0
    return effects


def cell_key(run: RunReader[Spec], row: Row) -> tuple[Any, ...]:
    return tuple(row[name] for name in ("study", *run.factors))


def error_of_the_odds(run: RunReader[Spec]) -> float:
    """Give the factor by which one standard error raises the book's odds of default.

    The standard error of the log odds is the rate's relative error, divided by 1 − the rate.
    Unequal weights multiply its variance by as much as they shrink the effective counts.
    """
    loans = compared_loans(run)
    defaults = defaulted = loans["defaulted"].to_numpy()
    if GROUP in loans.column_names:
        # A group split fixes the share of groups with a default, so it hides that share's error.
        defaulted = by_group(defaults, loans[GROUP].to_numpy())[1]
    relative_error = math.sqrt((1 - defaulted.mean()) / defaulted.sum())
    effective = effective_outcomes(loans)
    from_weights = sum(1 / count for count in effective) / (
        1 / defaults.sum() + 1 / np.sum(~defaults)
    )
    return math.exp(relative_error / (1 - defaults.mean()) * math.sqrt(from_weights))


def effective_outcomes(loans: pa.Table) -> tuple[float, float]:
    """Give Kish's effective numbers of defaults and of good loans, in rows of the view `loans`."""
    defaults = loans["defaulted"].to_numpy()
    weights = loans[WEIGHT].to_numpy() if WEIGHT in loans.column_names else np.ones(len(loans))
    bad, good = (weights[side] for side in (defaults, ~defaults))
    return bad.sum() ** 2 / (bad @ bad or 1), good.sum() ** 2 / (good @ good or 1)


def learns_the_level(model: Mapping[str, Any], balance: str) -> bool:
    """Say whether this entry of a spec's `models` gives higher PDs when more loans default."""
    sees_the_true_rate = not (balance == "weights" or aims_at_a_share(balance))
    return "calibrate" in model or ("column" not in model and sees_the_true_rate)


def loss_effects(unit: Predictions, odds: float) -> dict[str, float]:
    """Give the effects on the Brier score and the log loss.

    To first order, only the mix of test loans counts: calibrated PDs minimise these losses, so a
    small rise in the PDs leaves them as they are.
    """
    weights = np.ones(len(unit.pd)) if unit.weights is None else unit.weights
    bad = np.flatnonzero(unit.defaults)
    rate = weights[bad].sum() / weights.sum()
    effects = {}
    for name, losses in metrics.loan_losses(unit.defaults, unit.pd).items():
        losses *= weights
        # This is rate × (1 − rate) × the gap between the two outcomes' mean losses.
        covariance = (losses[bad].sum() - rate * losses.sum()) / weights.sum()
        effects[name] = math.log(odds) * float(covariance)
    return effects
