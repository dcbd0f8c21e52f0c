"""The schemes, which are the ways to split a book into training and test loans.

Start with `base.Scheme`. Its kinds are in `partitions`, `folds`, `out_of_time`, `walk_forward` and
`back_test`, and `split` chooses one from the spec. The other files serve dated rows: they divide
them into periods, and find those whose outcome counts.
"""

import numpy as np

from creditsim.task import Draw, Settings
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.partition import GROUP, Partition, Sides, partition_of
from creditsim_tasks.fitting.schemes.back_test import BackTest
from creditsim_tasks.fitting.schemes.base import Scheme, group_settings
from creditsim_tasks.fitting.schemes.folds import Folds
from creditsim_tasks.fitting.schemes.out_of_time import OutOfTime
from creditsim_tasks.fitting.schemes.partitions import Partitions
from creditsim_tasks.fitting.schemes.split import Split
from creditsim_tasks.fitting.schemes.walk import TIME
from creditsim_tasks.fitting.schemes.walk_forward import CONTENT, WalkForward

__all__ = ["Scheme", "Split", "draw_partition", "whole_book"]

_SCHEMES: tuple[type[Scheme], ...] = (Partitions, Folds, OutOfTime, WalkForward, BackTest)
_WHOLE_BOOK = "whole_book"


def whole_book(loans: Loans) -> Settings:
    """Give the settings of the draw that trains on every loan and tests none, in any scheme."""
    # The keys of a walk forward hold no hash of the whole book.
    content = {CONTENT: loans.content_hash()} if TIME in loans.columns else {}
    return {_WHOLE_BOOK: True, "features": len(loans.features), **group_settings(loans), **content}


def draw_partition(loans: Loans, draw: Draw) -> Partition:
    """Make a draw's training and test sets, by the scheme that its settings belong to."""
    if _WHOLE_BOOK in draw.settings:
        everyone = np.arange(len(loans))
        sides = Sides(everyone, everyone[:0], loans.columns.get(GROUP))
    else:
        [scheme] = (kind for kind in _SCHEMES if kind.has_planned(draw.settings))
        sides = scheme.sides(loans, draw)
    return partition_of(loans, draw, sides)
