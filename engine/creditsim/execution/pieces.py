"""Spreading a long unit that others wait for, such as a grid search, over the workers.

Its pieces are dealt like units, but are never stored. The unit itself comes last and puts them
together, so its key and its record are the same however it was computed.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from creditsim.execution.units import Job, Unit


class Piece(NamedTuple):
    """This is what a finished piece passes on to its unit."""

    handover: Any
    warnings: list[str]
    seconds: float


def with_pieces(jobs: Mapping[str, Job]) -> dict[str, Job]:
    """Add a job for each piece. A piece has the same key as its job."""
    extended = dict(jobs)
    for key, job in jobs.items():
        model = job.model
        # A task that computes many units at once fills its device without pieces.
        if model.pieces > 1 and job.batch_size == 1:
            pieces = tuple(f"{key}/piece {number}" for number in range(model.pieces))
            extended[key] = replace(job, pieces=pieces)
            for number, piece in enumerate(pieces):
                settings = {**model.settings, "piece": number}
                part = replace(model, settings=settings, cost=model.cost / model.pieces)
                extended[piece] = replace(job, model=part)
    return extended


def piece_units(units: Iterable[Unit], jobs: Mapping[str, Job]) -> list[Unit]:
    divided = {key for key, job in jobs.items() if job.pieces}
    first = (unit for unit in units if unit.job in divided and unit.replicate == 0)
    return [Unit(piece, piece, 0) for unit in first for piece in jobs[unit.job].pieces]


def handovers_of_pieces(records: pa.RecordBatch) -> dict[str, str]:
    """Give what each finished piece passes on to its unit, as JSON.

    A failed piece hands over nothing. Its unit then does all the work, and meets the error.
    """
    return {
        row["unit"]: json.dumps(Piece(json.loads(row["handover"]), row["warnings"], row["seconds"]))
        for row in records.select(["unit", "handover", "warnings", "seconds"]).to_pylist()
        if row["handover"] is not None
    }


def finished_pieces(unit: Unit, job: Job, handovers: Mapping[str, str]) -> list[Piece]:
    """Give all of the unit's pieces, or none if any is lacking."""
    if unit.replicate or not all(piece in handovers for piece in job.pieces):
        return []
    return [Piece(*json.loads(handovers[piece])) for piece in job.pieces]
