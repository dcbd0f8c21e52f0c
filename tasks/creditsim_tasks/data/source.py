"""The `data` section of a spec, and the loans that it names."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pyarrow as pa
from pydantic import Field, model_validator

from creditsim.errors import InputError, SettingError, unknown
from creditsim.spec.schema import Count, InputPath, OneOrMany, Section, Whole
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data import synthetic_bank as bank
from creditsim_tasks.data.columns import as_numbers, text_codes
from creditsim_tasks.data.files import read_file
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.data.target import Value, read_target

SYNTHETIC_KEYS = ("synthetic", "rows", "features", "seed")


class LoanSource(Section):
    path: InputPath | None = None
    origin: str | None = None
    """Where to get the file, for whoever runs the spec without it."""
    target: str | None = None
    positive: Value | None = None
    drop: OneOrMany[str] = Field(default_factory=list)
    categorical: OneOrMany[str] = Field(default_factory=list)

    synthetic: Literal["bank"] | None = None
    rows: Count | None = None
    features: Annotated[Whole, Field(ge=bank.LEAST_FEATURES)] | None = None
    seed: Whole | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.synthetic is None):
            raise ValueError("give either path (with target) or synthetic: bank")
        for key, value in self:
            if value not in (None, []) and (key in SYNTHETIC_KEYS) != (self.path is None):
                kind = "the synthetic bank" if self.path is None else "a file"
                raise ValueError(f"the key {key} does not apply to {kind}")
        if self.path is not None and self.target is None:
            raise ValueError("target is required: the column that says which loans defaulted")
        return self

    def load(self, side: Mapping[str, SideColumn] | None = None) -> Loans:
        """The loans, with the `side` columns under the same keys in `Loans.columns`."""
        side = side or {}
        if self.path is None or self.target is None:
            rows, features = self.rows or bank.ROWS, self.features or bank.FEATURES
            return _with_side_columns(bank.synthetic_bank(rows, features, self.seed or 0), side)
        if not self.path.exists():
            hint = (
                f". Get it from {self.origin}, and name it with --set data.path=FILE"
                if self.origin
                else ""
            )
            raise SettingError(("data", "path"), f"there is no file {self.path}{hint}")
        return self._loans_in(read_file(self.path), self.path, self.target, side)

    def _loans_in(
        self, table: pa.Table, path: Path, target: str, side: Mapping[str, SideColumn]
    ) -> Loans:
        named = {"target": [target], "drop": self.drop, "categorical": self.categorical}
        for key, names in named.items():
            for name in names:
                if name not in table.column_names:
                    raise SettingError(("data", key), unknown("column", name, table.column_names))
        has_target, defaults = read_target(target, table[target], self.positive)
        columns = _read_side_columns(table, side, has_target)
        left_out = {target, *self.drop, *_not_features(side)}
        features = [name for name in table.column_names if name not in left_out]
        if not features:
            raise InputError(f"{path} has no column left to use as a feature")
        values = np.empty((int(has_target.sum()), len(features)), dtype=np.float32, order="F")
        is_text = np.zeros(len(features), dtype=bool)
        for position, name in enumerate(features):
            try:
                numbers = None if name in self.categorical else as_numbers(name, table[name])
                is_text[position] = numbers is None
                numbers = text_codes(table[name]) if numbers is None else numbers
            except pa.ArrowException as error:
                raise InputError(f"cannot read the column {name!r} of {path}: {error}") from None
            values[:, position] = _canonical(name, numbers)[has_target]
        rows = np.flatnonzero(has_target) + 1
        loans = Loans(features, values, is_text, defaults[has_target], rows, columns)
        notes = [f"{path.name}: {loans.describe()}."]
        if len(loans) < len(table):
            notes.append(f"Rows left out for having no target: {len(table) - len(loans):,}.")
        return replace(loans, notes=notes)


def _not_features(side: Mapping[str, SideColumn]) -> set[str]:
    return {column.name for column in side.values() if not column.stays_a_feature}


def _read_side_columns(
    table: pa.Table, side: Mapping[str, SideColumn], kept: Flags
) -> dict[str, Any]:
    for column in side.values():
        if column.name not in table.column_names:
            raise SettingError(column.named_at, unknown("column", column.name, table.column_names))
    return {key: column.read(table[column.name], kept) for key, column in side.items()}


def _with_side_columns(loans: Loans, side: Mapping[str, SideColumn]) -> Loans:
    if not side:
        return loans
    table = pa.table({**loans.columns, **dict(zip(loans.features, loans.values.T, strict=True))})
    columns = _read_side_columns(table, side, np.ones(len(loans), dtype=bool))
    kept = np.array([name not in _not_features(side) for name in loans.features])
    if not kept.all():
        features = list(compress(loans.features, kept))
        loans = replace(
            loans, features=features, values=loans.values.T[kept].T, is_text=loans.is_text[kept]
        )
    return replace(loans, columns=columns)


def _canonical(name: str, numbers: Floats) -> Floats:
    """One bit pattern for zero and one for NaN, so that equal data hash alike."""
    too_large = np.flatnonzero(np.abs(numbers) > np.finfo(np.float32).max)
    if len(too_large):
        raise InputError(
            f"the column {name!r} holds {numbers[too_large[0]]} in data row {too_large[0] + 1}, "
            "which no model can use. Correct the file, or list the column in data.drop."
        )
    return np.where(np.isnan(numbers), np.nan, numbers + 0.0)
