"""What the blocks' own units store in place of PDs, such as a scorecard's points.

A worker writes those *details* as JSON with `detailed`, and the block's views read them back.
"""

import json
from collections.abc import Mapping
from typing import Any

from creditsim.task import Result
from creditsim_tasks.fitting.roles import Role
from creditsim_tasks.fitting.scoring import DETAILS
from creditsim_tasks.pd_models.spec import PdRun
from creditsim_tasks.pd_models.stored.places import CellKey, Place

Details = Mapping[str, Any]


def detailed(role: Role, replicate: int, details: Details) -> Result:
    """Give the result of a block's own unit, with its details as JSON.

    The details name features by position and levels by code, since keys hold no names.
    """
    return Result({}, {DETAILS: json.dumps({"role": role.name, "replicate": replicate, **details})})


def stored_details(run: PdRun, role: Role) -> list[tuple[Place, Details]]:
    return [pair for pair in run.views.once(_all_details) if pair[1]["role"] == role.name]


def _all_details(run: PdRun) -> list[tuple[Place, Details]]:
    rows = run.sql("select distinct * from plan where replicate is null").to_pylist()
    by_unit = {}
    for records in run.views.outputs({row["unit"] for row in rows}, [DETAILS]) if rows else ():
        for record in records.to_pylist():
            if record[DETAILS] is not None:
                by_unit[record["unit"]] = json.loads(record[DETAILS])
    pairs = (
        (Place(CellKey.of(row), row["model"], details["replicate"]), details)
        for row in rows
        if (details := by_unit.get(row["unit"])) is not None
    )
    return sorted(pairs, key=lambda pair: pair[0])
