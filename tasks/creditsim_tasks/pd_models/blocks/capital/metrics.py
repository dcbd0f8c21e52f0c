"""The names of this block's metrics."""

POOLED = "saving_pooled"
"""This is the saving of the view `savings`. The others are columns of the view `capital`."""
CLAIMED_SAVINGS = {
    "saving": "claimed",
    "saving_from_distribution": "claimed from where the loans fall",
    "saving_from_grades": "claimed from the grades",
}
"""The claimed saving has two parts. The first is the saving on the baseline's scale, and the second
is what the model's own scale adds."""
CLAIMED = ("k", *CLAIMED_SAVINGS)
"""These are taken at the grades' mean PDs, and not at their default rates."""
OF_THE_SCALE = {
    "grades": ("Grades of the scale", ".1f"),
    "passes": ("Scales that pass", ".0%"),
    "holds_out": ("Scales that pass on loans held out", ".0%"),
}
"""These metrics describe a rating scale. Each has a title and a number format."""


def capital_metric(column: str, asset_class: str) -> str:
    return f"capital_{column}_{asset_class}"
