"""The pieces of work that workers are given."""

from dataclasses import dataclass
from typing import NamedTuple

from creditsim.task.design import Device, Model, Settings


@dataclass(frozen=True)
class Job:
    """A job is one model on one kind of draw. Its replicates are units, which studies may share."""

    draw_key: str
    draw: Settings
    model: Model
    needs: str | None = None
    """This is the key of the unit whose result, its handover, the job needs."""
    device: Device = "cpu"
    family: str = ""
    """Jobs of one family are the same model on different draws, so their costs are comparable."""
    batch_size: int = 1
    """The task computes at most this many units of its family in one call."""
    pieces: tuple[str, ...] = ()
    """Its first unit may be computed in the pieces that have these keys."""

    @property
    def settings(self) -> Settings:
        """Give the model's settings as the task gets them, but for any handover."""
        settings = self.model.settings
        return settings if self.device == "cpu" else {**settings, "device": self.device}

    @property
    def prerequisites(self) -> tuple[str, ...]:
        """Give the keys of the units and pieces whose handovers the job is sent."""
        return self.pieces if self.needs is None else (self.needs, *self.pieces)


class Unit(NamedTuple):
    key: str
    job: str
    replicate: int
