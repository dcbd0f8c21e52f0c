"""Checks of what a task gives the engine, so that its author's slip gets a plain message."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.errors import InputError, unknown
from creditsim.task.design import Result

_NOT_IN_A_FILE_NAME = re.compile(r'^$|[/\\:*?"<>|\x00-\x1f]')


def check_names(kind: str, names: Iterable[str], reserved: Iterable[str]) -> None:
    """Refuse a task's names that clash with the engine's or with each other. SQL ignores case."""
    taken = {name.lower(): f"the engine's own {name!r}" for name in reserved}
    for name in names:
        if name.lower() in taken:
            raise InputError(
                f"the task's {kind} {name!r} clashes with {taken[name.lower()]}; rename it"
            )
        taken[name.lower()] = f"its {kind} {name!r}, since letter case does not count"


def check_view_names(names: Iterable[str]) -> None:
    """Refuse a view's name that no file could have, since a view is kept in a file of its name."""
    for name in filter(_NOT_IN_A_FILE_NAME.search, names):
        raise InputError(f"the task's view {name!r} cannot be the name of a file; rename it")


def check_result(result: object, outputs: Mapping[str, pa.DataType]) -> None:
    """Raise for what could not be stored, or would be stored as something else."""
    if not isinstance(result, Result):
        raise TypeError(f"compute must return a Result, and gave {type(result).__name__}")
    for metric, value in result.metrics.items():
        if not isinstance(metric, str):
            raise TypeError(f"the name of a metric must be text; got {metric!r}")
        try:
            is_finite = math.isfinite(value)
        except TypeError:
            raise TypeError(f"the metric {metric} must be a number; got {value!r:.60}") from None
        if not is_finite:
            raise ValueError(f"the metric {metric} is {value}")
    for name, value in result.outputs.items():
        if name not in outputs:
            raise ValueError(f"{unknown('output', name, outputs)} Declare it in Task.outputs.")
        if _would_change(value, outputs[name]):
            raise TypeError(wrong_type(name, value, outputs[name]))


def wrong_type(name: str, value: object, declared: pa.DataType) -> str:
    return f"the output {name} is declared as {declared}, which cannot hold {value!r:.60}"


def _would_change(value: Any, declared: pa.DataType) -> bool:
    """Say whether storing a value would change it.

    Arrow silently cuts off a fraction, splits text into letters and drops an unknown field.
    """
    if pa.types.is_integer(declared):
        return isinstance(value, float | np.floating) and not value.is_integer()
    if pa.types.is_struct(declared) and isinstance(value, Mapping):
        return any(
            declared.get_field_index(name) < 0 or _would_change(part, declared.field(name).type)
            for name, part in value.items()
        )
    if not isinstance(declared, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return False
    if isinstance(value, np.ndarray) and value.dtype != object:
        is_rounded = value.dtype.kind == "f" and pa.types.is_integer(declared.value_type)
        return is_rounded and bool((value % 1).any())
    if isinstance(value, list | tuple) and not pa.types.is_floating(declared.value_type):
        return any(_would_change(part, declared.value_type) for part in value)
    return isinstance(value, str)
