"""The names of this block's metrics."""

POOLED = "saving_pooled"
"""The saving of the view `savings`. The others are columns of the view `capital`."""
CLAIMED_SAVINGS = ("saving", "saving_from_distribution", "saving_from_grades")
OF_THE_SCALE = ("grades", "passes", "holds_out")


def capital_metric(column: str, asset_class: str) -> str:
    return f"capital_{column}_{asset_class}"
