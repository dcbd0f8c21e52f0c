"""The learners `xgboost` and `lightgbm`, and the models that they give.

Both call their library's native interface, and `xgboost` with `backend: kernel` calls
`boosting_kernel` instead. On a sparse book XGBoost may treat each column's commonest value as
missing, so that it skips those cells. These are the *omitted* values.
"""

import json
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

import creditsim
from creditsim.spec import NonNegative, Whole
from creditsim_tasks.arrays import Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, PathLearner, library_gpu_errors, small_seed
from creditsim_tasks.learners.columns.profile import profile
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.learners.trees.boosting_settings import (
    AtLeastTwo,
    BoostingSettings,
    XGBoostSettings,
)
from creditsim_tasks.matrices import Features, Values, blocks_of, plain

_KERNEL_SPEED_UP = 6


@dataclass(frozen=True)
class Boosted(FittedModel):
    """This model is the first `rounds` trees of a booster."""

    booster: Any
    rounds: int


@dataclass(frozen=True)
class XGBoostTrees(Boosted):
    omitted: Values | None
    """This is the value that each column left out, as a sparse matrix leaves out zeros."""

    def predict(self, values: Matrix) -> Floats:
        cells = _cells(values, self.omitted)
        pd = self.booster.inplace_predict(cells, iteration_range=(0, self.rounds))
        return np.asarray(pd, dtype=np.float64)


@dataclass(frozen=True)
class KernelTrees(Boosted):
    """Our kernel fitted this model. Its `booster` is the list of the trees."""

    starting_log_odds: float
    omitted: Values
    """This is the value that counts as missing in each column, or NaN."""

    @property
    def omits_values(self) -> bool:
        return not np.isnan(self.omitted).all()

    def predict(self, values: Matrix) -> Floats:
        return self.predict_path([self], values)[0]

    @classmethod
    def predict_path(cls, path: Sequence[Self], values: Matrix) -> Sequence[Floats]:
        from creditsim_tasks.learners.trees.tree import summed_leaves

        trees = [boosted.tree for boosted in path[0].booster]
        deepest = max(tree.depth for tree in trees)
        if path[0].omits_values:
            values = np.where(values == path[0].omitted, np.float32("nan"), values)
        sums = summed_leaves(trees, values, [model.rounds for model in path], [deepest])
        return list(logistic(path[0].starting_log_odds + sums[:, 0]))

    def to_json(self, columns: Sequence[str] = (), feature_names: Sequence[str] = ()) -> str:
        """Give a file that `xgboost.Booster.load_model` reads.

        It lists `columns` as an attribute. XGBoost checks its input against `feature_names`, in
        which it forbids some characters.

        The library must be given the `omitted` values as missing, as it is when it fits.
        """
        from creditsim_tasks.learners.trees.xgboost_json import model_json

        trees = self.booster[: self.rounds]
        return model_json(trees, self.starting_log_odds, len(self.omitted), columns, feature_names)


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
        # A tree takes roughly this many seconds for each cell. The estimate only orders the work.
        return 8e-10 * rows * features * self.n_estimators

    def copy_bytes(self, *, sparse: bool) -> float:
        # The library's own copies of the training rows take about this many bytes for each cell.
        return 5


class XGBoost(XGBoostSettings, _Boosting):
    name = "xgboost"

    def check(self, *, weighted: bool) -> None:
        if self.backend == "library":
            creditsim.check_library("xgboost")

    def gpu_problem(self) -> str | None:
        import xgboost

        if not xgboost.build_info()["USE_CUDA"]:
            return "the installed XGBoost is built without CUDA"
        rows = xgboost.DMatrix(np.eye(2), label=[0, 1])
        try:
            with warnings.catch_warnings(action="ignore"):
                booster = xgboost.train({"device": "cuda", "nthread": 1}, rows, 1)
        except xgboost.core.XGBoostError as error:
            return f"XGBoost cannot use the GPU ({str(error).splitlines()[0]})"
        return None if _is_on_gpu(booster) else "XGBoost finds no GPU that it can use"

    def cost(self, rows: int, features: int) -> float:
        return super().cost(rows, features) / (_KERNEL_SPEED_UP if self.backend == "kernel" else 1)

    def copy_bytes(self, *, sparse: bool) -> float:
        # No dense copy is made if the book is sparse and the setting `self.sparse` is on.
        is_copied = self.backend == "library" and not (sparse and self.sparse)
        return super().copy_bytes(sparse=sparse) if is_copied else 0

    def _boost(self, train: TrainingSet, seed: int) -> Boosted:
        constrained = tuple(np.flatnonzero(self.signs(train)).tolist())
        # `train.derived(f, *args)` gives `f(train, *args)`, cached for all the fits on these rows.
        omitted = train.derived(_omitted_values, constrained) if self.sparse else None
        if self.backend == "library":
            return self._boost_in_library(train, seed, constrained, omitted)
        from creditsim_tasks.learners.trees import boosting_kernel as kernel

        omitted = kernel.values_as_missing(self, train, omitted)
        trees = list(kernel.boost(self, train, omitted, seed))
        return KernelTrees(trees, len(trees), self.starting_log_odds(train), omitted)

    def _boost_in_library(
        self, train: TrainingSet, seed: int, constrained: tuple[int, ...], omitted: Values | None
    ) -> Boosted:
        import xgboost

        signs = self.signs(train)
        settings = {
            **self.model_dump(exclude={"n_estimators", "sparse", "backend", "monotone"}),
            **({"monotone_constraints": tuple(signs.tolist())} if constrained else {}),
            "objective": "binary:logistic",
            "tree_method": "hist",
            "nthread": 1,
            "device": self.library_device,
            "seed": small_seed(seed),
        }
        matrix = train.derived(_quantised, None if omitted is None else constrained, self.max_bin)
        with library_gpu_errors():
            booster = xgboost.train(settings, matrix, self.n_estimators)
        if self.library_device == "cuda":
            # Without a usable GPU, XGBoost would go on with the CPU under the GPU's unit key.
            if not _is_on_gpu(booster):
                raise RuntimeError("device is cuda, and XGBoost finds no GPU")
            booster.set_param({"device": "cpu"})  # The rows to score are in main memory.
        return XGBoostTrees(booster, self.n_estimators, omitted)


def _is_on_gpu(booster: Any) -> bool:
    return "cuda" in json.loads(booster.save_config())["learner"]["generic_param"]["device"]


def _omitted_values(train: TrainingSet, constrained: tuple[int, ...]) -> Values | None:
    columns = train.derived(profile)
    # A column with missing values keeps all its others: XGBoost could not tell the two apart.
    omitted = np.where(columns.has_missing, np.float32("nan"), columns.commonest)
    # So does a monotone one: no constraint holds for the side that missing values take.
    omitted[list(constrained)] = np.nan
    return omitted if columns.is_sparse else None


def _cells(values: Features, omitted: Values | None) -> Any:
    if omitted is None:
        return plain(values)
    from creditsim_tasks.learners.columns.sparse import cells_other_than

    return cells_other_than(blocks_of(values), omitted)


def _quantised(train: TrainingSet, sparse_but: tuple[int, ...] | None, max_bin: int) -> Any:
    """Give XGBoost's binned matrix: sparse but for these columns, or dense if they are `None`."""
    import xgboost

    omitted = None if sparse_but is None else train.derived(_omitted_values, sparse_but)
    cells = _cells(train.values, omitted)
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

    def check(self, *, weighted: bool) -> None:
        creditsim.check_library("lightgbm")

    def _boost(self, train: TrainingSet, seed: int) -> Boosted:
        import lightgbm

        settings = {
            **self.model_dump(exclude={"n_estimators", "monotone"}),
            **({"monotone_constraints": self.signs(train).tolist()} if self.monotone else {}),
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
