"""Which loans defaulted, from the target column.

`LoanSource` calls `read_target` with `data.positive` and `data.negative`, which name the values of
defaults and of good loans. Values are compared by their meaning, so that 1, 1.0, True and yes are
the same. Without `data.negative`, every value but those of defaults means a good loan.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim import SettingError
from creditsim.task import Note
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.reading.levels import level_keys
from creditsim_tasks.data.reading.words import TRUTH

Value = bool | int | float | str
Given = Value | list[Value] | None
Meaning = float | str

_VALUES_LISTED = 8


class Target(NamedTuple):
    has_outcome: Flags
    defaults: Flags
    notes: list[str]


def read_target(
    table: Table, name: str, positive: Given, negative: Given, *, needs_defaults: bool
) -> Target:
    values = _Values(table, name)
    everything = set(values.counts)
    notes = []
    if empty := values.text.null_count:
        notes.append(f"Rows left out for having no target: {empty:,}.")
    if not needs_defaults and _is_all_good(everything, positive, negative):
        if negative is None and everything != {0.0}:
            notes.append(
                Note.warning(
                    f"no loan counts as a default, since {name!r} has only "
                    f"{values.listed(everything)}, and data.positive is {positive!r}."
                )
            )
        has_outcome = values.rows_with(everything)
        return Target(has_outcome, np.zeros_like(has_outcome), notes)
    is_listed = isinstance(positive, list) or negative is not None
    if len(everything) < 2 or (len(everything) > 2 and not is_listed):
        raise SettingError(("data", "target"), values.not_two())
    if positive is None and negative is None and everything != {0.0, 1.0}:
        raise SettingError(
            ("data", "positive"),
            f"say which value of {name!r} means default. Rows by value: "
            + values.listed(everything),
        )
    bad = values.named("positive", 1 if positive is None else positive)
    good = everything - bad if negative is None else values.named("negative", negative)
    if not good:
        raise SettingError(("data", "positive"), "no value is left for good loans")
    if bad & good:
        problem = f"{values.listed(bad & good)} is also in data.positive for good loans"
        raise SettingError(("data", "negative"), problem)
    if undecided := everything - bad - good:
        notes.append(f"Rows left out for having no outcome: {values.listed(undecided)}.")
    if negative is None and len(good) > 1:
        notes.append(
            Note.warning(
                f"all of these count as good loans: {values.listed(good)}. If some have no outcome "
                "yet, list the good ones in data.negative."
            )
        )
    return Target(values.rows_with(bad | good), values.rows_with(bad), notes)


def _is_all_good(present: set[Meaning], positive: Given, negative: Given) -> bool:
    """Tell whether every value is a good loan's, as in a year without defaults."""
    bad = set(_given(1 if positive is None else positive))
    if not present or present & bad:
        return False
    if negative is not None:
        return present <= set(_given(negative))
    return present == {0.0} or (len(present) == 1 and positive is not None)


def _given(values: Value | list[Value]) -> list[Meaning]:
    listed = values if isinstance(values, list) else [values]
    return _meanings(pa.array([str(value).strip() for value in listed]))


class _Values:
    """The target's spellings, grouped by what they mean, with the rows of each counted."""

    def __init__(self, table: Table, name: str) -> None:
        self._table = table
        self._name = name
        self.text = table.text(name)
        self.counts: dict[Meaning, int] = {}
        self._spellings: dict[Meaning, list[str]] = {}
        counted = self.text.drop_null().value_counts()
        meanings = _meanings(counted.field("values"))
        for meaning, entry in zip(meanings, counted.to_pylist(), strict=True):
            self._spellings.setdefault(meaning, []).append(entry["values"])
            self.counts[meaning] = self.counts.get(meaning, 0) + entry["counts"]

    def named(self, key: str, given: Value | list[Value]) -> set[Meaning]:
        """Give these values' meanings. Each must occur, or a misspelt one would lose loans."""
        values = given if isinstance(given, list) else [given]
        meanings = _given(values)
        for value, meaning in zip(values, meanings, strict=True):
            if meaning not in self.counts:
                raise SettingError(
                    ("data", key),
                    f"{self._name!r} has no value {value!r}. Rows by value: "
                    f"{self.listed(self.counts)}",
                )
        return set(meanings)

    def rows_with(self, meanings: Collection[Meaning]) -> Flags:
        spellings = [spelling for meaning in meanings for spelling in self._spellings[meaning]]
        return np.asarray(pc.is_in(self.text, pa.array(spellings)))

    def listed(self, meanings: Collection[Meaning]) -> str:
        in_order = sorted((value for value in self.counts if value in meanings), key=self._rarity)
        return ", ".join(
            f"{self._spellings[meaning][0]!r} in {self.counts[meaning]:,}"
            for meaning in in_order[:_VALUES_LISTED]
        )

    def not_two(self) -> str:
        count = len(self.counts)
        problem = (
            f"the target {self._name!r} must have two values, default and not, but has {count:,}"
        )
        if count:
            problem += f". Rows by value: {self.listed(self.counts)}"
        if count > 2:
            row = int(self.rows_with([max(self.counts, key=self._rarity)]).argmax())
            problem += (
                f". The rarest is at {self._table.place(row)}. List the values that mean default "
                "in data.positive and the good ones in data.negative; other rows are then left out"
            )
        return problem

    def _rarity(self, meaning: Meaning) -> int:
        return -self.counts[meaning]


def _meanings(spellings: pa.Array) -> list[Meaning]:
    """Give one value for `1`, `1.0`, `True` and `yes`, and one for a word however it is spelt."""

    def meaning(key: str) -> Meaning:
        try:
            return float(key.replace(",", "."))
        except ValueError:
            return TRUTH.get(key, key)

    return [meaning(key.casefold()) for key in level_keys(spellings).to_pylist()]
