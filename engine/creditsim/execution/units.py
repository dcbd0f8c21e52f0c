"""The pieces of work that workers are given."""

from dataclasses import dataclass
from typing import NamedTuple

from creditsim.task.design import Device, Model, Settings


@dataclass(frozen=True)
class Job:
    """One model on one kind of draw. Its replicates are units, which studies may share."""

    draw_key: str
    draw: Settings
    model: Model
    needs: str | None = None
    """The key of the unit whose handover it needs."""
    device: Device = "cpu"
    family: str = ""
    """Jobs of one family are the same model on different draws, so their costs are comparable."""


class Unit(NamedTuple):
    key: str
    job: str
    replicate: int
