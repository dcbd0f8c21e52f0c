"""A factor's levels: as the functions get them, as keys hold them, and as the views show them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

_INFINITE = ({"float": "inf"}, {"float": "-inf"})
"""JSON has no infinity, so keys and stored specs hold these."""


def level_from(given: Any) -> Any:
    """Check a level that the user gave or that `as_json` wrote. A list becomes a tuple."""
    if isinstance(given, np.generic):
        given = given.item()
    if isinstance(given, list | tuple):
        return tuple(map(level_from, given))
    if isinstance(given, dict) and given in _INFINITE:
        return float(given["float"])
    if isinstance(given, float) and math.isnan(given):
        raise ValueError("a level cannot be NaN; write None, or null in YAML")
    if isinstance(given, str):
        return str.__str__(given)  # An enumeration's member gives its value.
    for kind in (bool, int, float):
        if isinstance(given, kind):
            return kind(given)
    if given is not None:
        raise ValueError(
            f"a level must be a number, a text, a boolean, None or a tuple of those; got {given!r}"
        )
    return None


def as_json(level: Any) -> Any:
    if isinstance(level, tuple):
        return list(map(as_json, level))
    return {"float": str(level)} if level in (math.inf, -math.inf) else level


def kinds_of(levels: Iterable[Any]) -> set[type]:
    return {float if type(level) is int else type(level) for level in levels}


def as_shown(cells: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Give each cell's levels for the views, with text for a factor that fits no plain column.

    `None` is text too, since a join on a null would drop its rows in silence.
    """
    is_plain = {
        name: kinds_of(cell[name] for cell in cells) in ({float}, {bool}, {str})
        for name in cells[0]
    }
    return [
        {name: level if is_plain[name] else str(level) for name, level in cell.items()}
        for cell in cells
    ]
