"""What a task declares about a metric, and what the metric's interval allows for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from creditsim.statistics import Estimate, Values, bootstrapped, mean_of


class Better(Enum):
    """This says which end of a metric leads a ranking.

    Examples
    --------
    >>> from creditsim.task import Better
    >>> [direction.name for direction in Better]
    ['HIGHER', 'LOWER', 'NEAREST_ZERO', 'NEITHER']
    """

    HIGHER = auto()
    LOWER = auto()
    NEAREST_ZERO = auto()
    NEITHER = auto()
    """The models keep the order of the spec."""


class Interval(Enum):
    """This says what decides a metric, and so how far its replicates overlap.

    By itself the engine takes `Resampling.fit_overlap` for `FIT`, and `Resampling.overlap` for the
    others. A task can tell them all apart in `Task.metric_uncertainty`.

    Examples
    --------
    >>> from creditsim.task import Interval, Metric
    >>> capital = Metric(interval=Interval.FIT)
    """

    TEST_ROWS = auto()
    FIT = auto()
    """The training rows decide the metric. Replicates share most of those, so their spread
    understates its error by far more."""
    EXTREME_ROWS = auto()
    """A few test rows decide the metric, and the fit picks out which ones."""
    FLAGGED_ROWS = auto()
    """The test rows on one side of a threshold decide the metric, and the fit moves them across it
    all together."""
    NONE = auto()
    """The metric only describes these replicates, and has no corrected interval."""


@dataclass(frozen=True)
class Metric:
    """This is what a task declares about one of its metrics, in `Task.declared_metrics`.

    Examples
    --------
    >>> from creditsim.task import Better, Metric
    >>> brier = Metric(Better.LOWER, remark="It depends on the default rate.")
    """

    better: Better = Better.HIGHER
    interval: Interval = Interval.TEST_ROWS
    beside: Mapping[str, str] = field(default_factory=dict)
    """These other metrics, by their titles, become columns of this one's text table."""
    remark: str = ""
    """A reader must know this of the metric. It is printed under every table that has it."""
    title: str = ""
    """This is the metric's name in words, for tables that people read."""
    form: str = ""
    """Those tables use this format specification, such as `.1%`."""


@dataclass(frozen=True)
class Contrast:
    """A contrast is a weighted sum of the models' values of a metric, such as a difference.

    Examples
    --------
    >>> import numpy as np
    >>> from creditsim.task import Contrast
    >>> gain = Contrast({"cart": 1, "logit": -1}, np.array([0.05, 0.02, 0.05]))
    """

    weights: Mapping[str, float]
    """This gives each model's weight by its label."""
    values: Values
    """This is the sum in each replicate, or NaN where one of its models has no value."""
    plain: float | None = None
    """This is the sum for the plain fits, in a cell that has them."""


@dataclass(frozen=True)
class Uncertainty:
    """This is what the corrected interval of one metric in one cell allows for.

    With J replicates of sample variance s², the variance is s² × (1/J + overlap) + shift² + floor.
    A task that knows more, as from its stored outputs, overrides `estimate`.

    Examples
    --------
    >>> from creditsim.task import Uncertainty
    >>> brier = Uncertainty(overlap=0.47, shifts={"logit": 0.002})
    """

    overlap: float
    """This is NaN where no interval would hold."""
    shifts: Mapping[str, float] = field(default_factory=dict)
    """For each model, this is how far the metric moves with one standard error of something that
    all replicates share, and that their spread therefore cannot show. In a difference, shifts are
    subtracted."""
    floor: float = 0.0
    """This keeps a share that was never seen to differ from 0 or 1 from looking certain."""

    def estimate(self, contrast: Contrast) -> Estimate:
        """Turn the replicates into a value with its corrected error."""
        if contrast.plain is None:
            spread = mean_of(contrast.values, self.overlap)
        else:
            spread = bootstrapped(contrast.plain, contrast.values, self.overlap)
        error = math.hypot(spread.error, self.shift(contrast), math.sqrt(self.floor))
        return replace(spread, error=error)

    def monte_carlo(self, values: Values) -> Estimate:
        """Give the mean of these replicates, with the error that more of them would remove."""
        return mean_of(values)

    def shift(self, contrast: Contrast) -> float:
        return sum(weight * self.shifts.get(model, 0) for model, weight in contrast.weights.items())
