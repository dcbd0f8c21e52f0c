"""Opening the file that `score` is given. The first file is the one that the run read.

The second may be another program's export, so its layout is found afresh, and only if that fails is
the first one's tried. It always takes over the keys of `data` that say what values mean.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from creditsim import InputError, SettingError
from creditsim.spec import unknown
from creditsim_tasks.data.reading import ReadOptions, Table
from creditsim_tasks.data.source import LoanSource

ID_KEY = "data.id"
_KEYS_ABOUT_VALUES = {"missing", "types", "exact"}
_FALLBACK_KEYS = {"encoding", "sheet", "delimiter"}
_COUNTS_OF_DAYS = ("excel", "sas")


def open_like(
    source: LoanSource, file: Path, wanted: Sequence[str], overrides: Mapping[str, Any]
) -> Table:
    """Open a file to score, reading its values as the run's own file `source` was read.

    `wanted` names some columns that it must have, and `overrides` are those of `--set`.
    """
    settings = source.model_dump(include=_KEYS_ABOUT_VALUES)
    if source.dates in _COUNTS_OF_DAYS:
        settings["dates"] = source.dates
    settings |= _settings_from(overrides)
    first = None if source.synthetic else source.open()

    def opened(**further: Any) -> Table:
        options = ReadOptions.parse(further | settings, ("data",))
        return Table(file, options, (), wanted, first)

    further: dict[str, Any] = {}
    try:
        table = opened()
    except InputError as problem:
        # Where it cannot be read by itself, the first file's keys that drop no row are tried.
        further = source.model_dump(include=_FALLBACK_KEYS)
        further |= {"short_rows": "pad"} if source.short_rows == "pad" else {}
        try:
            table = opened(**further)
        except InputError:
            raise problem from None
    if source.encoding and table.has_guessed_encoding:
        further["encoding"] = source.encoding
        table = opened(**further)
    names = None if first is None or "names" in settings else _names(table, first, source)
    return opened(**further, names=names) if names else table


def _settings_from(overrides: Mapping[str, Any]) -> dict[str, Any]:
    known = [ID_KEY, *(f"data.{name}" for name in ReadOptions.model_fields)]
    for key in overrides:
        if key not in known:
            raise SettingError(("--set",), unknown("key", key, known))
    return {key.removeprefix("data."): value for key, value in overrides.items() if key != ID_KEY}


def _names(table: Table, first: Table, source: LoanSource) -> list[str] | None:
    """Give the run's names for the table's columns, if it renamed them or there is no header."""
    if table.has_header:
        if not (source.names and first.has_header):
            return None
        renamed = dict(zip(first.written_names, source.names, strict=True))
        is_as_written = all(name in renamed for name in table.written_names)
        return [renamed[name] for name in table.written_names] if is_as_written else None
    if not first.has_header:
        names = source.names or [f"column_{at + 1}" for at in range(len(first.written_names))]
        target = first.find(source.target or "", ("data", "target"))
        for candidate in (names, [name for name in names if name != target]):
            if len(candidate) == len(table.written_names):
                return candidate
    raise InputError(
        f"{table.origin} seems to have no header, so its columns cannot be told apart. Give its "
        "row with --set data.header=1, or name them with --set 'data.names=[a, b]'."
    )
