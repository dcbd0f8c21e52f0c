"""Gradient boosting, by our kernel or through the native interfaces of XGBoost and LightGBM."""

import json
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from creditsim.spec import NonNegative, Whole
from creditsim_tasks.arrays import Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, PathLearner, small_seed
from creditsim_tasks.learners.profile import profile
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.learners.trees.boosting_settings import (
    AtLeastTwo,
    BoostingSettings,
    XGBoostSettings,
)
from creditsim_tasks.matrices import Features, blocks_of, plain

_KERNEL_SPEED_UP = 6


@dataclass(frozen=True)
class Boosted(FittedModel):
    """The first `rounds` trees of a booster."""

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
class KernelTrees(Boosted):
    """`booster` is the list of the kernel's trees."""

    starting_log_odds: float
    features: int

    def predict(self, values: Matrix) -> Floats:
        return self.predict_path([self], values)[0]

    @classmethod
    def predict_path(cls, path: Sequence[Self], values: Matrix) -> Sequence[Floats]:
        from creditsim_tasks.learners.trees.tree import summed_leaves

        trees = [boosted.tree for boosted in path[0].booster]
        deepest = max(tree.depth for tree in trees)
        sums = summed_leaves(trees, values, [model.rounds for model in path], [deepest])
        return list(logistic(path[0].starting_log_odds + sums[:, 0]))

    def to_json(self) -> str:
        """As a file that `xgboost.Booster.load_model` reads."""
        from creditsim_tasks.learners.trees.xgboost_json import model_json

        return model_json(self.booster[: self.rounds], self.starting_log_odds, self.features)


@dataclass(frozen=True)
class LightGBMTrees(Boosted):
    def predict(self, values: Matrix) -> Floats:
        return np.asarray(self.booster.predict(values, num_iteration=self.rounds, num_threads=1))


class _Boosting(BoostingSettings, PathLearner):
    path_settings = ("n_estimators",)

    @classmethod
    def fit_path(cls, path: Sequence[Self], train: TrainingSet, seed: int) -> list[FittedModel]:
        longest = max(path, key=lambda learner: learner.n_estimators)._boost(train, seed)
        return [replace(longest, rounds=learner.n_estimators) for learner in path]

    @abstractmethod
    def _boost(self, train: TrainingSet, seed: int) -> Boosted:
        """Fit all the rounds."""

    def cost(self, rows: int, features: int) -> float:
        return 8e-10 * rows * features * self.n_estimators

    def copy_bytes(self, *, sparse: bool) -> float:
        return 5


class XGBoost(XGBoostSettings, _Boosting):
    name = "xgboost"

    def cost(self, rows: int, features: int) -> float:
        return super().cost(rows, features) / (_KERNEL_SPEED_UP if self.backend == "kernel" else 1)

    def copy_bytes(self, *, sparse: bool) -> float:
        is_copied = self.backend == "library" and not (sparse and self.sparse)
        return super().copy_bytes(sparse=sparse) if is_copied else 0

    def _boost(self, train: TrainingSet, seed: int) -> Boosted:
        if self.backend == "library":
            return self._boost_in_library(train, seed)
        from creditsim_tasks.learners.trees.boosting_kernel import boost, starting_log_odds

        trees = list(boost(self, train, seed))
        return KernelTrees(trees, len(trees), starting_log_odds(self, train), train.values.shape[1])

    def _boost_in_library(self, train: TrainingSet, seed: int) -> Boosted:
        import xgboost

        omitted = train.derived(_omitted_values) if self.sparse else None
        settings = {
            **self.model_dump(exclude={"n_estimators", "sparse", "backend"}),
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


def _cells(values: Features, omitted: NDArray[np.float32] | None) -> Any:
    if omitted is None:
        return plain(values)
    from creditsim_tasks.learners.sparse import cells_other_than

    return cells_other_than(blocks_of(values), omitted)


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
        rows = lightgbm.Dataset(plain(train.values), labels, weight=train.weights)
        booster = lightgbm.train(settings, rows, self.n_estimators)
        return LightGBMTrees(booster, self.n_estimators)
