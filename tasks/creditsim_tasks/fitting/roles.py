"""What a unit is there to do."""

from enum import Enum

from creditsim.task import Settings


class Role(Enum):
    """Each value is the mark that such a unit's settings, and so its key, have."""

    FIT = None
    SEARCH = "search_only"
    """Search a grid, and hand the choice on to the units that fit."""
    TRUTH = "is_truth"
    """Give the true PDs of synthetic obligors."""
    EXPLAIN = "explains"
    """Fit again, and measure what each feature does."""
    CARD = "lists_points"
    """Fit a scorecard on all the loans, and give its bins and points."""
    DRIFT = "measures_drift"
    """Compare the PDs of earlier and of later loans."""

    @classmethod
    def of(cls, settings: Settings) -> "Role":
        return next((role for role in cls if role.value in settings), cls.FIT)

    def marking(self, settings: Settings) -> Settings:
        return settings if self.value is None else {**settings, self.value: True}
