"""The spec of the task `elbe`, which estimates ELBE and LGD in-default at `months` in default.

ELBE comes from the loans that defaulted in the `estimation` window. Those of the `downturn` window
set the add-on that makes it an LGD in-default. `open_cases` says whether unfinished workouts are
left out or completed by an estimate.
"""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from creditsim.spec import Date, Levels, Section, Spec, Study, Whole
from creditsim.task import RunReader
from creditsim_tasks.arrays import Dates, Flags
from creditsim_tasks.data.workouts.source import SYNTHETIC_KEYS, WorkoutSource
from creditsim_tasks.recovery.formulas import HORIZONS
from creditsim_tasks.workouts.losses import LossRules


class Window(Section):
    """This is a range of default dates, with both ends included."""

    start: Date | None = Field(default=None, alias="from")
    to: Date | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start and self.to and self.start > self.to:
            raise ValueError("from is later than to")
        return self

    def holds(self, dates: Dates) -> Flags:
        start = np.datetime64(self.start or "0001-01-01")
        end = np.datetime64(self.to or "9999-12-31")
        return (start <= dates) & (dates <= end)


class Method(LossRules):
    """These settings decide the curves."""

    months: Annotated[Levels[Annotated[Whole, Field(ge=0, le=1200)]], AfterValidator(sorted)] = (
        Field(default=[0, *HORIZONS])
    )
    estimation: Window = Window()
    downturn: Window | None = None
    open_cases: Literal["exclude", "complete"] = "exclude"
    percentiles_over: Literal["loans", "cohorts"] = "loans"


class ElbeSpec(Method, Spec):
    displaces: ClassVar[Mapping[str, tuple[str, ...]]] = {"data.loans": SYNTHETIC_KEYS}

    data: WorkoutSource = WorkoutSource(synthetic="workouts")
    studies: dict[str, Study] = Field(
        default={"bootstrap": Study(replicates=1000)}, min_length=1, max_length=1
    )


ElbeRun = RunReader[ElbeSpec]
"""This is what this task reads of a run."""
