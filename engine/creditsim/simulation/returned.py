"""Checking what a user's method returns, and turning it into a unit's metrics.

A method gives fields such as `estimate` and `se`, for one parameter or for several by name. They
are stored flat, as `se` or `b1:se`, and `by_parameter` sorts them out again. A vectorised method
gives an array for each field, with a number for each of its draws.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from creditsim.statistics import Values

T = TypeVar("T")
Parameter = str | None
"""A parameter is one of the things that a method estimates. It is `None` if it has no name."""

UNBOUNDED = "unbounded"
"""A unit gets this metric in place of an infinite end of its interval."""
OPEN_ENDS = {"low": -math.inf, "high": math.inf}
FIELDS = ("estimate", "se", "low", "high", "p_value", "truth", UNBOUNDED)
_ESSENTIAL = ("estimate", "truth")
"""Where one of these is not finite, the parameter's other numbers are void too."""
_JUDGED = ("estimate", "low", "high")
"""A `truth` that stands beside none of these is that of the named parameters."""
_ROUNDING = 1e-9


def metrics_of(returned: Any) -> tuple[dict[str, float], list[str]]:
    """Give one replicate's finite numbers by their metric's name, and name those that it lacks."""
    metrics: dict[str, float] = {}
    lacking = []
    for parameter, row in _rows(returned, vectorised=False).items():
        numbers = _numbers(row)
        if parameter is None:
            metrics |= numbers
        else:
            metrics |= {f"{parameter}:{field}": number for field, number in numbers.items()}
        if len(numbers) < len(row):
            prefix = "" if parameter is None else f"{parameter}:"
            lacking += [f"{prefix}{field}" for field in _lacking(row, numbers)]
    if not metrics:
        raise ValueError("the method gave no estimate, or one that is not finite")
    return metrics, lacking


def _lacking(row: Mapping[str, Any], numbers: Collection[str]) -> list[str]:
    """Name the fields that failed. Beside an estimate, `None` says that a field does not apply."""
    passed = {*numbers, "truth", *(OPEN_ENDS if UNBOUNDED in numbers else ())}
    tried = (field for field, value in row.items() if value is not None or field == "estimate")
    return [field for field in tried if field not in passed]


def _numbers(row: Mapping[str, Any]) -> dict[str, float]:
    numbers = {}
    for field, value in row.items():
        try:
            if value is not None and math.isfinite(value):
                numbers[field] = value
            elif value is not None and field in _ESSENTIAL:
                return {}
        except TypeError:
            raise TypeError(f"{field} must be a number; got {value!r:.60}") from None
    for _, is_wrong, problem in impossible_values(row):
        if is_wrong:
            raise ValueError(problem)
    if "low" in row or "high" in row:
        open_ends = [end for end, infinite in OPEN_ENDS.items() if row.get(end) == infinite]
        if not all(end in numbers or end in open_ends for end in OPEN_ENDS):
            return {field: value for field, value in numbers.items() if field not in OPEN_ENDS}
        # The store takes only finite numbers.
        if open_ends:
            numbers[UNBOUNDED] = 1
    return numbers


def arrays_of(returned: Any, size: int) -> dict[str, Values]:
    """Give the numbers of one vectorised call by their metric's name. NaN stands for none."""
    metrics: dict[str, Values] = {}
    for parameter, row in _rows(returned, vectorised=True).items():
        arrays = {
            field: _array(field, array, size) for field, array in row.items() if array is not None
        }
        for field in arrays.keys() & _ESSENTIAL:
            if not (is_finite := np.isfinite(arrays[field])).all():
                arrays = {
                    name: np.where(is_finite, array, np.nan) for name, array in arrays.items()
                }
        for _, is_wrong, problem in impossible_values(arrays):
            if is_wrong.any():
                raise ValueError(problem)
        prefix = "" if parameter is None else f"{parameter}:"
        metrics |= {f"{prefix}{field}": values for field, values in arrays.items()}
    return metrics


def _array(field: str, given: Any, size: int) -> Values:
    is_masked = isinstance(given, np.ma.MaskedArray)
    values = np.ma.filled(given.astype(float), np.nan) if is_masked else np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{field} must be an array of numbers; got {given!r:.60}")
    # Any other single number is most likely a mean over all the draws, for want of an axis.
    may_be_one = values.ndim == 0 and (field in ("truth", "se") or np.isinf(values))
    if values.shape != (size,) and not may_be_one:
        raise ValueError(
            f"{field} must have one number for each of the {size:,} draws; "
            f"its shape is {values.shape}"
        )
    return np.broadcast_to(values.astype(np.float64, copy=False), size)


def impossible_values(row: Mapping[str, Any]) -> Iterator[tuple[str, Any, str]]:
    """Give a field, whether each of its values is impossible, and the message for that."""
    low, high, p_value, se = row.get("low"), row.get("high"), row.get("p_value"), row.get("se")
    if low is not None and high is not None:
        yield "low", low > high, "low is above high; are the interval's ends swapped?"
    if p_value is not None:
        is_outside = (p_value < -_ROUNDING) | (p_value > 1 + _ROUNDING)
        yield "p_value", is_outside, "p_value must lie between 0 and 1"
    if se is not None:
        yield "se", se < 0, "se must not be negative"


def _rows(returned: Any, *, vectorised: bool) -> dict[Parameter, dict[str, Any]]:
    """Give each parameter's fields. The numbers that stand beside the parameters go by `None`."""
    named = _as_mapping(returned, vectorised)
    if named is None:
        is_number = isinstance(returned, Real | np.bool_ | None)
        if not (is_number or vectorised):
            raise TypeError(f"a method must return a dict of numbers, and gave {returned!r:.60}")
        named = {"estimate": returned}
    rows: dict[Parameter, dict[str, Any]] = {None: {}}
    for name, value in named.items():
        if isinstance(value, float) or (inner := _as_mapping(value, vectorised)) is None:
            rows[None][name] = value
        else:
            rows[str(name)] = dict(inner.items())
    if len(rows) > 1 and "truth" in rows[None] and rows[None].keys().isdisjoint(_JUDGED):
        truth = rows[None].pop("truth")
        rows |= {name: {"truth": truth} | row for name, row in rows.items() if name is not None}
    for row in rows.values():
        if ("low" in row) != ("high" in row) and row.get("low", row.get("high")) is not None:
            raise ValueError("an interval needs both low and high; an open end is infinite")
    return rows


def _as_mapping(value: Any, vectorised: bool) -> Any:
    """Give something with `items`, or `None`. Where vectorised, pandas' rows are the draws."""
    if isinstance(value, dict):
        return value
    if hasattr(value, "_asdict"):
        return value._asdict()
    if not hasattr(value, "items") or (vectorised and getattr(value, "ndim", None) == 1):
        return None
    if vectorised or getattr(value, "ndim", None) != 2:
        return value
    table = value.set_index("parameter") if "parameter" in value.columns else value
    if not table.index.is_unique:
        raise ValueError("two rows of the DataFrame name the same parameter")
    return table.to_dict("index")


def by_parameter(
    metrics: Mapping[str, T], with_truths: Collection[str]
) -> dict[Parameter, dict[str, T]]:
    """Sort metrics such as `b1:se` by parameter and field. A truth's name alone is its estimate."""
    parts = {name: name.rpartition(":") for name in metrics}
    # A metric of the user's own may have a colon too.
    parameters = {*with_truths, *(head for head, _, field in parts.values() if field in FIELDS)}
    rows: dict[Parameter, dict[str, T]] = defaultdict(dict)
    for name, (head, _, field) in parts.items():
        if name in with_truths:
            rows[name]["estimate"] = metrics[name]
        # Beside the bare estimate x1, x1:x2 is an interaction.
        elif head and head in parameters and (field in FIELDS or head not in metrics):
            rows[head][field] = metrics[name]
        else:
            rows[None][name] = metrics[name]
    return rows
