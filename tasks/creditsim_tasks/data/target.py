"""Which loans defaulted, from the target column."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim import SettingError
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.reading.words import TRUTH

Value = bool | int | float | str

_VALUES_LISTED = 8


def read_target(name: str, text: pa.ChunkedArray, positive: Value | None) -> tuple[Flags, Flags]:
    """For each row: whether it has a target, and whether that means default."""
    spellings: dict[float | str, list[str]] = {}
    counts: dict[float | str, int] = {}
    for entry in text.drop_null().value_counts().to_pylist():
        meaning = _meaning(entry["values"])
        spellings.setdefault(meaning, []).append(entry["values"])
        counts[meaning] = counts.get(meaning, 0) + entry["counts"]
    commonest = sorted(counts, key=lambda meaning: -counts[meaning])[:_VALUES_LISTED]
    found = ", ".join(f"{spellings[meaning][0]!r} in {counts[meaning]:,}" for meaning in commonest)
    if len(counts) != 2:
        raise SettingError(
            ("data", "target"),
            f"the target {name!r} must have two values, default and not, but has {len(counts):,}"
            + (f". Rows by value: {found}" if found else ""),
        )
    if positive is None and set(counts) != {0.0, 1.0}:
        raise SettingError(
            ("data", "positive"),
            f"say which value of {name!r} means default. Rows by value: {found}",
        )
    default = 1.0 if positive is None else _meaning(str(positive))
    if default not in counts:
        raise SettingError(
            ("data", "positive"), f"{name!r} has no value {positive!r}. Rows by value: {found}"
        )
    defaulted = pc.is_in(text, pa.array(spellings[default]))
    return np.asarray(text.is_valid()), np.asarray(defaulted)


def _meaning(spelling: str) -> float | str:
    """One value for `1`, `1.0`, `True` and `yes`, and one for words in any letter case."""
    folded = spelling.strip().casefold()
    try:
        return float(folded.replace(",", "."))
    except ValueError:
        return TRUTH.get(folded, folded)
