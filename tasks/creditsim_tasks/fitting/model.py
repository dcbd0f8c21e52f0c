"""One entry of a spec's `models`: a learner, a grid to search and a calibration.

Reading a spec expands `vary` and fills in the defaults (`Models`). Planning checks the entries and
finds their features in the book (`checked_models`, `bound_to`). A worker parses the entry again.
"""

import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Annotated, Any, Self, cast

from pydantic import AfterValidator, Field, JsonValue, ValidationInfo

from creditsim import SettingError
from creditsim.spec import KeyPath, Levels, OneOrMany, Section, unknown
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.calibration import Calibration
from creditsim_tasks.learners import LEARNERS, Estimator, Learner
from creditsim_tasks.learners.base import DeviceChoice, OnDevice
from creditsim_tasks.learners.external.files import loaded, located
from creditsim_tasks.learners.external.given import GivenPd

MAX_CANDIDATES = 10_000
MAX_VARIANTS = 1_000
_NOT_TUNABLE = {"learner", "estimator", "column", "device", "backend", "monotone", "score"}
SELECTION = ("features", "drop")


class _Steps(Section):
    tune: dict[str, Annotated[list[JsonValue], Field(min_length=1)]] = Field(default_factory=dict)
    calibrate: Calibration | None = None
    features: Levels[str] | None = None
    drop: OneOrMany[str] = Field(default_factory=list)


class _Vary(Section):
    vary: dict[str, Levels[JsonValue]] = Field(min_length=1)


@dataclass(frozen=True)
class PdModel:
    candidates: list[Learner]
    """This is the grid, with its settings in alphabetical order and the last varying fastest."""
    tuned: list[str]
    calibrate: Calibration | None
    features: list[str] | None = None
    drop: Sequence[str] = ()
    positions: list[int] | None = None
    """`bound_to` turns `features` and `drop` into these positions in the book. `None` means all."""

    @classmethod
    def parse(cls, label: str, entry: Mapping[str, Any], claimed: Collection[str] = ()) -> Self:
        """Read one entry of a spec's `models`.

        An estimator is given the keys of `SELECTION` as arguments, unless they are `claimed`.
        """
        at = ("models", label)
        fixed = dict(entry)
        passed_on = set(SELECTION) - set(claimed) if "estimator" in entry else set()
        ours = (fixed.keys() & _Steps.model_fields.keys()) - passed_on
        if hasattr(fixed.get("estimator"), "fit"):  # Once, and not for each candidate.
            fixed["estimator"] = Estimator.parse({"estimator": fixed["estimator"]}, at).estimator
        steps = _Steps.parse({key: fixed.pop(key) for key in sorted(ours)}, at)
        if steps.features and steps.drop:
            raise SettingError(at, "give either features or drop, not both")
        if "column" in entry and (steps.features or steps.drop):
            raise SettingError(
                at, "a column uses no features, so it takes neither features nor drop"
            )
        tuned = sorted(steps.tune)
        if _NOT_TUNABLE.intersection(tuned):
            raise SettingError((*at, "tune"), "only a learner's settings can be tuned")
        if math.prod(map(len, steps.tune.values())) > MAX_CANDIDATES:
            raise SettingError((*at, "tune"), f"the grid has over {MAX_CANDIDATES:,} candidates")
        candidates = []
        for values in product(*(steps.tune[name] for name in tuned)):
            try:
                settings = fixed | dict(zip(tuned, values, strict=True))
                candidates.append(_learner(label, settings, at))
            except SettingError as error:
                if error.path[2:3] and error.path[2] in tuned:
                    raise SettingError((*at, "tune", error.path[2]), error.problem) from None
                raise
        for name in set(candidates[0].by_feature).intersection(tuned):
            raise SettingError((*at, "tune"), f"{name} cannot be tuned; make a model for each")
        return cls(candidates, tuned, steps.calibrate, steps.features, steps.drop)

    @property
    def learner(self) -> Learner:
        return self.candidates[0]

    @property
    def column(self) -> str | None:
        return self.learner.column if isinstance(self.learner, GivenPd) else None

    @property
    def takes_frame(self) -> bool:
        return isinstance(self.learner, Estimator) and self.learner.takes_frame

    @property
    def gives_pds(self) -> bool:
        """Say whether the model gives PDs. A score only ranks the loans, until it is calibrated."""
        is_score = isinstance(self.learner, GivenPd) and self.learner.score
        return not is_score or bool(self.calibrate)

    def device(self, of_the_spec: DeviceChoice) -> DeviceChoice:
        """Give the device that the entry names, or else the spec's if the learner can use it."""
        learner = self.learner
        if not isinstance(learner, OnDevice):
            return "cpu"
        return learner.device if "device" in learner.model_fields_set else of_the_spec

    def lacking_on_gpu(self) -> list[str]:
        """List the settings, with their values, that the GPU's kernel does not offer."""
        if not (isinstance(self.learner, OnDevice) and self.learner.has_gpu_kernel):
            return []
        return [
            f"{name}: {getattr(candidate, name)}"
            for candidate in cast(list[OnDevice], self.candidates)
            for name in candidate.lacking_on_gpu()
        ]

    def bound_to(self, loans: Loans | None, label: str) -> Self:
        """Replace the names of features by their positions in this book, for the units."""
        at = ("models", label)
        named = {
            key: by_name
            for key in self.learner.by_feature
            if (by_name := getattr(self.learner, key))
        }
        if not (self.features or self.drop or named):
            return self
        if loans is None:
            key = next(iter(named), "features" if self.features else "drop")
            raise SettingError(at, f"{key} names columns, which needs data")
        everything = set(range(len(loans.features)))
        positions = {loans.position_of(name, (*at, "features")) for name in self.features or ()}
        dropped = {loans.position_of(name, (*at, "drop")) for name in self.drop}
        if not (positions := (positions or everything) - dropped):
            raise SettingError((*at, "drop"), "no feature is left")
        update = {
            key: _by_position(by_name, loans, positions, (*at, key))
            for key, by_name in named.items()
        }
        candidates = [candidate.model_copy(update=update) for candidate in self.candidates]
        kept = None if positions == everything else sorted(positions)
        return replace(self, candidates=candidates, features=None, drop=(), positions=kept)

    def resolved(self) -> dict[str, Any]:
        """Give the entry with every default filled in. It parses to the same model.

        A `device` that the entry does not name stays out, since the spec's own then holds.
        """
        entry = self._entry(self.learner.settings())
        if isinstance(self.learner, OnDevice) and "device" not in self.learner.model_fields_set:
            del entry["device"]
        return entry

    def for_key(self) -> dict[str, Any]:
        """Give the entry for a unit's key, without what `Learner.key_settings` leaves out."""
        return self._entry(self.learner.key_settings())

    def _entry(self, fixed: Mapping[str, Any]) -> dict[str, Any]:
        entry = {name: value for name, value in fixed.items() if name not in self.tuned}
        grid: dict[str, list[Any]] = {name: [] for name in self.tuned}
        for settings in (candidate.settings() for candidate in self.candidates):
            for name, values in grid.items():
                if not any(repr(settings[name]) == repr(value) for value in values):
                    values.append(settings[name])
        steps = {
            "tune": grid,
            "calibrate": self.calibrate,
            "features": self.features,
            "drop": self.drop,
        }
        return entry | {step: value for step, value in steps.items() if value}


def _by_position(
    by_name: Mapping[str, Any], loans: Loans, seen: Collection[int], at: KeyPath
) -> dict[str, Any]:
    by_position = {}
    for name, value in by_name.items():
        position = loans.position_of(name, at)
        if position not in seen:
            raise SettingError(at, f"{name!r} is left out")
        if loans.is_text[position]:
            raise SettingError(at, f"{name!r} is text, which has no order")
        by_position[str(position)] = value
    return by_position


def _learner(label: str, settings: dict[str, Any], at: KeyPath) -> Learner:
    kinds = [key for key in ("learner", "estimator", "column") if key in settings]
    if len(kinds) > 1:
        raise SettingError(at, f"give either {kinds[0]} or {kinds[1]}, not both")
    if kinds == ["column"]:
        return GivenPd.parse(settings, at)
    if kinds == ["estimator"]:
        # Any other value of `input` is an argument of the estimator's own.
        takes_frame = settings.get("input") == "frame" and bool(settings.pop("input"))
        ours = {"estimator": settings.pop("estimator"), "takes_frame": takes_frame}
        return Estimator.parse({**ours, "arguments": settings}, at)
    name = settings.pop("learner", label)
    if not isinstance(name, str) or name not in LEARNERS:
        hint = "" if kinds else " Any other label needs a learner, an estimator or a column."
        raise SettingError(at, unknown("learner", name, LEARNERS) + hint)
    known = [*LEARNERS[name].model_fields, *_Steps.model_fields, "learner", "vary"]
    for key in settings:
        if key == "monotone_constraints" and "monotone" in known:
            raise SettingError((*at, key), "write it by name, as in monotone: {ltv: increasing}")
        if key not in known:
            raise SettingError((*at, key), unknown("key", key, known))
    return LEARNERS[name].parse(settings, at)


def kind_of(label: str, entry: Mapping[str, Any]) -> type[Learner]:
    """Give the learner's class. It checks nothing, so it also serves a stored run's spec."""
    if "column" in entry:
        return GivenPd
    return Estimator if "estimator" in entry else LEARNERS[entry.get("learner", label)]


def parse_models(models: Mapping[str, Mapping[str, Any] | None]) -> dict[str, PdModel]:
    return {label: PdModel.parse(label, entry or {}) for label, entry in models.items()}


def checked_models(
    models: Mapping[str, Mapping[str, Any] | None], *, weighted: bool, device: DeviceChoice = "cpu"
) -> dict[str, PdModel]:
    """Parse and check the models for a design. Unlike `parse_models`, it imports the estimators."""
    checked = parse_models(models)
    first_with_estimator: dict[str, str] = {}
    for label, model in checked.items():
        try:
            if isinstance(model.learner, Estimator):
                estimator = loaded(model.learner.estimator)
                names = model.learner.model_copy(update={"estimator": estimator}).argument_names()
                entry = {**(models[label] or {}), "estimator": estimator}
                checked[label] = PdModel.parse(label, entry, set(SELECTION) - names)
                first = first_with_estimator.setdefault(estimator, label)
                # A key holds only the name, so the two would be given the same fits.
                ours, theirs = checked[label].learner, checked[first].learner
                if first != label and ours.code() != theirs.code():
                    raise ValueError(
                        f"the model {first} has other code that is also called {estimator}; "
                        "rename one of the files"
                    )
            for candidate in checked[label].candidates:
                candidate.check(weighted=weighted)
        except ValueError as error:
            raise SettingError(("models", label), str(error)) from None
        for lacking in model.lacking_on_gpu() if model.device(device) == "cuda" else ():
            raise SettingError(
                ("models", label),
                f"device: cuda does not offer {lacking}. Change that, or give this model "
                "device: cpu",
            )
    return checked


def _resolved(
    models: dict[str, dict[str, Any] | None], info: ValidationInfo
) -> dict[str, dict[str, Any]]:
    resolved: dict[str, dict[str, Any]] = {}
    for label, entry in models.items():
        for variant_label, variant in _varied(label, entry or {}):
            if variant_label != label and variant_label in {*models, *resolved}:
                raise SettingError(("models", label, "vary"), f"{variant_label} is a model twice")
            resolved[variant_label] = _parsed_variant(label, variant, entry or {}).resolved()
    if locate := (info.context or {}).get("locate"):
        for entry in resolved.values():
            if "estimator" in entry:
                entry["estimator"] = located(entry["estimator"], locate)
    return resolved


def _varied(label: str, entry: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Give a model for each combination of the values under `vary`, such as `cart[max_depth=3]`."""
    # An estimator may have an argument of that name.
    if "vary" not in entry or ("estimator" in entry and not isinstance(entry["vary"], Mapping)):
        yield label, entry
        return
    vary = _Vary.parse({"vary": entry["vary"]}, ("models", label)).vary
    if math.prod(map(len, vary.values())) > MAX_VARIANTS:
        raise SettingError(("models", label, "vary"), f"that makes over {MAX_VARIANTS:,} models")
    tuned = entry.get("tune")
    for name in vary.keys() & tuned.keys() if isinstance(tuned, Mapping) else ():
        raise SettingError(("models", label, "vary", name), "a setting that is tuned cannot vary")
    fixed = {name: value for name, value in entry.items() if name != "vary"}
    for values in product(*vary.values()):
        settings = dict(zip(vary, values, strict=True))
        shown = (
            f"{name}={value if isinstance(value, str) else json.dumps(value)}"
            for name, value in settings.items()
        )
        yield f"{label}[{', '.join(shown)}]", fixed | settings


def _parsed_variant(label: str, variant: Mapping[str, Any], entry: Mapping[str, Any]) -> PdModel:
    try:
        return PdModel.parse(label, variant)
    except SettingError as error:
        varied = entry["vary"] if "vary" in entry and "vary" not in variant else ()
        if error.path[2:3] and error.path[2] in varied:
            raise SettingError(("models", label, "vary", error.path[2]), error.problem) from None
        raise


Models = Annotated[dict[str, dict[str, Any] | None], Field(min_length=1), AfterValidator(_resolved)]
"""This is a spec's `models` section, with `vary` expanded and the defaults filled in."""
