"""How often the 95% interval of a capital saving covers its mean over data sets.

On each synthetic data set, a logit on ten features is set against one on five, on the ten grades.
"""

import numpy as np
from joblib import Parallel, delayed

from creditsim.statistics.inference import mean_of
from creditsim.task import Draw
from creditsim_tasks.arrays import Floats
from creditsim_tasks.irb import TEN_GRADES, capital_requirement, grade_loans
from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.pd_models.design import resampling
from creditsim_tasks.pd_models.partition import Partition, draw_partition
from false_alarms import symmetric_loans

DATA_SETS, LOANS, PARTITIONS = 200, 10_000, 20
LEAST_COVERAGE = 0.92


def capital(part: Partition, features: int) -> Floats:
    """K at the grades' mean PDs, and at their observed default rates."""
    train = TrainingSet(part.train.values[:, :features], part.train.defaults)
    pd = LEARNERS["logit"]().fit(train, 0)(part.test_values[:, :features])
    grades = grade_loans(part.test_defaults, pd, TEN_GRADES)
    k = capital_requirement([grades.mean_pd, grades.default_rate], 0.45, "mortgage")
    return np.asarray(k @ grades.loans)


def savings(seed: int) -> Floats:
    loans = symmetric_loans(LOANS, seed)
    settings = {"rows": LOANS, "features": 10, "test_size": 0.2}
    parts = (draw_partition(loans, Draw(seed, n, settings)) for n in range(PARTITIONS))
    return np.array([1 - capital(part, 10) / capital(part, 5) for part in parts]).T


def main() -> None:
    found = np.array(Parallel(n_jobs=-1)(delayed(savings)(seed) for seed in range(DATA_SETS)))
    overlaps = resampling(LOANS, LOANS, 0.2)
    cases = {
        "saving, by the test rows' overlap (not used)": (0, overlaps.overlap),
        "saving, by the training rows' overlap": (0, overlaps.fit_overlap),
        "saving at observed rates, by the test rows' overlap": (1, overlaps.overlap),
    }
    coverage = {}
    for case, (kind, overlap) in cases.items():
        low, high = np.array([mean_of(one, overlap or 0).interval for one in found[:, kind]]).T
        coverage[case] = np.mean((low <= found[:, kind].mean()) & (found[:, kind].mean() <= high))
        print(f"{case}: {coverage[case]:.1%}")
    if min(list(coverage.values())[1:]) < LEAST_COVERAGE:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
