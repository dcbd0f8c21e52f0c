"""Gradient boosting, through the native interfaces of XGBoost and LightGBM."""

import json
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from creditsim.spec import Count, NonNegative, Positive, Whole
from creditsim_tasks.arrays import Floats, Matrix
from creditsim_tasks.learners.base import FittedModel, OnDevice, PathLearner, small_seed
from creditsim_tasks.learners.profile import cells_other_than, profile
from creditsim_tasks.learners.training import TrainingSet

Portion = Annotated[Positive, Field(le=1)]
AtLeastTwo = Annotated[Whole, Field(ge=2)]


@dataclass(frozen=True)
class Boosted(FittedModel):
    """The first `rounds` trees of a library's booster."""

    booster: Any
    rounds: int


@dataclass(frozen=True)
class XGBoostTrees(Boosted):
    omitted: NDArray[np.float32] | None
    """For each column, the value that was left out as a sparse matrix leaves out zeros."""

    def predict(self, values: Matrix) -> Floats:
        cells = _cells(values, self.omitted)
        pd = self.booster.inplace_predict(cells, iteration_range=(0, self.rounds))
        return np.asarray(pd, dtype=np.float64)


@dataclass(frozen=True)
class LightGBMTrees(Boosted):
    def predict(self, values: Matrix) -> Floats:
        return np.asarray(self.booster.predict(values, num_iteration=self.rounds, num_threads=1))


class _Boosting(PathLearner):
    path_settings = ("n_estimators",)

    n_estimators: Count = 200
    learning_rate: Positive = 0.05
    subsample: Portion = 1.0
    colsample_bytree: Portion = 1.0
    colsample_bynode: Portion = 1.0
    reg_alpha: NonNegative = 0.0
    scale_pos_weight: Positive = 1.0

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        longest = max(path, key=lambda learner: learner.n_estimators)._boost(train, seed)
        return [replace(longest, rounds=learner.n_estimators) for learner in path]

    @abstractmethod
    def _boost(self, train: TrainingSet, seed: int) -> Boosted:
        """Fit all the rounds."""

    def cost(self, rows: int, features: int) -> float:
        return 8e-10 * rows * features * self.n_estimators


class XGBoost(OnDevice, _Boosting):
    name = "xgboost"

    max_depth: Annotated[Whole, Field(ge=0)] = 5
    max_leaves: Annotated[Whole, Field(ge=0)] = 0
    grow_policy: Literal["depthwise", "lossguide"] = "depthwise"
    min_child_weight: NonNegative = 1.0
    max_delta_step: NonNegative = 0.0
    gamma: NonNegative = 0.0
    reg_lambda: NonNegative = 1.0
    colsample_bylevel: Portion = 1.0
    max_bin: AtLeastTwo = 256
    sparse: bool = True
    """On sparse data, leave out each column's commonest value, as a sparse matrix leaves out
    zeros. XGBoost then learns its side at each split, so the trees can differ from dense ones."""

    def _boost(self, train: TrainingSet, seed: int) -> Boosted:
        import xgboost

        omitted = train.derived(_omitted_values) if self.sparse else None
        settings = {
            **self.model_dump(exclude={"n_estimators", "sparse"}),
            "objective": "binary:logistic",
            "tree_method": "hist",
            "nthread": 1,
            "device": "cuda" if self.device == "cuda" else "cpu",
            "seed": small_seed(seed),
        }
        matrix = train.derived(_quantised, omitted is not None, self.max_bin)
        booster = xgboost.train(settings, matrix, self.n_estimators)
        if self.device == "cuda":
            # Without a usable GPU, XGBoost would go on with the CPU under the GPU's unit key.
            if (
                "cuda"
                not in json.loads(booster.save_config())["learner"]["generic_param"]["device"]
            ):
                raise RuntimeError("device is cuda, and XGBoost finds no GPU")
            booster.set_param({"device": "cpu"})  # The rows to score are in main memory.
        return XGBoostTrees(booster, self.n_estimators, omitted)


def _omitted_values(train: TrainingSet) -> NDArray[np.float32] | None:
    columns = train.derived(profile)
    # A column with missing values keeps all its others: XGBoost could not tell the two apart.
    omitted = np.where(columns.has_missing, np.float32("nan"), columns.commonest)
    return omitted if columns.is_sparse else None


def _cells(values: Matrix, omitted: NDArray[np.float32] | None) -> Any:
    return values if omitted is None else cells_other_than(values, omitted)


def _quantised(train: TrainingSet, sparse: bool, max_bin: int) -> Any:
    import xgboost

    cells = _cells(train.values, train.derived(_omitted_values) if sparse else None)
    return xgboost.QuantileDMatrix(
        cells, label=train.defaults, weight=train.weights, max_bin=max_bin, nthread=1
    )


class LightGBM(_Boosting):
    name = "lightgbm"

    num_leaves: AtLeastTwo = 31
    max_depth: Annotated[Whole, Field(ge=-1)] = -1
    min_child_samples: Annotated[Whole, Field(ge=0)] = 20
    min_child_weight: NonNegative = 1e-3
    min_split_gain: NonNegative = 0.0
    reg_lambda: NonNegative = 0.0
    subsample_freq: Annotated[Whole, Field(ge=0)] = 1
    """LightGBM's own default, 0, silently ignores `subsample`."""
    max_bin: AtLeastTwo = 255

    def _boost(self, train: TrainingSet, seed: int) -> Boosted:
        import lightgbm

        settings = {
            **self.model_dump(exclude={"n_estimators"}),
            "objective": "binary",
            "verbosity": -1,
            # LightGBM repeats itself only with all four of these fixed.
            "num_threads": 1,
            "seed": small_seed(seed),
            "deterministic": True,
            "force_row_wise": True,
        }
        labels = train.defaults.astype(np.float32)
        rows = lightgbm.Dataset(train.values, labels, weight=train.weights)
        booster = lightgbm.train(settings, rows, self.n_estimators)
        return LightGBMTrees(booster, self.n_estimators)
