"""The settings of boosting, apart from the code that fits it."""

from typing import Annotated, Literal

from pydantic import Field

from creditsim.spec import Count, NonNegative, Positive, Whole
from creditsim_tasks.learners.base import WithBackends
from creditsim_tasks.learners.monotone import Monotone

Portion = Annotated[Positive, Field(le=1)]
AtLeastTwo = Annotated[Whole, Field(ge=2)]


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

    def lacking_in_kernel(self) -> list[str]:
        is_lacking = {
            "max_depth": self.max_depth == 0,
            "max_leaves": self.max_leaves > 0,
            "grow_policy": self.grow_policy != "depthwise",
            "max_bin": not 3 <= self.max_bin <= 256,
        }
        return [*super().lacking_in_kernel(), *(name for name in is_lacking if is_lacking[name])]
