"""The `split` section of a spec, which chooses the scheme."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from creditsim import SettingError
from creditsim.spec import Count, KeyPath, Section, Share
from creditsim_tasks.fitting.schemes.base import Scheme
from creditsim_tasks.fitting.schemes.calendar import (
    MONTHS,
    Calendar,
    LastMoment,
    Moment,
    Span,
    steps_in,
    time_of,
)
from creditsim_tasks.fitting.schemes.folds import Folds
from creditsim_tasks.fitting.schemes.out_of_time import OutOfTime
from creditsim_tasks.fitting.schemes.outcomes import AfterDefault, Outcomes
from creditsim_tasks.fitting.schemes.partitions import Partitions
from creditsim_tasks.fitting.schemes.walk import Walk
from creditsim_tasks.fitting.schemes.walk_forward import WalkForward

_ROUNDING = 0.011
"""So that 0.33 stands for a third."""


class Split(Section):
    group: str | None = None
    date: str | None = None
    test_from: Moment | None = None
    every: Literal["year", "quarter", "month"] | Count | None = None
    test_to: LastMoment | None = None
    horizon: Span | None = None
    window: Span | None = None
    persistence: Annotated[Share, Field(lt=1)] | None = None
    as_of: LastMoment | None = None
    after_default: AfterDefault | None = None

    @model_validator(mode="after")
    def _date_has_its_boundary(self) -> Self:
        if (self.date is None) != (self.test_from is None) or (self.every and self.date is None):
            raise ValueError(
                "an out-of-time split needs both date (a column) and test_from (a date, or a "
                "period's number)"
            )
        for key in ("test_to", "horizon", "window", "persistence"):
            serves_the_flags = key == "horizon" and self.date and (self.as_of or self.after_default)
            if self.every is None and getattr(self, key) is not None and not serves_the_flags:
                raise ValueError(f"{key} is for walking forward, so it needs every too")
        return self

    @model_validator(mode="after")
    def _flags_have_their_times(self) -> Self:
        if self.after_default not in (None, "keep") and not (self.date and self.group):
            raise ValueError(f"after_default: {self.after_default} needs date and group too")
        if self.as_of is not None:
            if self.date is None:
                raise ValueError("as_of needs date too, the column that says when a row was seen")
            if isinstance(self.as_of, int) != isinstance(self.test_from, int):
                raise ValueError("as_of and test_from must both be dates, or both numbers")
        if isinstance(self.test_from, int) and isinstance(self.horizon, str):
            raise ValueError("test_from is a number, so horizon must be a whole number too")
        return self

    @model_validator(mode="after")
    def _time_has_one_unit(self) -> Self:
        if not (walk := self.walk):
            return self
        if walk.calendar.has_dates:
            if isinstance(self.every, int):
                raise ValueError("test_from is a date, so every must be year, quarter or month")
            if isinstance(self.test_to, int):
                raise ValueError("test_from is a date, so test_to must be one too")
        else:
            for key in ("every", "test_to", "window"):
                if not isinstance(getattr(self, key), int | None):
                    raise ValueError(f"test_from is a number, so {key} must be a whole number too")
        if walk.test_to is not None and time_of(walk.test_to) < time_of(walk.test_from):
            raise ValueError("test_to comes before test_from")
        if walk.calendar.has_dates and isinstance(self.window, int) and self.window < walk.every:
            raise ValueError(
                f"window needs its unit, as in {self.window} years or {self.window} months"
            )
        return self

    @property
    def walk(self) -> Walk | None:
        if self.every is None or self.test_from is None:
            return None
        every = self.every if isinstance(self.every, int) else MONTHS[self.every]
        window = None if self.window is None else steps_in(self.window)
        return Walk(self.test_from, self.test_to, every, self._horizon_steps, window)

    @property
    def outcomes(self) -> Outcomes | None:
        """Give what the spec says of its flags, if its rows have times."""
        if self.date is None:
            return None
        return Outcomes(
            Calendar(has_dates=not isinstance(self.test_from, int)),
            self._horizon_steps,
            self.after_default,
            self.as_of,
            self.test_to,
            is_horizon_assumed=self.every is None and self.horizon is None,
        )

    @property
    def _horizon_steps(self) -> int:
        usual = self.every if isinstance(self.every, int) else 1
        return steps_in(self.horizon or (usual if isinstance(self.test_from, int) else "1 year"))

    def check_folds(self, test_size: float, at: KeyPath) -> None:
        if self.date is not None:
            raise SettingError(
                at, "folds mix the periods, so they cannot be used with split.date. Remove one"
            )
        folds = Folds(test_size=test_size).count
        if folds < 2 or abs(folds * test_size - 1) > _ROUNDING:
            raise SettingError(
                at,
                "the number of folds is 1 / test_size, which must be whole, as with 0.5, 0.33, "
                f"0.25, 0.2 or 0.1; test_size is {test_size:g}",
            )

    def scheme(self, test_size: float, persistence: float, *, in_folds: bool = False) -> Scheme:
        if self.date is None or self.test_from is None:
            return (Folds if in_folds else Partitions)(group=self.group, test_size=test_size)
        if walk := self.walk:
            return WalkForward(group=self.group, date=self.date, walk=walk, persistence=persistence)
        return OutOfTime(group=self.group, date=self.date, test_from=self.test_from)
