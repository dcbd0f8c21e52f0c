"""One unit of `elbe`: the curves of one bootstrap resample of a segment's loans.

Each point of a curve is stored as a metric, such as `elbe_12` for ELBE at month 12 in default.
"""

import numpy as np

from creditsim.task import Draw, Result
from creditsim_tasks.arrays import Indices
from creditsim_tasks.elbe.curves import Segment
from creditsim_tasks.elbe.design import Segments

Resample = tuple[Segment, Indices, int]
"""This is a segment, the loans drawn from it, and a seed for estimating the open workouts."""


def draw_resample(shared: Segments, draw: Draw) -> Resample:
    name = draw.settings["segment"]
    loans = shared[name].resample(np.random.default_rng(draw.seed("loans", name)))
    return shared[name], loans, draw.seed("guesses", name)


def compute_unit(prepared: Resample) -> Result:
    segment, loans, seed = prepared
    curves = segment.curves(loans, np.random.default_rng(seed))
    values = {
        f"{name}_{month}": value
        for name, curve in curves.by_name().items()
        for month, value in zip(segment.method.months, curve, strict=True)
    }
    values |= {"elbe": curves.estimation.mean[0], "percentile": curves.percentile or np.nan}
    return Result({name: value for name, value in values.items() if not np.isnan(value)})
