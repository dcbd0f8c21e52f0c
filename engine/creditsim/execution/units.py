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
    batch_size: int = 1
    """The task computes at most this many units of its family in one call."""
    pieces: tuple[str, ...] = ()
    """Its first unit may be computed in the pieces that have these keys."""

    @property
    def settings(self) -> Settings:
        """The model's settings as the task gets them, but for any handover."""
        own = self.model.settings
        return own if self.device == "cpu" else {**own, "device": self.device}

    @property
    def prerequisites(self) -> tuple[str, ...]:
        """The keys of the units and pieces whose handovers it is sent."""
        return self.pieces if self.needs is None else (self.needs, *self.pieces)


class Unit(NamedTuple):
    key: str
    job: str
    replicate: int
