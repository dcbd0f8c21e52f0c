"""A model with all its steps: calibration around tuning around balancing around the fit."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field

from creditsim.spec import Fraction, Section, Whole
from creditsim.task import Device, Settings
from creditsim_tasks.fitting.balancing import Balance, aims_at_a_share, balanced
from creditsim_tasks.fitting.calibration import CalibratedAverage, fit_calibration
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.tuning import TuningMetric, best_of, cross_validate, paths
from creditsim_tasks.learners.base import FittedModel, OnDevice, checked_pds
from creditsim_tasks.learners.training import Fold, TooFewDefaults, TrainingSet

Seeds = Callable[..., int]


class Procedure(Section):
    """The keys of a spec that say how any of its models is tuned, calibrated and balanced."""

    folds: Annotated[Whole, Field(ge=2)] = 5
    tuning_metric: TuningMetric = "auc"
    balance_to: Annotated[Fraction, Field(le=0.5)] = 0.25


class Choice(NamedTuple):
    candidate: int
    score: float


class Fitted(NamedTuple):
    model: FittedModel
    choices: list[Choice]
    """One from tuning, or with calibration one for each fold."""


@dataclass(frozen=True)
class Recipe:
    model: PdModel
    balance: Balance
    procedure: Procedure

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        device = {"device": settings["device"]} if "device" in settings else {}
        model = PdModel.parse("model", settings["model"] | device)
        model = replace(model, positions=settings.get("places"))
        return cls(model, settings["balance"], Procedure(**settings["procedure"]))

    def settings(self) -> dict[str, Any]:
        """For the unit's key, so it holds only the parts of the procedure that this model uses."""
        used = {
            "folds": self.model.tuned or self.model.calibrate,
            "tuning_metric": self.model.tuned,
            "balance_to": aims_at_a_share(self.balance),
        }
        return {
            "model": self._without_device(),
            "version": self.model.learner.version,
            "balance": self.balance,
            "procedure": {key: getattr(self.procedure, key) for key in used if used[key]},
            **({} if self.model.positions is None else {"places": self.model.positions}),
        }

    @property
    def device(self) -> Device | Literal["auto"]:
        return self.model.learner.device if isinstance(self.model.learner, OnDevice) else "cpu"

    def _without_device(self) -> dict[str, Any]:
        """The engine adds the device to the key, so that `auto` shares units with what it means."""
        entry = self.model.for_key()
        if isinstance(self.model.learner, OnDevice):
            entry.pop("device", None)
        return entry

    def cost(self, rows: int, features: int, *, searching: bool = True) -> float:
        costs = [candidate.cost(rows, features) for candidate in self.model.candidates]
        cost = max(costs)
        refits = self.procedure.folds - 1
        if self.model.tuned and searching:
            cost += refits * sum(
                max(costs[at] for at in path) for path in paths(self.model.candidates)
            )
        return cost * (refits if self.model.calibrate else 1)

    def choose(self, train: TrainingSet, seed: Seeds) -> Choice:
        folds = (
            Fold(self._balanced(fold.train, seed), fold.held_out)
            for fold in train.folds(self.procedure.folds, seed("tuning folds"))
        )
        metric = self.procedure.tuning_metric
        scores = cross_validate(self.model.candidates, folds, metric, self._fit_seed(seed))
        best = best_of(scores, metric)
        return Choice(best, float(scores[best]))

    def fit(self, train: TrainingSet, seed: Seeds, choice: Choice | None = None) -> Fitted:
        """With `choice`, that candidate is used and no grid is searched."""
        if self.model.calibrate is None:
            return self._fit_uncalibrated(train, seed, choice)
        members = []
        choices = []
        for fold in train.folds(self.procedure.folds, seed("calibration folds")):
            member = self._fit_uncalibrated(fold.train, seed, choice)
            pd = checked_pds(member.model, fold.held_out.values)
            outcomes = fold.held_out.defaults, fold.held_out.weights
            members.append((member.model, fit_calibration(self.model.calibrate, pd, *outcomes)))
            choices += member.choices
        return Fitted(CalibratedAverage(members), choices)

    def describe(self, choices: list[Choice]) -> list[dict[str, Any]]:
        """The chosen values, one record for each tuned setting."""
        return [
            {
                "calibration_fold": fold if self.model.calibrate else None,
                "setting": name,
                "value": _as_text(self.model.candidates[choice.candidate].settings()[name]),
                "score": choice.score,
            }
            for fold, choice in enumerate(choices)
            for name in self.model.tuned
        ]

    def _fit_uncalibrated(self, train: TrainingSet, seed: Seeds, choice: Choice | None) -> Fitted:
        if self.model.tuned and choice is None:
            choice = self.choose(train, seed)
        learner = self.model.candidates[choice.candidate if choice else 0]
        model = learner.fit(self._balanced(train, seed), self._fit_seed(seed))
        return Fitted(model, [choice] if choice else [])

    def _balanced(self, train: TrainingSet, seed: Seeds) -> TrainingSet:
        return balanced(train, self.balance, self.procedure.balance_to, seed("balance"))

    def _fit_seed(self, seed: Seeds) -> int:
        return seed("fit", self.model.learner.name)


def handed_choice(settings: Settings) -> Choice | None:
    """What the search of `tuning: once` chose for this unit."""
    handover = settings.get("handover")
    if handover == {}:
        raise TooFewDefaults("the first draw had too few defaults to tune on")
    return Choice(**handover) if handover else None


def gpu_problem(settings: Settings) -> str | None:
    """See `Task.gpu_problem`."""
    learner = Recipe.from_settings(settings).model.learner
    return learner.gpu_problem() if isinstance(learner, OnDevice) else None


def _as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)
