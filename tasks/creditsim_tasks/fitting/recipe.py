"""A model with all its steps: calibration around tuning around balancing around the fit.

It asks for its fits in two stages, whatever the device: first those of every search, and then the
final ones.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field

from creditsim.spec import Fraction, Section, Whole
from creditsim.task import Settings
from creditsim_tasks.arrays import Flags, Floats, Weights
from creditsim_tasks.fitting.balancing import Balance, aims_at_a_share, balanced, resamples
from creditsim_tasks.fitting.calibration import CalibratedAverage, average_pd, fit_calibration
from creditsim_tasks.fitting.model import PdModel, kind_of
from creditsim_tasks.fitting.stages import Stage, Stages, run_alone
from creditsim_tasks.fitting.tuning import TuningMetric, best_of, held_out_scores, paths
from creditsim_tasks.learners.base import (
    DeviceChoice,
    FittedModel,
    OnDevice,
    check_pds,
    uses_gpu_kernel,
)
from creditsim_tasks.learners.fits import Answer, Fit
from creditsim_tasks.learners.training import Fold, TooFewDefaults, TrainingSet
from creditsim_tasks.matrices import Features

Seeds = Callable[..., int]

_MIN_PATHS_IN_A_PIECE = 4
"""The paths of one piece share the work of slicing and binning its fold."""
_PIECES_AIMED_AT = 64
"""Each piece parses the whole grid again, so a large grid has larger pieces."""


class Procedure(Section):
    """These keys of a spec say how its models are tuned, calibrated and balanced, and where."""

    folds: Annotated[Whole, Field(ge=2)] = 5
    tuning_metric: TuningMetric = "auc"
    balance_to: Annotated[Fraction, Field(le=0.5)] = 0.25
    device: DeviceChoice = "cpu"


class Choice(NamedTuple):
    candidate: int
    score: float


class Fitted(NamedTuple):
    model: FittedModel
    choices: list[Choice]
    """Tuning makes one choice, or with calibration one for each fold."""


class Predicted(NamedTuple):
    pds: list[Floats]
    choices: list[Choice]


class _Member(NamedTuple):
    """This is one of the fits whose calibrated PDs are averaged, or the only fit."""

    answer: Answer
    calibrate: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Recipe:
    model: PdModel
    balance: Balance
    procedure: Procedure

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        device = {"device": settings["device"]} if "device" in settings else {}
        entry = kind_of("model", settings["model"]).entry_from_key(settings["model"])
        model = PdModel.parse("model", entry | device)
        model = replace(model, positions=settings.get("places"))
        return cls(model, settings["balance"], Procedure(**settings["procedure"]))

    def settings(self) -> dict[str, Any]:
        """Give the settings for a unit's key, with only the parts of the procedure that it uses."""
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
    def device(self) -> DeviceChoice:
        learner = self.model.learner
        if not isinstance(learner, OnDevice):
            return "cpu"
        # Resampled rows are made on the cores, and are not in the GPU's book. Only a library that
        # is itself told to use a GPU does so all the same.
        if resamples(self.balance):
            return "cpu" if learner.has_gpu_kernel else learner.device
        wanted = self.model.device(self.procedure.device)
        return "cpu" if wanted == "auto" and self.model.lacking_on_gpu() else wanted

    def _without_device(self) -> dict[str, Any]:
        """Give the model's entry for the key, less its device.

        The engine adds the device to the key, so that `auto` shares units with what it means.
        """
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
                max(costs[position] for position in path) for path in paths(self.model.candidates)
            )
        return cost * (refits if self.model.calibrate else 1)

    def pieces(self) -> list[tuple[int, list[list[int]]]]:
        """Divide the search into pieces, each of which tries a few paths on one fold."""
        all_paths = paths(self.model.candidates)
        size = max(_MIN_PATHS_IN_A_PIECE, len(all_paths) * self.procedure.folds // _PIECES_AIMED_AT)
        starts = range(0, len(all_paths), size)
        return [
            (fold, all_paths[start : start + size])
            for fold in range(self.procedure.folds)
            for start in starts
        ]

    def search_piece(self, train: TrainingSet, seed: Seeds, piece: int) -> Stages[list[float]]:
        """Give the candidates' scores in one of the `pieces`."""
        number, tried = self.pieces()[piece]
        fold = train.fold(self.procedure.folds, seed("tuning folds"), number)
        scores = yield from self._scores([fold], tried, seed)
        return [float(score) for score in scores[0]]

    def choice_from(self, pieces: Sequence[Sequence[float]]) -> Choice:
        """Choose as `search` would, from the scores that all the `pieces` gave."""
        by_fold = np.reshape(pieces, (self.procedure.folds, -1, len(self.model.candidates)))
        return self._best(by_fold.sum(axis=1))

    def search(self, trains: Iterable[TrainingSet], seed: Seeds) -> Stages[list[Choice]]:
        """Choose a candidate for each training set by cross-validation, all in one stage."""
        count = self.procedure.folds
        folds = (fold for train in trains for fold in train.folds(count, seed("tuning folds")))
        scores = yield from self._scores(folds, paths(self.model.candidates), seed)
        return [self._best(scores[start : start + count]) for start in range(0, len(scores), count)]

    def fit(self, train: TrainingSet, seed: Seeds, choice: Choice | None = None) -> Fitted:
        """Give a model that can be asked about any loans. With `choice`, no grid is searched."""
        members, choices = run_alone(self._members(train, seed, choice, None))
        if self.model.calibrate is None:
            return Fitted(members[0].answer.models[0], choices)
        calibrated = [(member.answer.models[0], member.calibrate) for member in members]
        return Fitted(CalibratedAverage(calibrated), choices)

    def predict(
        self,
        train: TrainingSet,
        seed: Seeds,
        asked: Sequence[Features],
        choice: Choice | None = None,
    ) -> Stages[Predicted]:
        """Give the PDs that the model of `fit` would give for each of these sets of loans."""
        members, choices = yield from self._members(train, seed, choice, asked)
        pds = [
            [member.calibrate(member.answer.pds[position][0]) for member in members]
            for position in range(len(asked))
        ]
        if self.model.calibrate is None:
            return Predicted([pd for [pd] in pds], choices)
        averages = list(map(average_pd, pds))
        for average in averages:
            check_pds([average], len(average))
        return Predicted(averages, choices)

    def describe(self, choices: list[Choice]) -> list[dict[str, Any]]:
        """Give a record of the chosen value for each tuned setting."""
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

    def _members(
        self,
        train: TrainingSet,
        seed: Seeds,
        choice: Choice | None,
        asked: Sequence[Features] | None,
    ) -> Stages[tuple[list[_Member], list[Choice]]]:
        """Search, and then fit once, or with calibration once for each fold.

        The models are kept only where no loans are `asked` about.
        """
        choices = [choice] * (self.procedure.folds if self.model.calibrate else 1) if choice else []
        if self.model.tuned and not choices:
            trainings = (training for training, _ in self._sides(train, seed))
            choices = yield from self.search(trainings, seed)
        outcomes: list[tuple[Flags, Weights]] = []

        def fits() -> Iterator[Fit]:
            for number, (training, held_out) in enumerate(self._sides(train, seed)):
                learner = self.model.candidates[choices[number].candidate if choices else 0]
                loans = list(asked or ())
                if held_out is not None:
                    outcomes.append((held_out.defaults, held_out.weights))
                    loans.append(held_out.values)
                rows = self._balanced(training, seed)
                yield Fit([learner], rows, self._fit_seed(seed), loans, keeps_models=asked is None)

        answers = list((yield Stage(fits(), uses_gpu_kernel(self.model.learner))))
        if (method := self.model.calibrate) is None:
            return [_Member(answers[0], lambda pd: pd)], choices
        members = [
            _Member(answer, fit_calibration(method, answer.pds[-1][0], *held_out))
            for answer, held_out in zip(answers, outcomes, strict=True)
        ]
        return members, choices

    def _sides(
        self, train: TrainingSet, seed: Seeds
    ) -> Iterable[tuple[TrainingSet, TrainingSet | None]]:
        """Give the rows that each member is fitted on, and any that it is calibrated on."""
        if self.model.calibrate is None:
            return [(train, None)]
        return train.folds(self.procedure.folds, seed("calibration folds"))

    def _scores(
        self, folds: Iterable[Fold], tried: Sequence[Sequence[int]], seed: Seeds
    ) -> Stages[Floats]:
        balanced = (Fold(self._balanced(fold.train, seed), fold.held_out) for fold in folds)
        metric = self.procedure.tuning_metric
        return held_out_scores(self.model.candidates, tried, balanced, metric, self._fit_seed(seed))

    def _best(self, by_fold: Floats) -> Choice:
        scores = np.mean(by_fold, axis=0)
        best = best_of(scores, self.procedure.tuning_metric)
        return Choice(best, float(scores[best]))

    def _balanced(self, train: TrainingSet, seed: Seeds) -> TrainingSet:
        return balanced(train, self.balance, self.procedure.balance_to, seed("balance"))

    def _fit_seed(self, seed: Seeds) -> int:
        return seed("fit", self.model.learner.name)


def handed_choice(settings: Settings) -> Choice | None:
    """Give what the search of `tuning: once` chose for this unit."""
    handover = settings.get("handover")
    if handover == {}:
        raise TooFewDefaults("the first draw had too few defaults to tune on")
    return Choice(**handover) if handover else None


def _as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)
