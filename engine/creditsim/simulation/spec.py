"""The spec of a simulation. It names functions, and checking it runs none of them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictFloat,
    StrictInt,
    StrictStr,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from creditsim.errors import SettingError
from creditsim.spec.schema import Count, Fraction, Levels, Number, Spec, Study

IN_PYTHON = "<python>"
"""Where a stored spec says that a function was, if it was given as an object."""
MAIN = "main"


class Given(str):
    """A function's name, which is all that the run folder gets, with the function itself."""

    function: Callable[..., Any]


def _function(given: Any, as_text: Callable[[Any], str], info: ValidationInfo) -> str:
    if callable(given):
        named = Given(f"{IN_PYTHON}:{name_of(given)}")
        named.function = given
        return named
    place, _, name = as_text(given).rpartition(":")
    if not place or not name:
        raise ValueError(f"should name a function, as in study.py:generate; got {given!r}")
    if place.endswith(".py") and (locate := (info.context or {}).get("locate")):
        return f"{locate(Path(place))}:{name}"
    return given if isinstance(given, Given) else f"{place}:{name}"


def _plain(level: object) -> object:
    return level.item() if isinstance(level, np.generic) else level


def _of_one_kind(levels: list[Any]) -> list[Any]:
    if len({float if type(level) is int else type(level) for level in levels}) > 1:
        raise ValueError("the levels of a factor must be all numbers, all texts or all booleans")
    return levels


Function = Annotated[StrictStr, WrapValidator(_function)]
_Level = Annotated[StrictBool | StrictInt | StrictFloat | StrictStr, BeforeValidator(_plain)]
FactorLevels = Annotated[Levels[_Level], AfterValidator(_of_one_kind)]


class SimulationStudy(Study):
    """Any further key is a factor."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, FactorLevels]


class SimulationSpec(Spec):
    generate: Function
    methods: dict[str, Function] = Field(min_length=1)
    factors: dict[str, FactorLevels] = Field(default_factory=dict)
    replicates: Count | None = None
    studies: dict[str, SimulationStudy] = Field(default_factory=dict)
    truth: Number | Function | None = None
    significance: Fraction = 0.05

    @model_validator(mode="after")
    def _has_one_count(self) -> Self:
        if (self.replicates is None) == (not self.studies):
            raise SettingError(("replicates",), "give either replicates or studies")
        for name in self.factors.keys() & Study.model_fields.keys():
            raise SettingError(("factors", name), "this name is a study's own key; rename it")
        first, *others = (set(study.model_extra or ()) for study in self.all_studies.values())
        if any(own != first for own in others):
            raise SettingError(("studies",), "every study must have the same factors")
        return self

    @property
    def all_studies(self) -> dict[str, SimulationStudy]:
        """Each with the spec's factors, unless it gives its own levels."""
        studies = {label: one.model_dump() for label, one in self.studies.items()}
        return {
            label: SimulationStudy.parse({**self.factors, **study})
            for label, study in (studies or {MAIN: {"replicates": self.replicates}}).items()
        }


def name_of(function: object) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def spec_of(
    generate: Callable[..., Any],
    methods: Mapping[str, Callable[..., Any]] | Sequence[Callable[..., Any]],
    factors: Mapping[str, Iterable[Any]],
) -> dict[str, Any]:
    """From the arguments of `simulate`."""
    if not isinstance(methods, Mapping):
        listed = [methods] if callable(methods) else methods
        methods = {name_of(method): method for method in listed}
        if len(methods) < len(listed):
            raise SettingError(("methods",), "two have the same name; give them in a dict")
    return {
        "name": re.sub(r"\W", "", name_of(generate)),
        "task": "simulation",
        "generate": generate,
        "methods": methods,
        "factors": {
            name: list(own) if isinstance(own, Iterable) and not isinstance(own, str) else own
            for name, own in factors.items()
        },
    }
