"""Loans in default: ELBE, LGD in-default and their forecast. The formulas need no run."""

from creditsim_tasks.recovery.formulas import (
    PERCENTILES,
    add_on_curve,
    best_percentile,
    lgd_in_default,
    loan_elbe,
    mixed_adjustment_indicator,
    realised_loss_test,
)

__all__ = [
    "PERCENTILES",
    "add_on_curve",
    "best_percentile",
    "lgd_in_default",
    "loan_elbe",
    "mixed_adjustment_indicator",
    "realised_loss_test",
]
