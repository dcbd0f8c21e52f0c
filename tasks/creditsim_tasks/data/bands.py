"""Cutting a numeric segment, such as age, into a few bands with round edges.

The edges start at the quintiles, and each moves to the roundest number nearby. A special code, such
as -999, is kept out of the bands. `SideColumn` names each loan's band when the book is read, and
the report sorts those names with `place_of`.
"""

import math
import re
from decimal import Decimal

import numpy as np
import pyarrow as pa

from creditsim_tasks.arrays import Floats

_MAX_CODES = 20
"""A numeric segment with no more values than this keeps each of them as a level."""
_BANDS = 5
_LEEWAY = 0.05
"""To reach a round number, an edge may move past this share of the loans."""
_MAX_SPECIAL = 4
"""Each end of a column may have this many special codes."""
_MIN_SPECIAL_SHARE = 0.005
_MIN_SPECIAL_GAP = 0.25
"""Special codes lie this far from the other numbers, as a share of those numbers' range."""
_NUMBER = r"-?\d[\d,]*(?:\.\d+)?"
_LABEL = re.compile(rf"(up to |over )?({_NUMBER})(?: to {_NUMBER})?")


def banded(numbers: Floats) -> pa.Array | None:
    """Name each number's band, or give `None` for a column of a few codes. NaN has no band."""
    is_known = np.isfinite(numbers)
    ordered = np.sort(numbers[is_known])
    if np.count_nonzero(np.diff(ordered)) < _MAX_CODES:
        return None
    special = _special_codes(ordered)
    ordered = ordered[~np.isin(ordered, special)]
    edges = _edges(ordered)
    bands = np.split(ordered, ordered.searchsorted(edges, "right"))
    names = []
    for low, high, members in zip([None, *edges], [*edges, None], bands, strict=True):
        is_one_value = len(members) and members[0] == members[-1]
        names.append(_written(members[0]) if is_one_value else _name(low, high))
    positions = np.searchsorted(edges, numbers)
    for code in special:
        positions[numbers == code] = len(names)
        names.append(_written(code))
    return pa.array(names).take(pa.array(positions, mask=~is_known))


def place_of(level: str) -> tuple[float, int]:
    """Give a key that sorts bands and numbers in rising order, and any other level after them."""
    if not (match := _LABEL.fullmatch(level)):
        return math.inf, 0
    return float(match[2].replace(",", "")), int(match[1] == "over ")


def _special_codes(ordered: Floats) -> list[float]:
    """Find repeated values, such as -999, that lie far out or are the only negative ones.

    In a band they would pass for the youngest or the richest borrowers.
    """
    values, counts = np.unique(ordered, return_counts=True)
    span = values[-1 - _MAX_SPECIAL] - values[_MAX_SPECIAL]
    codes = []
    for step in (1, -1):  # From the lowest values, and then from the highest.
        inwards, repeats = values[::step], counts[::step]
        for size in range(_MAX_SPECIAL, 0, -1):
            last_code, first_number = inwards[size - 1 : size + 1]
            is_far = abs(first_number - last_code) > _MIN_SPECIAL_GAP * span
            is_common = repeats[:size].sum() >= _MIN_SPECIAL_SHARE * len(ordered)
            if (is_far or last_code < 0 <= first_number) and is_common and repeats[size - 1] > 1:
                codes += inwards[:size].tolist()
                break
    return codes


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
            if inside := [number for number in near if low <= number <= high]:
                return min(inside, key=lambda number: abs(number - wanted))
    return float(wanted)


def _name(low: float | None, high: float | None) -> str:
    start = "up" if low is None else f"over {_written(low)}"
    return start if high is None else f"{start} to {_written(high)}"


def _written(number: float) -> str:
    # Four digits stay together, since they may be a year.
    return format(Decimal(f"{number:.15g}"), "z,f" if abs(number) >= 10_000 else "zf")
