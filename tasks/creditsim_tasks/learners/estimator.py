"""Any scikit-learn-style classifier, named by its import path."""

import inspect
import pkgutil
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field, JsonValue

from creditsim.spec import unknown
from creditsim_tasks.arrays import Floats, Matrix
from creditsim_tasks.learners.base import FittedModel, Learner, small_seed
from creditsim_tasks.learners.scaling import Scaler, scaler
from creditsim_tasks.learners.training import TrainingSet


@dataclass(frozen=True)
class FittedEstimator(FittedModel):
    classifier: Any
    scaling: Scaler

    def predict(self, values: Matrix) -> Floats:
        probabilities = self.classifier.predict_proba(self.scaling.dense(values, np.float64))
        default = list(getattr(self.classifier, "classes_", (0, 1))).index(1)
        return np.asarray(probabilities, dtype=np.float64)[:, default]


class Estimator(Learner):
    """It gets complete, standardised columns, a `random_state` unless given one, and one job."""

    name = "estimator"

    estimator: str
    arguments: dict[str, JsonValue] = Field(default_factory=dict)

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        scaling = train.derived(scaler)
        classifier = self._build(seed)
        weights = {} if train.weights is None else {"sample_weight": train.weights.copy()}
        inputs = scaling.dense(train.values, np.float64)
        classifier.fit(inputs, train.defaults.astype(np.int64), **weights)
        return FittedEstimator(classifier, scaling)

    def cost(self, rows: int, features: int) -> float:
        return 5e-7 * rows * features

    def check(self, *, weighted: bool) -> None:
        kind = self._class()
        accepted = inspect.signature(kind).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
            for name in self.arguments:
                if name not in accepted:
                    raise ValueError(unknown("setting", name, accepted))
        try:
            classifier = self._build(seed=0)
        except Exception as error:
            raise ValueError(f"cannot create {self.estimator}: {error}") from None
        if not hasattr(classifier, "predict_proba"):
            raise ValueError(f"{self.estimator} has no predict_proba, so it gives no PDs")
        takes = inspect.signature(classifier.fit).parameters
        any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in takes.values())
        if weighted and "sample_weight" not in takes and not any_keyword:
            raise ValueError(
                f"{self.estimator} takes no sample_weight, which data.weight and "
                "balance: weights need"
            )

    def argument_names(self) -> set[str]:
        return set(inspect.signature(self._class()).parameters)

    def _class(self) -> Any:
        try:
            kind = pkgutil.resolve_name(self.estimator)
        except Exception as error:
            raise ValueError(f"cannot import {self.estimator}: {error}") from None
        if not (inspect.isclass(kind) and hasattr(kind, "fit")):
            raise ValueError(f"{self.estimator} is not a class with a fit method")
        return kind

    def settings(self) -> dict[str, Any]:
        return {"estimator": self.estimator, **self.arguments}

    def _build(self, seed: int) -> Any:
        kind = pkgutil.resolve_name(self.estimator)
        given = kind(**self.arguments)
        current = given.get_params() if hasattr(given, "get_params") else {}
        accepted = {*inspect.signature(kind).parameters, *current}
        supplied = {"random_state": small_seed(seed), "n_jobs": 1}
        ours = {name: value for name, value in supplied.items() if name in accepted}
        # A random_state of null would make the unit differ from run to run.
        theirs = {k: v for k, v in self.arguments.items() if v is not None or k not in ours}
        return kind(**{**ours, **theirs})
