"""What a unit is there to do, if not to fit a model and give its PDs."""

from typing import NamedTuple

from creditsim.task import Settings


class Role(NamedTuple):
    name: str
    """This name is stored with the unit's result."""
    mark: str
    """Such a unit has this setting, which is therefore a part of its key."""

    def marking(self, settings: Settings) -> Settings:
        return {**settings, self.mark: True}

    def is_of(self, settings: Settings) -> bool:
        return self.mark in settings


SEARCH = Role("SEARCH", "search_only")
"""A unit in this role searches a grid, and hands its choice on to the units that fit."""
