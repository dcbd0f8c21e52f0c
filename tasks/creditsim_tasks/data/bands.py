"""Cutting a numeric segment, such as age, into a few bands with round edges."""

import math
import re

import numpy as np
import pyarrow as pa

from creditsim_tasks.arrays import Floats

MAX_CODES = 20
"""A numeric segment with no more values than this keeps each of them as a level."""

_BANDS = 5
_LEEWAY = 0.05
"""To reach a round number, an edge may move past this share of the loans."""
_NUMBER = r"-?\d[\d,]*(?:\.\d+)?"
_LABEL = re.compile(rf"(up to |over )?({_NUMBER})(?: to {_NUMBER})?")


def banded(numbers: Floats) -> pa.Array | None:
    """Name each number's band, or give `None` for a column of a few codes. NaN has no band."""
    is_known = np.isfinite(numbers)
    ordered = np.sort(numbers[is_known])
    if np.count_nonzero(np.diff(ordered)) < MAX_CODES:
        return None
    edges = _edges(ordered)
    names = []
    for low, high, members in zip(
        [None, *edges],
        [*edges, None],
        np.split(ordered, ordered.searchsorted(edges, "right")),
        strict=True,
    ):
        is_one_value = len(members) and members[0] == members[-1]
        names.append(_written(members[0]) if is_one_value else _name(low, high))
    return pa.array(names).take(pa.array(np.searchsorted(edges, numbers), mask=~is_known))


def place_of(level: str) -> tuple[float, int]:
    """Give a key that sorts bands and numbers in rising order, and any other level after them."""
    if not (found := _LABEL.fullmatch(level)):
        return math.inf, 0
    return float(found[2].replace(",", "")), int(found[1] == "over ")


def _edges(ordered: Floats) -> list[float]:
    """Give the upper ends of all bands but the last. A very common value has a band to itself."""
    edges = set()
    moves = (-_LEEWAY, 0, _LEEWAY)
    for share in np.arange(1, _BANDS) / _BANDS:
        low, middle, high = (ordered[int((share + by) * len(ordered))] for by in moves)
        edges.add(_roundest(low, middle, high))
        if low == high and (start := ordered.searchsorted(low)):
            edges.add(_roundest(ordered[start - 1], ordered[start - 1], np.nextafter(low, -np.inf)))
    return sorted(edge for edge in edges if edge < ordered[-1])


def _roundest(low: float, wanted: float, high: float) -> float:
    """Give the number from `low` to `high` with the fewest digits, as near `wanted` as may be."""
    if low <= 0 <= high:
        return 0.0
    top = math.floor(math.log10(max(abs(low), abs(high))))
    for power in range(top, top - 15, -1):
        for step in (10.0**power, 10.0**power / 2):
            near = (round(math.floor(wanted / step + up) * step, 1 - power) for up in (0, 1))
            if inside := [one for one in near if low <= one <= high]:
                return min(inside, key=lambda one: abs(one - wanted))
    return float(wanted)


def _name(low: float | None, high: float | None) -> str:
    start = "up" if low is None else f"over {_written(low)}"
    return start if high is None else f"{start} to {_written(high)}"


def _written(number: float) -> str:
    # Four digits stay together, since they may be a year.
    return f"{number:z{',' if abs(number) >= 10_000 else ''}.15g}"
