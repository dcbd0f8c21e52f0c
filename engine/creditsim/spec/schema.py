"""The parts of a spec that every task has, and the base of those that a task adds."""

import datetime
import math
import re
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictStr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails, PydanticCustomError

from creditsim.errors import KeyPath, SettingError, unknown

T = TypeVar("T")

_SECONDS_IN = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _distinct(values: list[T]) -> list[T]:
    for position, value in enumerate(values):
        if value in values[:position]:
            raise ValueError(f"{value!r} is listed twice")
    return values


def _not_bool(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}")
    return value


def _not_percent(value: float) -> float:
    if value > 1:
        raise ValueError(
            f"should be a fraction, not a percentage: write {value / 100:g} for {value:g}%"
        )
    return value


def _not_a_number(value: object) -> object:
    if isinstance(value, int | float):
        raise ValueError(f"should be a date like 2020-12-31; got {value}")
    return value


def parse_duration(given: object) -> float:
    """Give the seconds in a number of them, or in a text such as `90s`, `30m`, `1h30m` or `2d`."""
    text = f"{given}".replace(" ", "")
    parts = re.findall(r"(\d+(?:\.\d+)?)([smhd]?)", text)
    seconds = sum(float(number) * _SECONDS_IN[unit] for number, unit in parts)
    is_all_read = "".join(map("".join, parts)) == text
    has_clear_units = len(parts) == 1 or all(unit for _, unit in parts)
    if not (is_all_read and has_clear_units and seconds > 0):
        raise ValueError(f"should be a time such as 90s, 30m or 8h; got {given!r}")
    return seconds


def _located(path: Path, info: ValidationInfo) -> Path:
    locate = (info.context or {}).get("locate")
    return Path(locate(path)) if locate else path


Whole = Annotated[int, BeforeValidator(_not_bool)]
Number = Annotated[float, BeforeValidator(_not_bool)]
Count = Annotated[Whole, Field(ge=1)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[NonNegative, AfterValidator(_not_percent)]
Fraction = Annotated[Share, Field(gt=0, lt=1)]
ColumnName = StrictStr
"""Use this where a key takes a number or a column, so that a bad number does not pass as a name."""
Date = Annotated[datetime.date, BeforeValidator(_not_a_number)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
OneOrMany = Annotated[list[T], BeforeValidator(_listed), AfterValidator(_distinct)]
Levels = Annotated[OneOrMany[T], Field(min_length=1)]
InputPath = Annotated[Path, AfterValidator(_located)]
"""This path is relative to the spec's file, or to the working folder if it is from an override."""


class Section(BaseModel):
    """A section is a mapping in a spec: an immutable Pydantic model that refuses unknown keys.

    Examples
    --------
    >>> from creditsim.spec import Count, Section
    >>> class Tree(Section):
    ...     depth: Count = 3
    >>> Tree.parse({"depth": 5}).depth
    5
    """

    model_config = ConfigDict(
        defer_build=True,
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: object) -> object:
        if given is None:
            return {}
        if isinstance(given, Mapping) and cls.model_config.get("extra") != "allow":
            names = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in names:
                    context = {"problem": unknown("key", key, names), "key": str(key)}
                    raise PydanticCustomError("unknown_key", "{problem}", context)
        return given

    @classmethod
    def parse(cls, given: object, at: KeyPath = (), context: Any = None) -> Self:
        """Validate `given`, found at `at` in a spec, or raise a `SettingError`."""
        try:
            return cls.model_validate(given, context=context)
        except ValidationError as invalid:
            raise _first_problem(invalid.errors(), given, at) from None


class Until(Section):
    metric: str
    mc_error: Positive


class Study(Section):
    """A study says how many replicates to run. A task's subclass adds the factors.

    Attributes
    ----------
    replicates : int or None
        The number of replicates for each combination of levels.
    runs : int or None
        A total that is dealt evenly over the combinations, in place of `replicates`.
    until : Until or None
        The Monte Carlo error at which a cell may stop early.

    Examples
    --------
    >>> from creditsim.spec import Count, Levels, Study
    >>> class Sizes(Study):
    ...     obligors: Levels[Count]
    >>> list(Sizes(runs=5, obligors=[10, 50]).combinations())
    [({'obligors': 10}, 3), ({'obligors': 50}, 2)]
    """

    replicates: Count | None = None
    runs: Count | None = None
    until: Until | None = None

    not_factors: ClassVar[tuple[str, ...]] = ()
    """These keys of a subclass hold one setting, and no levels."""

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        if (self.replicates is None) == (self.runs is None):
            raise ValueError(
                "give either replicates (for each combination of levels) or runs (in all)"
            )
        combinations = self._count_combinations()
        if self.runs is not None and self.runs < combinations:
            raise ValueError(f"{self.runs} runs cannot cover {combinations} combinations of levels")
        return self

    def count_replicates(self) -> int:
        """Count the replicates of all the combinations of levels together."""
        return self.runs or (self.replicates or 0) * self._count_combinations()

    def _factors(self) -> dict[str, Any]:
        others = {*Study.model_fields, *self.not_factors}
        return {name: levels for name, levels in self if name not in others}

    def _count_combinations(self) -> int:
        return math.prod(map(len, self._factors().values()))

    def combinations(self) -> Iterator[tuple[dict[str, Any], int]]:
        """Give each combination of levels, with its number of replicates."""
        factors = self._factors()
        crossed = [dict(zip(factors, levels, strict=True)) for levels in product(*factors.values())]
        each, spare = divmod(self.runs or 0, len(crossed))
        for position, levels in enumerate(crossed):
            yield levels, self.replicates or each + (position < spare)


class Spec(Section):
    """This is the top of a spec. A task's subclass adds its data, models and studies.

    Attributes
    ----------
    name, task : str
        The names of the run folder and of the task.
    seed : int
        Decides every random number.
    timeout : float or None
        The seconds that one unit may take.
    gpu_share : float
        The fraction of a GPU that one worker takes, unless it computes many units at once.

    Examples
    --------
    >>> from creditsim.spec import Spec
    >>> Spec.parse({"name": "a", "task": "elbe", "timeout": "2m"}).timeout
    120.0
    """

    displaces: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """An override of one of these dotted keys removes the listed keys of the file."""

    name: str
    task: str
    seed: Annotated[Whole, Field(ge=0)] = 0
    timeout: Duration | None = None
    gpu_share: Annotated[Share, Field(gt=0)] = 0.25

    def until(self, study: str) -> Until | None:
        section = getattr(self, "studies", {}).get(study)
        return section.until if isinstance(section, Study) else None

    @field_validator("name")
    @classmethod
    def _names_a_folder(cls, name: str) -> str:
        return folder_name(name)


def folder_name(name: str) -> str:
    if not name.strip(". ") or re.search(r"[/\\\x00-\x1f]", name):
        raise ValueError(f"{name!r} cannot be the name of the run's folder")
    return name


def _first_problem(errors: list[ErrorDetails], given: object, at: KeyPath) -> SettingError:
    first = errors[0]
    path = _path_in(given, first)
    if first["type"] == "unknown_key":
        return SettingError((*at, *path, first["ctx"]["key"]), first["msg"])
    if first["type"] == "missing":
        return SettingError((*at, *path), "this key is required")
    for error in errors:
        if error["type"] == "value_error" and _path_in(given, error)[: len(path)] == path:
            return SettingError((*at, *_path_in(given, error)), str(error["ctx"]["error"]))
    # A value that may take several forms fails once for each of them.
    wanted = dict.fromkeys(_wanted(error) for error in errors if _path_in(given, error) == path)
    return SettingError((*at, *path), f"{', or '.join(wanted)}; got {first['input']!r}")


def _wanted(error: ErrorDetails) -> str:
    if error["type"] in ("model_type", "dict_type"):
        return "should be a mapping of keys to values"
    if error["type"] == "too_short":
        return "should not be empty"
    return error["msg"].removeprefix("Input ").split(", unable to parse")[0]


def _path_in(given: Any, error: ErrorDetails) -> KeyPath:
    """Give the error's place in what the user wrote, without the steps that pydantic adds."""
    path: list[str | int] = []
    for step in error["loc"]:
        in_mapping = isinstance(given, Mapping) and step in given
        if in_mapping or (isinstance(given, list) and isinstance(step, int)):
            given = given[step]
            path.append(step)
    if error["type"] == "missing":
        path.append(error["loc"][-1])
    return tuple(path)
