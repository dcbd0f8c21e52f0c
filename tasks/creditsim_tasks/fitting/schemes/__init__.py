"""The ways to resample a book, a file each. `base.Scheme` says what they own."""

from typing import Self

import numpy as np
from pydantic import model_validator

from creditsim import SettingError
from creditsim.spec import Date, KeyPath, Section
from creditsim.task import Draw, Settings
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.partition import GROUP, Partition, Sides, partition_of
from creditsim_tasks.fitting.schemes.base import Scheme, group_settings
from creditsim_tasks.fitting.schemes.folds import Folds
from creditsim_tasks.fitting.schemes.out_of_time import OutOfTime
from creditsim_tasks.fitting.schemes.partitions import Partitions

__all__ = ["Partitions", "Scheme", "Split", "draw_partition", "whole_book"]

_SCHEMES: tuple[type[Scheme], ...] = (Partitions, Folds, OutOfTime)
_ROUNDING = 0.011
"""So that 0.33 stands for a third."""
_WHOLE_BOOK = "whole_book"


class Split(Section):
    group: str | None = None
    date: str | None = None
    test_from: Date | None = None

    @model_validator(mode="after")
    def _date_has_its_boundary(self) -> Self:
        if (self.date is None) != (self.test_from is None):
            raise ValueError(
                "an out-of-time split needs both date (a column) and test_from (a date)"
            )
        return self

    def check_folds(self, test_size: float, at: KeyPath) -> None:
        if self.date is not None:
            raise SettingError(
                at, "folds mix the periods, so they cannot be used with split.date. Remove one"
            )
        folds = Folds(test_size=test_size).count
        if folds < 2 or abs(folds * test_size - 1) > _ROUNDING:
            raise SettingError(
                at,
                "the number of folds is 1 / test_size, which must be whole, as with 0.5, 0.33, "
                f"0.25, 0.2 or 0.1; test_size is {test_size:g}",
            )

    def scheme(self, test_size: float, *, in_folds: bool = False) -> Scheme:
        if self.date is None or self.test_from is None:
            return (Folds if in_folds else Partitions)(group=self.group, test_size=test_size)
        return OutOfTime(group=self.group, date=self.date, test_from=self.test_from)


def whole_book(loans: Loans) -> Settings:
    """The draw that trains on every loan and tests none, whatever the scheme."""
    return {_WHOLE_BOOK: True, "features": len(loans.features), **group_settings(loans)}


def draw_partition(loans: Loans, draw: Draw) -> Partition:
    if _WHOLE_BOOK in draw.settings:
        everyone = np.arange(len(loans))
        sides = Sides(everyone, everyone[:0], loans.columns.get(GROUP))
    else:
        [scheme] = (one for one in _SCHEMES if one.has_planned(draw.settings))
        sides = scheme.sides(loans, draw)
    return partition_of(loans, draw, sides)
