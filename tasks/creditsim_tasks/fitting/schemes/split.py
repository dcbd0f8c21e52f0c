"""The `split` section of a spec, which chooses the scheme.

With no `date`, the loans are split at random. `date` and `test_from` make a split out of time, and
`every` turns that into a walk. A study with `resampling: none` asks for `back_test` instead.
"""

import datetime
import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from creditsim import SettingError
from creditsim.spec import Count, KeyPath, Section, Share
from creditsim_tasks.fitting.schemes.back_test import BackTest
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
"""A test size may be this far off, so that 0.33 stands for a third."""
_ANY_YEAR = datetime.date(2000, 1, 1)
_NEEDS_BOTH = (
    "an out-of-time split needs both date (a column) and test_from (a date, or a period's number)"
)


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
        if self.date is None and self.test_from is not None:
            raise ValueError(_NEEDS_BOTH)
        if self.date is None and self.every:
            raise ValueError("every needs date too, the column that says when a row was seen")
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
            if isinstance(self.as_of, int) == self._has_dates:
                raise ValueError(f"as_of and {self._unit_key} must both be dates, or both numbers")
        if not self._has_dates and isinstance(self.horizon, str):
            raise ValueError(f"{self._unit_key} is a number, so horizon must be a whole number too")
        return self

    @model_validator(mode="after")
    def _time_has_one_unit(self) -> Self:
        if not (walk := self.walk):
            return self
        if walk.calendar.has_dates:
            if isinstance(self.every, int):
                raise ValueError("test_from is a date, so every must be year, quarter or month")
            if isinstance(self.test_to, int):
                raise ValueError(f"{self._unit_key} counts dates, so test_to must be one too")
        else:
            for key in ("every", "test_to", "window"):
                if not isinstance(getattr(self, key), int | None):
                    raise ValueError(
                        f"{self._unit_key} is a number, so {key} must be a whole number too"
                    )
        if walk.end <= self.start:
            raise ValueError("test_to comes before test_from")
        if walk.calendar.has_dates and isinstance(self.window, int) and self.window < walk.every:
            raise ValueError(
                f"window needs its unit, as in {self.window} years or {self.window} months"
            )
        return self

    @property
    def walk(self) -> Walk | None:
        """Give the periods. Without `test_from`, a back-test moves their start to the book's."""
        if self.every is None:
            return None
        start = (_ANY_YEAR if self._has_dates else 0) if self.test_from is None else self.test_from
        every = self.every if isinstance(self.every, int) else MONTHS[self.every]
        window = None if self.window is None else steps_in(self.window)
        return Walk(start, self.test_to, every, self._horizon_steps, window)

    @property
    def start(self) -> float:
        """Give the time before which no row is tested."""
        return -math.inf if self.test_from is None else time_of(self.test_from)

    @property
    def outcomes(self) -> Outcomes | None:
        """Give what the spec says of its flags, if its rows have times."""
        if self.date is None:
            return None
        return Outcomes(
            Calendar(self._has_dates),
            self._horizon_steps,
            self.after_default,
            self.as_of,
            self.test_to,
            is_horizon_assumed=self.every is None and self.horizon is None,
        )

    @property
    def _unit_key(self) -> str:
        """Name the key whose value says whether the times are dates or numbers."""
        return "every" if self.test_from is None else "test_from"

    @property
    def _has_dates(self) -> bool:
        return not isinstance(getattr(self, self._unit_key), int)

    @property
    def _horizon_steps(self) -> int:
        usual = self.every if isinstance(self.every, int) else 1
        return steps_in(self.horizon or ("1 year" if self._has_dates else usual))

    def check_for_fits(self) -> None:
        if self.date is not None and self.test_from is None:
            raise SettingError(("split",), _NEEDS_BOTH)

    def check_for_a_back_test(self, *, has_target: bool) -> None:
        if self.date is not None and self.every is None:
            raise SettingError(
                ("split",),
                "a back-test with a date needs every too: year, quarter or month, or 1 for a "
                "column of numbered periods such as years",
            )
        if self.window is not None:
            raise SettingError(("split", "window"), "a back-test trains on nothing; remove it")
        if not has_target and self.as_of is not None:
            raise SettingError(
                ("split", "as_of"), "it says when outcomes end, so needs data.target"
            )

    def back_test(self) -> BackTest:
        return BackTest(
            group=self.group,
            date=self.date,
            walk=self.walk,
            starts_with_the_book=self.test_from is None,
        )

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

    def scheme(self, test_size: float, *, in_folds: bool = False) -> Scheme:
        if self.date is None or self.test_from is None:
            return (Folds if in_folds else Partitions)(group=self.group, test_size=test_size)
        if walk := self.walk:
            return WalkForward(group=self.group, date=self.date, walk=walk)
        return OutOfTime(group=self.group, date=self.date, test_from=self.test_from)
