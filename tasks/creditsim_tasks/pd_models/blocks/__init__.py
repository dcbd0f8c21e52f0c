"""The optional analyses of `pd_models`. `base.Block` says what one is."""

from importlib import import_module

from creditsim_tasks.pd_models.blocks.base import Block
from creditsim_tasks.pd_models.spec import PdSpec

_MODULES = (
    "back_test",
    "periods",
    "claims",
    "advantage",
    "reliability",
    "ratings",
    "capital",
    "losses",
    "scorecard",
    "explain",
    "stability",
    "segments",
    "decisions",
)
"""Each of these modules has a `BLOCK`. The report has their chapters in this order."""

BLOCKS: list[Block] = [import_module(f"{__name__}.{name}").BLOCK for name in _MODULES]


def blocks_in(spec: PdSpec) -> list[Block]:
    usable = (block for block in BLOCKS if not (block.needs_fits and spec.is_back_test))
    return [block for block in usable if block.is_used(spec)]
