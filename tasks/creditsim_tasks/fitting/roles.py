"""What a unit is there to do, if not to fit a model and give its PDs."""

from typing import NamedTuple

from creditsim.task import Settings


class Role(NamedTuple):
    name: str
    """Stored with what the unit gives."""
    mark: str
    """The setting that such a unit has, and so a part of its key."""

    def marking(self, settings: Settings) -> Settings:
        return {**settings, self.mark: True}

    def is_of(self, settings: Settings) -> bool:
        return self.mark in settings


SEARCH = Role("SEARCH", "search_only")
"""Search a grid, and hand the choice on to the units that fit."""
