"""One entry of a spec's `models`: a learner, a grid to search and a calibration."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, JsonValue

from creditsim import SettingError
from creditsim.spec import KeyPath, Section, unknown
from creditsim_tasks.fitting.calibration import Calibration
from creditsim_tasks.learners import LEARNERS, Estimator, Learner
from creditsim_tasks.learners.given import GivenPd

MAX_CANDIDATES = 10_000


class _Steps(Section):
    tune: dict[str, Annotated[list[JsonValue], Field(min_length=1)]] = Field(default_factory=dict)
    calibrate: Calibration | None = None


@dataclass(frozen=True)
class PdModel:
    candidates: list[Learner]
    """The grid, with its settings in alphabetical order and the last varying fastest."""
    tuned: list[str]
    calibrate: Calibration | None

    @classmethod
    def parse(cls, label: str, entry: Mapping[str, Any]) -> Self:
        at = ("models", label)
        fixed = dict(entry)
        steps = _Steps.parse(
            {key: fixed.pop(key) for key in _Steps.model_fields if key in fixed}, at
        )
        tuned = sorted(steps.tune)
        if not {"learner", "estimator", "column", "device", "backend"}.isdisjoint(tuned):
            raise SettingError((*at, "tune"), "only a learner's settings can be tuned")
        if math.prod(map(len, steps.tune.values())) > MAX_CANDIDATES:
            raise SettingError((*at, "tune"), f"the grid has over {MAX_CANDIDATES:,} candidates")
        candidates = []
        for values in product(*(steps.tune[name] for name in tuned)):
            try:
                candidates.append(
                    _learner(label, fixed | dict(zip(tuned, values, strict=True)), at)
                )
            except SettingError as error:
                if error.path[2:3] and error.path[2] in tuned:
                    raise SettingError((*at, "tune", error.path[2]), error.problem) from None
                raise
        return cls(candidates, tuned, steps.calibrate)

    @property
    def learner(self) -> Learner:
        return self.candidates[0]

    @property
    def column(self) -> str | None:
        return self.learner.column if isinstance(self.learner, GivenPd) else None

    def resolved(self) -> dict[str, Any]:
        """The entry with every default filled in. It parses to the same model."""
        return self._entry(self.learner.settings())

    def for_key(self) -> dict[str, Any]:
        """The same without the settings that `Learner.key_settings` leaves out."""
        return self._entry(self.learner.key_settings())

    def _entry(self, fixed: Mapping[str, Any]) -> dict[str, Any]:
        entry = {name: value for name, value in fixed.items() if name not in self.tuned}
        grid: dict[str, list[Any]] = {name: [] for name in self.tuned}
        for settings in (candidate.settings() for candidate in self.candidates):
            for name, values in grid.items():
                if not any(repr(settings[name]) == repr(value) for value in values):
                    values.append(settings[name])
        steps = {"tune": grid, "calibrate": self.calibrate}
        return entry | {step: value for step, value in steps.items() if value}

    def check(self, label: str, *, weighted: bool) -> None:
        try:
            for candidate in self.candidates:
                candidate.check(weighted=weighted)
        except ValueError as error:
            raise SettingError(("models", label), str(error)) from None


def _learner(label: str, settings: dict[str, Any], at: KeyPath) -> Learner:
    kinds = [key for key in ("learner", "estimator", "column") if key in settings]
    if len(kinds) > 1:
        raise SettingError(at, f"give either {kinds[0]} or {kinds[1]}, not both")
    if kinds == ["column"]:
        return GivenPd.parse(settings, at)
    if kinds == ["estimator"]:
        return Estimator.parse({"estimator": settings.pop("estimator"), "arguments": settings}, at)
    name = settings.pop("learner", label)
    if not isinstance(name, str) or name not in LEARNERS:
        hint = "" if kinds else " Any other label needs a learner, an estimator or a column."
        raise SettingError(at, unknown("learner", name, LEARNERS) + hint)
    known = [*LEARNERS[name].model_fields, *_Steps.model_fields, "learner"]
    for key in settings:
        if key not in known:
            raise SettingError((*at, key), unknown("key", key, known))
    return LEARNERS[name].parse(settings, at)


def parse_models(models: Mapping[str, Mapping[str, Any] | None]) -> dict[str, PdModel]:
    return {label: PdModel.parse(label, entry or {}) for label, entry in models.items()}


def _resolved(models: dict[str, dict[str, Any] | None]) -> dict[str, dict[str, Any]]:
    return {label: model.resolved() for label, model in parse_models(models).items()}


Models = Annotated[dict[str, dict[str, Any] | None], Field(min_length=1), AfterValidator(_resolved)]
"""A spec's `models` section, resolved."""
