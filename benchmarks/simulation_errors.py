"""How often the 95% intervals of `simulate`'s measures hold the truth, over many synthetic studies.

Each design has two methods on the same draws. A measure's truth is its plain formula on four
million draws, whose own error is under a twentieth of a study's.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from creditsim.simulation.measures import measures, quantities
from creditsim.simulation.moments import of_chunks, of_replicates
from creditsim.simulation.samples import MEASURES, MeasureSample
from creditsim.task import INDEPENDENT, Better, Uncertainty

Fields = dict[str, np.ndarray]
Design = Callable[[np.random.Generator, int], tuple[Fields, Fields, float]]
NAMES = [name for name in MEASURES if name != "rejection"]


def wald(estimate: np.ndarray, se: np.ndarray) -> Fields:
    return {"estimate": estimate, "se": se, "low": estimate - 2 * se, "high": estimate + 2 * se}


def two_means(data: np.ndarray) -> tuple[Fields, Fields]:
    """The mean of all ten values, and a shrunken mean of the first eight."""
    first, second = (
        wald(scale * own.mean(axis=1), own.std(axis=1, ddof=1) / own.shape[1] ** 0.5)
        for scale, own in ((1, data), (0.9, data[:, :8]))
    )
    return first, second


def normal(rng: np.random.Generator, count: int) -> tuple[Fields, Fields, float]:
    return *two_means(rng.normal(1, 1, (count, 10))), 1.0


def skewed(rng: np.random.Generator, count: int) -> tuple[Fields, Fields, float]:
    """The standard error rises with the estimate."""
    return *two_means(rng.exponential(size=(count, 10))), 1.0


def correlated_defaults(rng: np.random.Generator, count: int) -> tuple[Fields, Fields, float]:
    """A beta-binomial default rate, which is discrete and has an excess kurtosis of about 6."""
    defaults = rng.binomial(500, rng.beta(1, 99, count))
    rates = defaults / 500, (defaults + 2) / 504
    first, second = (wald(rate, np.sqrt(rate * (1 - rate) / 500)) for rate in rates)
    return first, second, 0.01


def plain_measures(fields: Fields, truth: float) -> dict[str, float]:
    errors, model_se = fields["estimate"] - truth, np.sqrt(np.mean(fields["se"] ** 2))
    return {
        "bias": errors.mean(),
        "empirical_se": errors.std(ddof=1),
        "rmse": np.sqrt(np.mean(errors**2)),
        "model_se": model_se,
        "relative_se_error": model_se / errors.std(ddof=1) - 1,
        "coverage": np.mean((fields["low"] <= truth) & (truth <= fields["high"])),
        "width": np.mean(fields["high"] - fields["low"]),
    }


def samples(
    first: Fields, second: Fields, truth: float, vectorised: bool
) -> Iterator[MeasureSample]:
    starts = np.arange(100) * len(first["estimate"]) // 100
    summed_up = partial(of_chunks, starts) if vectorised else of_replicates
    a, b = (dict(measures(quantities(one, truth, 0.05, summed_up))) for one in (first, second))
    for name in NAMES:
        by_model = {"a": a[name], "b": b[name]}
        yield MeasureSample(
            {}, name, Better.NEITHER, INDEPENDENT, {}, Uncertainty(0), by_model=by_model
        )


def coverages(
    design: Design, replicates: int, studies: int, vectorised: bool, truth_draws: int = 4_000_000
) -> dict[str, np.ndarray]:
    """Give by measure the coverage for one method, and for the paired difference."""
    rng = np.random.default_rng(0)
    *methods, truth = design(rng, truth_draws)
    a, b = (plain_measures(one, truth) for one in methods)
    held = defaultdict(list)
    for _ in range(studies):
        for sample in samples(*design(rng, replicates), vectorised):
            name = sample.metric
            found = (
                (sample.estimate("a").interval, a[name]),
                (sample.difference("a", "b").interval, a[name] - b[name]),
            )
            held[name].append([low <= true <= high for (low, high), true in found])
    return {name: np.mean(own, axis=0) for name, own in held.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1_000)
    studies = parser.parse_args().studies
    print("Coverage in % for one method / for the paired difference.\n")
    print("| Design | Replicates |", " | ".join(NAMES), "|\n|" + " --- |" * (len(NAMES) + 2))
    for design in (normal, skewed, correlated_defaults):
        for replicates, vectorised in ((100, False), (1_000, False), (5_000, True)):
            found = coverages(design, replicates, studies, vectorised).values()
            cells = " | ".join(f"{100 * one:.1f} / {100 * paired:.1f}" for one, paired in found)
            how = " in one call" if vectorised else ""
            print(f"| {design.__name__} | {replicates:,}{how} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
