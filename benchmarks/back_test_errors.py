"""How often a back-test's intervals hold, and its test of a fall in AUC raises a false alarm.

The books are synthetic. Every period has the same law, and the truth is that of a very large book.
The script calls the product's `BorrowerErrors` directly, as the view `back_test` does.
"""

import argparse
import math
import sys
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from creditsim_tasks.arrays import Indices
from creditsim_tasks.fitting.inference.from_borrowers import BorrowerErrors, Key
from creditsim_tasks.fitting.metrics import score
from creditsim_tasks.fitting.predictions import Predictions

LEAST_COVERAGE = 0.925
MOST_FALSE_ALARMS = 0.075
TRUTH_BORROWERS = 2_000_000
FIGURES = ("AUC", "Latest AUC", "Gain", "Brier", "Log loss")


@dataclass(frozen=True)
class Design:
    borrowers: tuple[int, ...] = (2000, 2000)
    """There are so many in each period. The later periods rate the same borrowers again."""
    rate: float = 0.02
    slope: float = 1.2
    has_grades: bool = True
    most_loans: int = 1
    """A borrower has up to so many loans, which default together."""
    sampled: float = 1.0
    """The book holds this share of the good borrowers, and weights make up for the others."""
    repeats: int = 1
    """So many periods in a row have the same outcomes, as when their horizons overlap."""


DESIGNS = {
    "40 defaults a year": Design(),
    "200 defaults a year": Design((5000, 5000), 0.04),
    "14 defaults a year": Design((700, 700)),
    "14 defaults, weak signal": Design((700, 700), slope=0.3),
    "14 defaults, AUC 0.92": Design((700, 700), slope=2.4),
    "14 defaults, AUC 0.92, no grades": Design((700, 700), slope=2.4, has_grades=False),
    "14 defaults, then 140": Design((700, 7000)),
    "140 defaults, then 14": Design((7000, 700)),
    "14 defaults, then 140, AUC 0.92": Design((700, 7000), slope=2.4),
    "140 defaults, then 14, AUC 0.92": Design((7000, 700), slope=2.4),
    "15 years of 2 defaults": Design((400,) * 15, 0.005),
    "Up to 10 loans to a borrower": Design((1500, 1500), most_loans=10),
    "A tenth of the good loans, weighted": Design((2500, 2500), sampled=0.1),
    "8 quarters with a flag of a year": Design((1200,) * 8, repeats=4),
    "24 months of 7 defaults a year": Design((350,) * 24, repeats=12),
}


def book(design: Design, rng: np.random.Generator) -> tuple[dict[Key, Predictions], Indices]:
    """Give two ratings' loans in each period, and each loan's borrower."""
    size = max(design.borrowers)
    lasting, noise = rng.normal(size=(2, size))
    loans_of = rng.integers(1, design.most_loans + 1, size)
    quantiles = np.linspace(-4, 4, 161)
    density = np.exp(-(quantiles**2) / 2)
    levels = np.linspace(-12, 0, 121)
    rates = expit(levels[:, None] + design.slope * quantiles) @ density / density.sum()
    level = np.interp(design.rate, rates, levels)
    units: dict[Key, Predictions] = {}
    borrowers: list[Indices] = []
    for period, count in enumerate(design.borrowers):
        if period % design.repeats == 0:
            risk = 0.9 * lasting + math.sqrt(1 - 0.9**2) * rng.normal(size=size)
            defaults = rng.random(size) < expit(level + design.slope * risk)
        kept = np.flatnonzero((defaults | (rng.random(size) < design.sampled))[:count])
        rows = kept.repeat(loans_of[kept])
        loans = sum(map(len, borrowers)) + np.arange(len(rows), dtype=np.int32)
        borrowers.append(rows)
        weights = None if design.sampled == 1 else np.where(defaults[rows], 1, 1 / design.sampled)
        for model, seen in (("sharp", risk), ("blurred", 0.85 * risk + 0.5 * noise)):
            seen = np.round(1.5 * seen).clip(-3, 4) / 1.5 if design.has_grades else seen
            pd = expit(level + design.slope * seen[rows]).astype(np.float32)
            units[model, period] = Predictions(loans, defaults[rows], pd, weights)
    return units, np.concatenate(borrowers)


def truth_of(design: Design, rng: np.random.Generator) -> list[float]:
    units, _ = book(replace(design, borrowers=(TRUTH_BORROWERS,), most_loans=1, sampled=1), rng)
    sharp, blurred = (score(unit.defaults, unit.pd) for unit in units.values())
    gain = sharp["auc"] - blurred["auc"]
    return [sharp["auc"], sharp["auc"], gain, sharp["brier"], sharp["log_loss"]]


def one_book(design: Design, truth: list[float], rng: np.random.Generator) -> list[float]:
    """Give 1 or 0 for each interval that holds or not, and then for a false alarm; else NaN."""
    units, borrowers = book(design, rng)
    auc, *losses = (
        BorrowerErrors.of(metric, units, borrowers) for metric in ("auc", "brier", "log_loss")
    )
    if auc is None:
        return [math.nan] * (len(FIGURES) + 1)
    last = len(design.borrowers) - 1
    estimates = [
        auc.mean({"sharp": 1}),
        auc.in_each_period({"sharp": 1}).get(last),
        auc.mean({"sharp": 1, "blurred": -1}),
        *(one.mean({"sharp": 1}) for one in losses if one),
    ]
    found = [
        one.interval[0] <= true <= one.interval[1] if one and one.error > 0 else math.nan
        for one, true in zip(estimates, truth, strict=True)
    ]
    has_both = {("sharp", 0), ("sharp", last)} <= set(auc.keys)
    fall = auc.p_of_a_fall("sharp", 0, last) if has_both else math.nan
    return [*found, math.nan if math.isnan(fall) else fall < 0.05]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(f"| Design | {' | '.join(FIGURES)} | False fall |\n{'| --- ' * 7}|")
    holds = True
    for number, (name, design) in enumerate(DESIGNS.items()):
        rng = np.random.default_rng([arguments.seed, number])
        truth = truth_of(design, rng)
        found = np.array([one_book(design, truth, rng) for _ in range(arguments.books)], float)
        counts = np.count_nonzero(~np.isnan(found), axis=0)
        shares = np.nansum(found, axis=0) / np.where(counts > arguments.books / 10, counts, np.nan)
        holds &= not ((shares[:-1] < LEAST_COVERAGE).any() or shares[-1] > MOST_FALSE_ALARMS)
        cells = ("not given" if math.isnan(share) else f"{share:.1%}" for share in shares)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    sys.exit(0 if holds else "Some are outside their limits.")


if __name__ == "__main__":
    main()
