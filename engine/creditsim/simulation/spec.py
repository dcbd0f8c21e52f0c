"""The spec of a simulation, from YAML or `simulate`. Checking it runs none of its functions."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    StrictStr,
    ValidationInfo,
    WrapValidator,
    model_serializer,
    model_validator,
)

from creditsim.errors import SettingError
from creditsim.simulation.levels import as_json, kinds_of, level_from
from creditsim.spec.schema import Count, Fraction, Levels, Number, Spec, Study
from creditsim.task.design import Device

IN_PYTHON = "<python>"
"""A stored spec has this in place of a file, for a function that was given as an object."""
MAIN = "main"
_CONDITION = "<condition>"
"""The levels of this hidden factor are the positions of the listed conditions."""


class Given(str):
    """A function given in Python is its name, which the run folder stores, with itself attached."""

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


def _not_empty(levels: object) -> object:
    if levels is None:
        raise ValueError("list the levels of this factor")
    return levels


def _of_one_kind(levels: list[Any]) -> list[Any]:
    if len(kinds_of(levels) - {tuple, type(None)}) > 1:
        raise ValueError("the levels of a factor must be all numbers, all texts or all booleans")
    if len(set(map(str, levels))) < len(levels):
        raise ValueError("two levels of this factor would be shown as the same text")
    return levels


Function = Annotated[StrictStr, WrapValidator(_function)]
_Level = Annotated[Any, BeforeValidator(level_from), PlainSerializer(as_json, when_used="json")]
FactorLevels = Annotated[Levels[_Level], BeforeValidator(_not_empty), AfterValidator(_of_one_kind)]


class SimulationStudy(Study):
    """In a study of a simulation, any further key is a factor."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, FactorLevels]

    @model_serializer(mode="wrap", when_used="json")
    def _with_levels_as_json(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        factors = (self.model_extra or {}).items()
        return dump(self) | {name: list(map(as_json, levels)) for name, levels in factors}


class SimulationSpec(Spec):
    generate: Function
    methods: dict[str, Function] = Field(min_length=1)
    factors: dict[str, FactorLevels] = Field(default_factory=dict)
    conditions: list[dict[str, _Level]] = Field(default_factory=list)
    replicates: Count | None = None
    vectorised: Count | None = None
    studies: dict[str, SimulationStudy] = Field(default_factory=dict)
    truth: Number | Function | dict[str, Number] | None = None
    significance: Fraction = 0.05
    device: Device = "cpu"

    @model_validator(mode="after")
    def _has_one_count(self) -> Self:
        if (self.replicates is None) == (not self.studies):
            raise SettingError(("replicates",), "give either replicates or studies")
        for name in self.factors.keys() & Study.model_fields.keys():
            raise SettingError(("factors", name), "this name is a study's own key; rename it")
        first, *others = ({*self.factors, *levels} for levels in self._levels_by_study())
        if any(names != first for names in others):
            raise SettingError(("studies",), "every study must have the same factors")
        for name in first.intersection(self.condition_names):
            raise SettingError(("conditions",), f"{name} is a factor too; keep one of the two")
        return self

    @model_validator(mode="after")
    def _has_distinct_conditions(self) -> Self:
        seen = set()
        for index, condition in enumerate(self.conditions):
            if condition.keys() != set(self.condition_names):
                raise SettingError(
                    ("conditions", index), "every condition must have the same names"
                )
            levels = tuple(condition[name] for name in self.condition_names)
            if levels in seen or str(list(map(str, levels))) in seen:
                raise SettingError(("conditions", index), f"{condition} is listed twice")
            seen |= {levels, str(list(map(str, levels)))}
        return self

    def _levels_by_study(self) -> list[Mapping[str, Any]]:
        return [study.model_extra or {} for study in self.studies.values()] or [{}]

    @property
    def condition_names(self) -> list[str]:
        return list(self.conditions[0]) if self.conditions else []

    @property
    def factor_names(self) -> list[str]:
        return [*self.condition_names, *{**self.factors, **self._levels_by_study()[0]}]

    @property
    def all_studies(self) -> dict[str, SimulationStudy]:
        """Give each study with the spec's factors, unless it has its own levels."""
        studies = {label: study.model_dump() for label, study in self.studies.items()}
        listed = {_CONDITION: list(range(len(self.conditions)))} if self.conditions else {}
        return {
            label: SimulationStudy.parse({**listed, **self.factors, **study}, ("studies", label))
            for label, study in (studies or {MAIN: {"replicates": self.replicates}}).items()
        }

    def combinations(self) -> Iterator[tuple[str, dict[str, Any], int]]:
        """Give each cell's study, levels and number of replicates."""
        names = self.factor_names
        for label, study in self.all_studies.items():
            for levels, replicates in study.combinations():
                levels |= self.conditions[levels[_CONDITION]] if self.conditions else {}
                yield label, {name: levels[name] for name in names}, replicates

    def count_cells(self) -> int:
        return sum(map(_count_cells, self.all_studies.values()))

    def count_planned_units(self) -> int:
        """Count the units without listing the cells, of which there may be too many."""
        calls = (
            max(study.count_replicates() // (self.vectorised or 1), _count_cells(study))
            for study in self.all_studies.values()
        )
        return sum(calls) * len(self.methods)


def _count_cells(study: SimulationStudy) -> int:
    return math.prod(map(len, (study.model_extra or {}).values()))


def name_of(function: object) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def spec_of(
    generate: Callable[..., Any],
    methods: Mapping[str, Callable[..., Any]] | Sequence[Callable[..., Any]],
    factors: Mapping[str, Iterable[Any]],
    conditions: Any,
) -> dict[str, Any]:
    """Begin a spec from the arguments of `simulate`."""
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
            name: list(levels)
            if isinstance(levels, Iterable) and not isinstance(levels, str)
            else levels
            for name, levels in factors.items()
        },
        "conditions": conditions.to_dict("records")
        if hasattr(conditions, "columns")
        else list(conditions),
    }
