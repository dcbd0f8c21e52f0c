"""What the units that give no PDs store, and the names behind its numbers."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.tables import typed_table
from creditsim.task import Result
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.side_columns import MISSING_LEVEL as MISSING_LABEL
from creditsim_tasks.fitting.roles import Role
from creditsim_tasks.fitting.scoring import DETAILS
from creditsim_tasks.learners.training import MISSING_LEVEL
from creditsim_tasks.matrices import column_of
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.predictions import CellKey, Place

Details = Mapping[str, Any]

_MAX_LEVELS_NAMED = 1_000


def detailed(role: Role, replicate: int, details: Details) -> Result:
    """Features are given by their place and levels by their code, since keys hold no names."""
    return Result({}, {DETAILS: json.dumps({"role": role.name, "replicate": replicate, **details})})


def stored_details(run: PdRun, role: Role) -> list[tuple[Place, Details]]:
    return [pair for pair in run.views.once(_all_details) if pair[1]["role"] == role.name]


def _all_details(run: PdRun) -> list[tuple[Place, Details]]:
    rows = run.sql("select distinct * from plan where replicate is null").to_pylist()
    found = {}
    for records in run.views.outputs({row["unit"] for row in rows}, [DETAILS]) if rows else ():
        for record in records.to_pylist():
            if record[DETAILS] is not None:
                found[record["unit"]] = json.loads(record[DETAILS])
    pairs = (
        (Place(CellKey.of(row), row["model"], found[row["unit"]]["replicate"]), found[row["unit"]])
        for row in rows
        if row["unit"] in found
    )
    return sorted(pairs, key=lambda pair: pair[0])


def level_table(loans: Loans) -> pa.Table:
    def rows() -> Iterator[dict[str, Any]]:
        for place in np.flatnonzero(loans.is_text).tolist():
            column = column_of(loans.values, place)
            codes, counts = np.unique(column[~np.isnan(column)].astype(int), return_counts=True)
            for code in codes[np.argsort(-counts, kind="stable")[:_MAX_LEVELS_NAMED]].tolist():
                level = loans.levels[loans.features[place]][code].as_py()
                yield {"place": place, "code": code, "level": level}

    return typed_table(rows(), {"place": int, "code": int, "level": str})


class Names:
    """Of features and their values. Get it with `run.views.once`."""

    def __init__(self, run: PdRun) -> None:
        features = run.table("features")
        self.features: list[str] = features["feature"].to_pylist()
        self._kinds = features["type"].to_pylist()
        levels = run.views.stored("_levels")
        rows = [] if levels is None else levels.to_pylist()
        self._levels = {(row["place"], row["code"]): row["level"] for row in rows}

    def is_text(self, place: int) -> bool:
        return bool(self._kinds[place] == "text")

    def value(self, place: int, value: float) -> str:
        if self._kinds[place] == "date":
            return str(np.datetime64(int(value), "D"))
        if not self.is_text(place):
            # The shortest digits that give this very number in single precision.
            return np.format_float_positional(np.float32(value), trim="-")
        if value == MISSING_LEVEL:
            return MISSING_LABEL
        return str(self._levels.get((place, int(value)), "(a rare level)"))
