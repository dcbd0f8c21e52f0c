"""The settings of `xgboost`, and those that `lightgbm` shares, by the libraries' own names.

They are apart from the learners in `boosting.py`, since the kernel that those call needs them too.
"""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from creditsim.spec import Count, NonNegative, Positive, Whole
from creditsim_tasks.arrays import Floats
from creditsim_tasks.learners.base import WithBackends
from creditsim_tasks.learners.columns.profile import MAX_BINS
from creditsim_tasks.learners.monotone import Monotone
from creditsim_tasks.learners.training import TrainingSet

Portion = Annotated[Positive, Field(le=1)]
AtLeastTwo = Annotated[Whole, Field(ge=2)]

_MAX_DEPTH_ON_GPU = 12
"""The GPU keeps a histogram for every node that a tree could have."""


class BoostingSettings(Monotone):
    n_estimators: Count = 200
    learning_rate: Positive = 0.05
    subsample: Portion = 1.0
    colsample_bytree: Portion = 1.0
    colsample_bynode: Portion = 1.0
    reg_alpha: NonNegative = 0.0
    scale_pos_weight: Positive = 1.0


class XGBoostSettings(WithBackends, BoostingSettings):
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

    @property
    def bin_limit(self) -> int:
        """Our kernels give a column at most this many bins, beside one for missing values."""
        return min(self.max_bin, MAX_BINS)

    def scaled_weights(self, train: TrainingSet) -> Floats:
        return train.weights_or_ones() * np.where(train.defaults, self.scale_pos_weight, 1.0)

    def starting_log_odds(self, train: TrainingSet) -> float:
        rate = float(np.average(train.defaults, weights=self.scaled_weights(train)))
        if self.scale_pos_weight != 1:
            return 4 * rate - 2  # XGBoost then takes one Newton step from even odds.
        return math.log(rate / (1 - rate))

    def lacking_in_kernel(self) -> list[str]:
        is_lacking = {
            "max_depth": self.max_depth == 0,
            "max_leaves": self.max_leaves > 0,
            "grow_policy": self.grow_policy != "depthwise",
            "max_bin": not 3 <= self.max_bin <= 256,
        }
        return [name for name in is_lacking if is_lacking[name]]

    def lacking_on_gpu(self) -> list[str]:
        return ["max_depth"] if self.max_depth > _MAX_DEPTH_ON_GPU else []
