"""Finding stored units that a task vouches for, although their keys differ from today's.

A task may know that a unit of an earlier plan has the same result as one of today's. The plan then
takes the stored unit's key, so that the unit is not computed again.
"""

from collections.abc import Iterator
from contextlib import suppress

import pyarrow as pa

from creditsim.errors import InputError
from creditsim.running.planning import Plan
from creditsim.spec.evolution import restored
from creditsim.spec.yaml_text import parse_yaml
from creditsim.store.folder import RunFolder, read_table
from creditsim.store.result_files import open_files


def with_reusable_units(plan: Plan, folder: RunFolder) -> Plan:
    """Give the plan with a stored unit in the place of each missing one that it equals."""
    earlier = plan.design.reusable and folder.manifest_for(plan.spec.task)
    if not earlier:
        return plan
    stored = _readable_units(folder)
    if stored.issuperset(plan.units["unit"].to_pylist()):
        return plan
    place = ["model", "replicate", *plan.factors]
    stored_keys: dict[str, str] = {}
    for rows in _reusable_rows(plan, folder, earlier.plan):
        pairs = plan.units.join(rows, place, join_type="inner", right_suffix="_stored")
        keys, earlier_keys = pairs["unit"].to_pylist(), pairs["unit_stored"].to_pylist()
        for key, earlier_key in zip(keys, earlier_keys, strict=True):
            if key not in stored and earlier_key in stored:
                stored_keys.setdefault(key, earlier_key)
    if not stored_keys:
        return plan
    return Plan(plan.task, plan.spec, plan.design, plan.auto_device, stored_keys)


def _readable_units(folder: RunFolder) -> set[str]:
    """List the stored units. A run sets damaged files aside only once it has its plan."""
    units: set[str] = set()
    for file in open_files(folder.results):
        with suppress(InputError):
            units.update(file.read(["unit"])["unit"].to_pylist())
    return units


def _reusable_rows(plan: Plan, folder: RunFolder, latest: str) -> Iterator[pa.Table]:
    """Ask the task about each stored plan. The latest comes first, so the views stay the same."""
    assert plan.design.reusable is not None
    specs = sorted(folder.path.glob("plans/*/spec.yaml"))
    for path in sorted(specs, key=lambda path: path.parent.name != latest):
        # A plan that is damaged or lacks a table vouches for nothing.
        with suppress(InputError, KeyError):
            spec = restored(plan.task.spec_type, parse_yaml(path.read_bytes(), str(path))[0])
            tables = {file.stem: read_table(file) for file in path.parent.glob("*.parquet")}
            yield plan.design.reusable(spec, tables)
