"""Counting a run's units by status, and listing its failures and cautions for all that shows it."""

import pyarrow as pa

from creditsim.results.snapshot import Snapshot
from creditsim.task.notes import warnings_among
from creditsim.task.software import numerical_libraries

# `_records` has every stored record, and `_latest` has one for each planned unit that has run.
_BY_STATUS = """
    count(*) as planned,
    count(*) filter (done) as done,
    count(*) filter (failed and not done) as failed,
    count(*) filter (not (done or failed)) as remaining
"""
_STATUS_OF_UNIT = """
    unit in (select unit from _records where status = 'done') as done,
    unit in (select unit from _records where status = 'failed') as failed
"""


def units_by_status(run: Snapshot) -> pa.Table:
    distinct = "select distinct study, model, unit from plan"
    units = f"select study, model, {_STATUS_OF_UNIT} from ({distinct})"
    return run.sql(f"select study, model, {_BY_STATUS} from ({units}) group by all order by all")


def failures(run: Snapshot) -> pa.Table:
    return run.sql(
        """
        select error, count(distinct unit) as units,
            list(distinct model order by model) as models, min(traceback) as traceback
        from (select unit, model from plan)
        join (from _latest where status = 'failed') using (unit)
        group by error order by 2 desc, 1
        """
    )


def unit_counts(run: Snapshot) -> dict[str, int]:
    units = f"select {_STATUS_OF_UNIT} from (select distinct unit from plan)"
    counts: dict[str, int] = run.sql(f"select {_BY_STATUS} from ({units})").to_pylist()[0]
    return counts


def all_cautions(run: Snapshot) -> list[str]:
    """List every caution, the grave ones first, since a run prints only the first few."""
    grave = run.views.once(grave_cautions)
    cautions = []
    launches = run.manifest.launches
    for library in numerical_libraries(run.task):
        used = dict.fromkeys(filter(None, (launch.versions.get(library) for launch in launches)))
        if len(used) > 1:
            cautions.append(f"The folder holds results from {library} {' and '.join(used)}.")
    if len(kinds := sorted({kind for launch in launches for kind in launch.processors})) > 1:
        cautions.append(
            f"The units ran on several kinds of processor ({', '.join(kinds)}). They round "
            "differently, so a neural network's results may not repeat exactly."
        )
    lesser = [caution for caution in run.views.once(run.task.cautions) if caution not in grave]
    return [*grave, *cautions, *lesser]


def grave_cautions(run: Snapshot) -> list[str]:
    """List the cautions that could overturn a result."""
    counts = run.views.once(unit_counts)
    cautions = []
    if counts["done"] < counts["planned"]:
        cautions.append(
            f"The run is incomplete: of {counts['planned']:,} units, {counts['failed']:,} "
            f"failed and {counts['remaining']:,} have not run. A comparison uses only the "
            "replicates that both models finished."
        )
    cautions += warnings_among([*run.notes, *run.views.once(run.task.cautions)])
    warned = run.sql(
        """
        select warning, count(distinct unit) as units, list(distinct model order by model) as by
        from (select unit, model from plan) join (
            select unit, unnest(warnings) as warning from _records where status = 'done'
        ) using (unit)
        group by warning order by warning
        """
    )
    cautions += [
        f"Warning in {row['units']:,} of the units of {', '.join(row['by'])}: {row['warning']}"
        for row in warned.to_pylist()
    ]
    if run.manifest.mixes_code:
        cautions.append(
            "The folder holds results from before and after your code was edited, or its "
            "libraries changed."
        )
    return cautions


def plain_notes(run: Snapshot) -> list[str]:
    """List the notes on the data, without the warnings, which are among the cautions."""
    return [note for note in run.manifest.notes if not run.manifest.is_warning(note)]
