"""The `data` section of a spec, and the loans that it names.

`LoanSource.load` opens the file, reads the target, leaves out the rows with no outcome or weight,
and makes a feature of every other column. The `side` columns are those that the spec needs for
other uses, such as exposures. A synthetic book can take the file's place.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Annotated, Any, Literal, Self

import numpy as np
import pyarrow as pa
from pydantic import Field, model_validator

from creditsim import InputError, SettingError
from creditsim.spec import Count, OneOrMany, Whole
from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data import synthetic_bank as bank
from creditsim_tasks.data import synthetic_panel as panel
from creditsim_tasks.data.borrowers import repeated_id
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.reading import ReadOptions, Table, TableInput
from creditsim_tasks.data.reading.options import Kind
from creditsim_tasks.data.reading.words import folded
from creditsim_tasks.data.repeats import warnings_of_repeats
from creditsim_tasks.data.screening import warnings_about
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.data.target import Target, Value, read_target
from creditsim_tasks.matrices import column_of, gather, take_columns

HAS_OUTCOME = "has_outcome"
"""A tape's `Loans.columns` has, under this key, a flag for each row whose outcome is known."""
SYNTHETIC_KEYS = ("synthetic", "rows", "features", "seed")
DISPLACES = {
    key: tuple(f"data.{other}" for other in (*SYNTHETIC_KEYS, "path", "table"))
    for key in ("data.path", "data.table")
}
"""Setting either key with `--set` removes these keys from the spec's file."""

SideColumns = Mapping[str, SideColumn]
Values = Annotated[list[Value], Field(min_length=1)]


class LoanSource(ReadOptions):
    path: TableInput | None = None
    table: TableInput | None = None
    origin: str | None = None
    """Where to get the file, for whoever runs the spec without it."""
    target: str | None = None
    positive: Value | Values | None = None
    negative: Value | Values | None = None
    id: str | None = None
    drop: OneOrMany[str] = Field(default_factory=list)
    weight: str | None = None

    synthetic: Literal["bank", "panel"] | None = None
    rows: Annotated[Count, Field(le=bank.MAX_ROWS)] | None = None
    features: Annotated[Whole, Field(ge=bank.MIN_FEATURES, le=bank.MAX_FEATURES)] | None = None
    seed: Whole | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.path, self.table, self.synthetic)) != 1:
            raise ValueError("give either path (with target) or synthetic: bank")
        for key, field in type(self).model_fields.items():
            value = getattr(self, key)
            default = field.get_default(call_default_factory=True)
            is_given = value is not None and (default is None or value != default)
            if is_given and (key in SYNTHETIC_KEYS) != (self.synthetic is not None):
                origin = f"the synthetic {self.synthetic}" if self.synthetic else "a file"
                raise ValueError(f"the key {key} does not apply to {origin}")
        if self.synthetic == "panel" and (self.rows or self.features):
            raise ValueError("the synthetic panel has a fixed size; remove rows and features")
        return self

    @property
    def has_target(self) -> bool:
        return self.target is not None or self.synthetic is not None

    def check_target(self) -> None:
        if not self.has_target:
            raise SettingError(
                ("data",), "target is required: the column that says which loans defaulted"
            )

    @property
    def target_in_words(self) -> str:
        """Give a sentence that says which loans count as defaults."""
        if self.target is None:
            return "The defaults are simulated."
        good = "" if self.negative is None else f", and a good loan {_either(self.negative)}"
        bad = 1 if self.positive is None else self.positive
        return f"A default is {self.target} = {_either(bad)}{good}."

    def mentioned(self) -> list[str]:
        return [*super().mentioned(), *self.drop]

    def dropped_in(self, table: Table) -> list[str]:
        return [table.find(name, ("data", "drop")) for name in self.drop]

    def load(
        self, side: SideColumns | None = None, *, could_group: bool = False, at_random: bool = True
    ) -> Loans:
        """Read the loans, with the `side` columns under the same keys in `Loans.columns`.

        `could_group` says that the spec has a `split.group` to advise, and does not use it.
        `at_random` says how it splits the loans.
        """
        self.check_target()
        side = side or {}
        if self.synthetic == "panel":
            return _panel(self.seed or 0, side)
        if self.target is None:
            rows, features = self.rows or bank.ROWS, self.features or bank.FEATURES
            return _with_side_columns(bank.synthetic_bank(rows, features, self.seed or 0), side)
        table = self.open()
        loans = self.loans_in(table, table.find(self.target, ("data", "target")), side)
        if could_group:
            dropped = self.dropped_in(table)
            repeats = warnings_of_repeats(loans, table, self.id, dropped, at_random=at_random)
            loans = loans.noting(repeats)
        del table
        pa.default_memory_pool().release_unused()  # Or the workers could not have that memory.
        return loans

    def load_tape(self, side: SideColumns, *, could_group: bool) -> Loans:
        """Read only the `side` columns and any target, which need not have a default.

        The rows without an outcome stay, and the column `HAS_OUTCOME` tells them apart.
        """
        if self.synthetic:
            book = self.load(side)
            book = replace(book, features=[], is_text=book.is_text[:0], kinds={})
            columns = {**book.columns, HAS_OUTCOME: np.ones(len(book), dtype=bool)}
            return replace(book, values=gather((), (len(book), 0)), columns=columns)
        table = self.open()
        target = None if self.target is None else table.find(self.target, ("data", "target"))
        loans = self.loans_in(table, target, side, is_tape=True, needs_defaults=False)
        if could_group and (named := repeated_id(loans, table, self.id)):
            name, repeats = named
            warning = (
                f"{repeats:,} rows repeat an earlier one's {name}, yet each counts as an "
                "obligor of its own, which makes the tests too sure. Set split.group: "
                f"{name}, and for several years also split.date and split.every."
            )
            loans = loans.noting([Note.warning(warning)])
        del table
        pa.default_memory_pool().release_unused()
        return loans

    def open(self) -> Table:
        key = "path" if self.table is None else "table"
        try:
            return Table(getattr(self, key), self, ("data", key), [self.target or ""])
        except SettingError as error:
            hint = f". Get it from {self.origin}, and name it with --set data.path=FILE"
            raise SettingError(error.path, error.problem + (hint if self.origin else "")) from None

    def loans_in(
        self,
        table: Table,
        target: str | None,
        side: SideColumns,
        *,
        is_tape: bool = False,
        needs_defaults: bool = True,
    ) -> Loans:
        """Read an open table. A tape has no features, and keeps its rows that have no outcome."""
        left_out = dict.fromkeys(self.dropped_in(table), "data.drop") | _not_features(side, table)
        id_name = self.id and table.find(self.id, ("data", "id"))
        left_out |= {id_name: "data.id"} if id_name else {}
        declared = {
            table.find(name, ("data", "types", name)): kind for name, kind in self.types.items()
        }
        for name, key in self.named_columns().items():
            table.find(name, ("data", *key))
        has_target, defaults, notes = (
            Target(np.ones(len(table), dtype=bool), np.zeros(len(table), dtype=bool), [])
            if target is None
            else read_target(
                table, target, self.positive, self.negative, needs_defaults=needs_defaults
            )
        )
        kept = usable = np.ones_like(has_target) if is_tape else has_target
        weights = None
        if self.weight is not None:
            left_out[table.find(self.weight, ("data", "weight"))] = "data.weight"
            kept, weights = _read_weights(table, self.weight, usable)
            counted = weights * has_target[kept]
            rate = None if target is None else counted @ defaults[kept] / counted.sum()
            notes += _weight_notes(rate, int(np.sum(usable & ~kept)))
        features = [name for name in table.names if name != target and name not in left_out]
        if is_tape:
            features, left_out = [], {}
        elif not features:
            raise InputError(
                f"{table.origin} has no column left to use as a feature. To judge only the "
                "ratings or PDs that it holds, give the study resampling: none"
            )
        kinds: dict[str, Kind] = {}
        levels: dict[str, pa.Array] = {}
        infinite: dict[str, int] = {}

        def read(name: str) -> Floats:
            kinds[name], numbers = table.interpret(name, declared.get(name))
            if numbers is None:
                numbers, levels[name] = table.coded(name)
            return canonical(numbers, table, name, kept, infinite)

        values = gather(map(read, features), (int(kept.sum()), len(features)))
        loans = Loans(
            features,
            values,
            np.array([kinds[name] == "text" for name in features], dtype=bool),
            defaults[kept],
            np.flatnonzero(kept) + 1,
            kinds=kinds,
            levels=levels,
            weights=weights,
            has_target=target is not None,
        )
        loans = _reading_beside(loans, side, table, kept)
        if is_tape:
            loans = replace(loans, columns={**loans.columns, HAS_OUTCOME: has_target[kept]})
        ids = as_ids(table.text(id_name, literal=True).filter(kept)) if id_name else None
        notes = [
            f"{table.origin}: {loans.describe()}.",
            *table.notes,
            *_column_notes(loans, left_out),
            *infinite_notes(infinite),
            *notes,
        ]
        return replace(loans, notes=[*notes, *warnings_about(loans)], ids=ids)


def _either(values: Value | list[Value]) -> str:
    return " or ".join(map(str, values if isinstance(values, list) else [values]))


def _panel(seed: int, side: SideColumns) -> Loans:
    table = Table(panel.synthetic_panel(seed), ReadOptions(), ("data",))
    as_a_file = LoanSource.model_construct(drop=["firm", "snapshot", "exposure"])
    loans = as_a_file.loans_in(table, panel.TARGET, side)
    note = f"Synthetic panel, not real firms: {loans.describe()}."
    return replace(loans, synthetic=True, notes=[note])


def _read_weights(table: Table, name: str, has_target: Flags) -> tuple[Flags, Floats]:
    """Flag the rows that have a target and a weight above 0, and give their weights."""
    weights = SideColumn(name, "amount", ("data", "weight")).read(table, has_target)
    kept = has_target.copy()
    kept[has_target] = weights > 0
    if not kept.any():
        raise SettingError(("data", "weight"), "every weight is 0")
    return kept, weights[weights > 0]


def _weight_notes(rate: float | None, weightless: int) -> list[str]:
    notes = [] if rate is None else [f"With data.weight, the default rate is {rate:.2%}."]
    return [*notes, f"Rows left out for a weight of 0: {weightless:,}."] if weightless else notes


def _column_notes(loans: Loans, left_out: Mapping[str, str]) -> list[str]:
    notes = []
    for kind, label in (("text", "Text features"), ("date", "Dates, used as counts of days")):
        if names := [name for name, read_as in loans.kinds.items() if read_as == kind]:
            notes.append(f"{label}: {listing(names)}.")
    if left_out:
        reasons = [f"{name} ({why})" for name, why in left_out.items()]
        notes.append(f"Not features: {listing(reasons)}.")
    return notes


def as_ids(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Turn identifiers into whole numbers, unless that would lose something like a leading zero."""
    with suppress(pa.ArrowInvalid):
        numbers = text.cast(pa.int64())
        if numbers.cast(pa.string()).equals(text):
            return numbers
    return text


def _not_features(side: SideColumns, table: Table) -> dict[str, str]:
    """Give the side columns that are no features, each with the spec's key that names it."""
    others = (column for column in side.values() if not column.stays_a_feature)
    return {table.find(column.name, column.named_at): column.key for column in others}


def _with_side_columns(loans: Loans, side: SideColumns) -> Loans:
    """Read the side columns from a synthetic book's own columns, as if it were a file."""
    if not side:
        return loans
    named = {folded(column.name) for column in side.values()}
    # The others are there only for their names, which a misspelt one is compared with.
    unread = pa.nulls(len(loans))
    columns: dict[str, Any] = dict(loans.columns)
    for feature, name in enumerate(loans.features):
        columns[name] = column_of(loans.values, feature) if folded(name) in named else unread
    table = Table(pa.table(columns), ReadOptions(), ("data",))
    left_out = _not_features(side, table)
    kept = np.array([name not in left_out for name in loans.features])
    if not kept.all():
        features = list(compress(loans.features, kept))
        values = take_columns(loans.values, np.flatnonzero(kept))
        loans = replace(loans, features=features, values=values, is_text=loans.is_text[kept])
    return _reading_beside(loans, side, table, np.ones(len(loans), dtype=bool))


def _reading_beside(loans: Loans, side: SideColumns, table: Table, kept: Flags) -> Loans:
    segments = {key: column for key, column in side.items() if column.kind == "segment"}
    columns = {key: column.read(table, kept) for key, column in side.items() if key not in segments}
    labels = {key: column.labels(table, kept) for key, column in segments.items()}
    return replace(loans, columns=columns, labels=labels)


def canonical(
    numbers: Floats, table: Table, name: str, kept: Flags, infinite: dict[str, int]
) -> Floats:
    """Give the kept rows, with one bit pattern for zero and one for NaN, so equal data hash alike.

    A ratio over zero is infinite. It becomes missing, and is counted in `infinite`.
    """
    is_usable = np.abs(numbers) <= np.finfo(np.float32).max
    if not is_usable.all():
        problem = "no model can use this value; correct it, or list it in data.missing"
        table.refuse(~is_usable & np.isfinite(numbers) & kept, problem, name)
        if count := int(np.sum(np.isinf(numbers) & kept)):
            infinite[name] = count
        numbers = np.where(is_usable, numbers, np.nan)
    return (numbers if kept.all() else numbers[kept]) + 0.0


def infinite_notes(counts: Mapping[str, int]) -> list[str]:
    listed = listing([f"{name} ({count:,})" for name, count in counts.items()])
    return [f"Infinite values, read as missing: {listed}."] if counts else []
