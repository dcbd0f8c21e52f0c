"""What a task declares about a metric, and what the metric's interval allows for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto


class Better(Enum):
    """Which end of a metric leads a ranking.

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
    """Which overlap of its cell's `Resampling` a metric's interval starts from.

    Examples
    --------
    >>> from creditsim.task import Interval, Metric
    >>> capital = Metric(interval=Interval.FIT)
    """

    TEST_ROWS = auto()
    FIT = auto()
    """The training rows decide the metric. Replicates share most of those, so their spread
    understates its error by far more."""


@dataclass(frozen=True)
class Metric:
    """What a task declares about one of its metrics, in `Task.declared_metrics`.

    Examples
    --------
    >>> from creditsim.task import Better, Metric
    >>> brier = Metric(Better.LOWER, remark="It depends on the default rate.")
    """

    better: Better = Better.HIGHER
    interval: Interval = Interval.TEST_ROWS
    beside: Mapping[str, str] = field(default_factory=dict)
    """Other metrics that become columns of this one's text table, by their title."""
    remark: str = ""
    """What a reader must know of it. It is printed under every table that has this metric."""


@dataclass(frozen=True)
class Uncertainty:
    """What the corrected interval of one metric in one cell allows for.

    With J replicates of sample variance s², the variance is s² × (1/J + overlap) + shift² + floor.

    Examples
    --------
    >>> from creditsim.task import Uncertainty
    >>> brier = Uncertainty(overlap=0.47, shifts={"logit": 0.002})
    """

    overlap: float
    """NaN where no interval would hold."""
    shifts: Mapping[str, float] = field(default_factory=dict)
    """By model: how far the metric moves with one standard error of something that all replicates
    share, and that their spread therefore cannot show. In a difference, shifts are subtracted."""
    floor: float = 0.0
    """Keeps a share that was never seen to differ from 0 or 1 from looking certain."""
