"""The rows that a learner may learn from."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Matrix

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class TrainingSet:
    values: Matrix
    defaults: Flags
    weights: Floats | None = None
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.defaults)

    def derived(self, derive: Callable[..., T], *arguments: Hashable) -> T:
        """`derive(self, *arguments)`, computed once for all the models that train on these rows."""
        key = (derive, *arguments)
        if key not in self._derived:
            self._derived[key] = derive(self, *arguments)
        result: T = self._derived[key]
        return result

    def weights_or_ones(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights.astype(np.float64)

    def default_rate(self) -> float:
        return float(np.average(self.defaults, weights=self.weights))
