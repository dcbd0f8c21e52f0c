"""The ways to resample a book, a file each. `base.Scheme` says what they own."""

import numpy as np

from creditsim.task import Draw, Settings
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.partition import GROUP, Partition, Sides, partition_of
from creditsim_tasks.fitting.schemes.back_test import BackTest
from creditsim_tasks.fitting.schemes.base import FitId, Scheme, group_settings
from creditsim_tasks.fitting.schemes.folds import Folds
from creditsim_tasks.fitting.schemes.out_of_time import OutOfTime
from creditsim_tasks.fitting.schemes.partitions import Partitions
from creditsim_tasks.fitting.schemes.split import Split
from creditsim_tasks.fitting.schemes.walk import TIME
from creditsim_tasks.fitting.schemes.walk_forward import CONTENT, WalkForward

__all__ = ["FitId", "Partitions", "Scheme", "Split", "draw_partition", "whole_book"]

_SCHEMES: tuple[type[Scheme], ...] = (Partitions, Folds, OutOfTime, WalkForward, BackTest)
_WHOLE_BOOK = "whole_book"


def whole_book(loans: Loans) -> Settings:
    """The draw that trains on every loan and tests none, whatever the scheme."""
    # The keys of a walk forward hold no hash of the whole book.
    content = {CONTENT: loans.content_hash()} if TIME in loans.columns else {}
    return {_WHOLE_BOOK: True, "features": len(loans.features), **group_settings(loans), **content}


def draw_partition(loans: Loans, draw: Draw) -> Partition:
    if _WHOLE_BOOK in draw.settings:
        everyone = np.arange(len(loans))
        sides = Sides(everyone, everyone[:0], loans.columns.get(GROUP))
    else:
        [scheme] = (one for one in _SCHEMES if one.has_planned(draw.settings))
        sides = scheme.sides(loans, draw)
    return partition_of(loans, draw, sides)
