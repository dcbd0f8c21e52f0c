"""How often the tests and intervals for correlated defaults are right, on synthetic yearly counts.

One Gaussian factor moves all the obligors of a grade, and may persist from year to year.
"""

import argparse
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from creditsim.task import named_seed
from creditsim_tasks import irb, portfolio
from creditsim_tasks.arrays import Floats
from error_tables import LEVEL, MAX_FALSE_ALARMS, MIN_COVERAGE, Figure, print_table

_SLOWER = 5
"""The asset correlation is estimated from one in so many histories."""


class Grade(NamedTuple):
    obligors: int
    pd: float
    correlation: float
    persistence: float
    years: int = 10
    assumed: float = irb.correlated.PERSISTENCE

    def __str__(self) -> str:
        return (
            f"{self.obligors:,} at {self.pd:.1%}, R {self.correlation}, {self.years} years, "
            f"persistence {self.persistence}, taken as {self.assumed}"
        )

    def histories(self, count: int, seed: int) -> Floats:
        rng = np.random.default_rng(named_seed("correlated", self[:-1], seed))
        factor = rng.standard_normal((count, self.years))
        for year in range(1, self.years):
            fresh = math.sqrt(1 - self.persistence**2) * factor[:, year]
            factor[:, year] = self.persistence * factor[:, year - 1] + fresh
        shifted = ndtri(self.pd) - math.sqrt(self.correlation) * factor
        pds = ndtr(shifted / math.sqrt(1 - self.correlation))
        return np.asarray(rng.binomial(self.obligors, pds), dtype=np.float64)


GRADES = [
    Grade(5_000, 0.02, 0.08, 0.0),
    Grade(5_000, 0.02, 0.08, 0.5),
    Grade(5_000, 0.02, 0.08, 0.8),
    Grade(5_000, 0.02, 0.08, 0.8, assumed=0.8),
    Grade(5_000, 0.02, 0.08, 0.5, 5),
    Grade(5_000, 0.02, 0.08, 0.0, 20),
    Grade(5_000, 0.02, 0.08, 0.5, 20),
    Grade(5_000, 0.02, 0.02, 0.5),
    Grade(1_000, 0.01, 0.2, 0.5),
    Grade(500, 0.002, 0.15, 0.5),
]


def figures(grade: Grade, count: int, seed: int) -> Iterator[Figure]:
    obligors, pd, correlation, *_ = grade
    histories = grade.histories(count, seed)
    first = histories[:, 0]
    independent = np.mean(irb.jeffreys_test(obligors, first, pd) < LEVEL)
    yield Figure("Jeffreys", f"{independent:.1%}")
    for name, given in (("", pd), (": power", pd / 2)):
        tests: dict[str, Floats] = {
            "One year": irb.vasicek_test(obligors, first, given, correlation),
            "All years": np.array(
                [
                    irb.multi_year_test(obligors, one, given, grade.assumed).p_value
                    for one in histories
                ]
            ),
        }
        for test, p_values in tests.items():
            share = float(np.mean(p_values < LEVEL))
            # Beyond the persistence that it assumes, the test makes no promise.
            is_free = bool(name) or grade.persistence > grade.assumed
            yield Figure(test + name, f"{share:.1%}", is_free or share <= MAX_FALSE_ALARMS)
    rates = np.array([irb.long_run_default_rate(obligors, one, grade.assumed) for one in histories])
    share = _covered(rates, pd)
    is_free = grade.persistence > grade.assumed
    yield Figure("Long-run rate", f"{share:.0%}", is_free or share >= MIN_COVERAGE)
    some = [one for one in histories[::_SLOWER] if one.any()]
    found = np.array([portfolio.asset_correlation_from_counts(obligors, one) for one in some])
    share = _covered(found, correlation)
    yield Figure("R: mean", f"{found[:, 0].mean():.3f}")
    yield Figure("R: covered", f"{share:.0%}", grade.persistence > 0 or share >= MIN_COVERAGE)


def _covered(estimates: Floats, truth: float) -> float:
    _, low, high = estimates.T
    return float(np.mean((low <= truth) & (truth <= high)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=1_500)
    parser.add_argument("--seed", type=int, default=2_000)
    options = parser.parse_args()
    rows = {str(one): list(figures(one, options.histories, options.seed)) for one in GRADES}
    if missed := print_table("Correlated defaults", rows):
        raise SystemExit("Outside the limits:\n" + "\n".join(missed))


if __name__ == "__main__":
    main()
