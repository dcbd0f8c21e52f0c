"""The setting that makes PD only rise, or only fall, with a feature.

The scorecard and boosting inherit it. A spec writes `monotone: {income: decreasing}`, and by the
time of a fit each name has been replaced by that feature's position in the book.
"""

from typing import Annotated, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from creditsim_tasks.learners.base import Learner
from creditsim_tasks.learners.training import TrainingSet

_SIGNS = {"increasing": 1, "decreasing": -1}


def _in_words(given: object) -> object:
    """Turn 1 and −1, as the libraries write a direction, into our words."""
    words = (word for word, sign in _SIGNS.items() if type(given) is int and given == sign)
    return next(words, given)


Direction = Annotated[Literal["increasing", "decreasing"], BeforeValidator(_in_words)]


class Monotone(Learner):
    by_feature: ClassVar[tuple[str, ...]] = ("monotone",)

    monotone: dict[str, Direction] = Field(default_factory=dict)

    def signs(self, train: TrainingSet) -> NDArray[np.int8]:
        """Give each column 1 if PD must rise with it, −1 if it must fall, and 0 if it is free."""
        positions = train.origins.feature
        signs = np.zeros(len(positions), np.int8)
        for position, direction in self.monotone.items():
            signs[positions == int(position)] = _SIGNS[direction]
        return signs
