"""The names of the metrics that the view `capital` gives."""

CLAIMED_SAVINGS = ("saving", "saving_from_distribution", "saving_from_grades")
OF_THE_SCALE = ("grades", "passes", "holds_out")


def capital_metric(column: str, asset_class: str) -> str:
    return f"capital_{column}_{asset_class}"
