"""How much more or less than usual each default year recovers when its cases close.

Only old cohorts have been seen in the late months. Without this, a bad year among them would be
handed on to every young open case, and a bad young year would be completed as if it were usual.
The method is weighted least squares, with a fixed effect of the month and a random one of the year.
"""

import numpy as np

from creditsim_tasks.arrays import Floats


def cohort_effects(exposure: Floats, recovered: Floats, noise: float) -> Floats:
    """Give each cohort's shift in the share recovered, beside an effect of the month in default.

    The shifts are shrunk toward zero by their credibility, so cohorts that differ by no more than
    chance get none.

    Args:
        exposure: By month and cohort, what the cases that closed then still owed.
        recovered: What they recovered of it.
        noise: The variance of the amount recovered, for each unit of exposure.
    """
    seen = exposure.sum(axis=1) > 0
    exposure = exposure[seen]
    recovered = recovered[seen]
    mix = exposure / exposure.sum(axis=1, keepdims=True)
    # The normal equations for the cohorts, once the months' effects are taken out.
    information = np.diag(exposure.sum(axis=0)) - exposure.T @ mix
    excess = recovered.sum(axis=0) - recovered.sum(axis=1) @ mix
    sizes, directions = np.linalg.eigh(information)
    is_identified = sizes > 1e-9 * exposure.sum()
    sizes = sizes[is_identified]
    directions = directions[:, is_identified]
    if not len(sizes):
        return np.zeros(len(excess))
    along = directions.T @ excess
    # Henderson's estimate of the variance between cohorts: what chance does not explain.
    between = ((along**2 / sizes).sum() - len(sizes) * noise) / sizes.sum()
    if between <= 0:
        return np.zeros(len(excess))
    return np.asarray(directions @ (along / (sizes + noise / between)))
