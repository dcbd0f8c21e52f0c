"""One entry of a spec's `models`: a learner with its settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field

from creditsim.errors import SettingError, unknown
from creditsim_tasks.learners import LEARNERS, Estimator, Learner


@dataclass(frozen=True)
class PdModel:
    learner: Learner

    @classmethod
    def parse(cls, label: str, entry: Mapping[str, Any]) -> Self:
        at, settings = ("models", label), dict(entry)
        if "estimator" in settings:
            if "learner" in settings:
                raise SettingError(at, "give either learner or estimator, not both")
            given = {"estimator": settings.pop("estimator"), "arguments": settings}
            return cls(Estimator.parse(given, at))
        name = settings.pop("learner", label)
        if not isinstance(name, str) or name not in LEARNERS:
            hint = "" if "learner" in entry else " Any other label needs a learner or an estimator."
            raise SettingError(at, unknown("learner", name, LEARNERS) + hint)
        return cls(LEARNERS[name].parse(settings, at))

    def resolved(self) -> dict[str, Any]:
        """The entry with every default filled in. It parses to the same model."""
        if isinstance(self.learner, Estimator):
            return {"estimator": self.learner.estimator, **self.learner.arguments}
        return {"learner": self.learner.name, **self.learner.model_dump(mode="json")}

    def check(self, label: str) -> None:
        try:
            self.learner.check()
        except ValueError as error:
            raise SettingError(("models", label), str(error)) from None


def _resolved(models: dict[str, dict[str, Any] | None]) -> dict[str, dict[str, Any]]:
    return {label: PdModel.parse(label, entry or {}).resolved() for label, entry in models.items()}


Models = Annotated[dict[str, dict[str, Any] | None], Field(min_length=1), AfterValidator(_resolved)]
"""A spec's `models` section, resolved."""


def parse_models(models: Mapping[str, Mapping[str, Any] | None]) -> dict[str, PdModel]:
    return {label: PdModel.parse(label, entry or {}) for label, entry in models.items()}
