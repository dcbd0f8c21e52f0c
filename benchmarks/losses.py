"""VaR and ES of a lumpy synthetic book, against plain simulation, in process."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from creditsim_tasks import portfolio
from creditsim_tasks.arrays import Floats

ALPHA = 0.99
CORRELATION = 0.12
SIMULATIONS = 400_000
BATCH = 2_000
REQUIRED = 20
MAX_SECONDS_FOR_A_MILLION = 10


def lumpy_book(loans: int) -> tuple[Floats, Floats, Floats]:
    """PDs, exposures and LGDs. Three loans are a sixth of the exposure."""
    rng = np.random.default_rng(0)
    ead = rng.lognormal(10, 1, loans)
    ead[:3] = ead[3:].sum() / 15
    return (0.03 * rng.lognormal(-0.5, 1, loans)).clip(max=0.9), ead, rng.uniform(0.2, 0.7, loans)


def simulated(pd: Floats, ead: Floats, lgd: Floats) -> tuple[float, float]:
    rng = np.random.default_rng(1)
    thresholds = ndtri(pd)
    totals = []
    for _ in range(SIMULATIONS // BATCH):
        assets = np.sqrt(1 - CORRELATION) * rng.standard_normal((BATCH, len(pd)))
        assets += np.sqrt(CORRELATION) * rng.standard_normal((BATCH, 1))
        totals.append((assets < thresholds) @ (ead * lgd))
    losses = np.concatenate(totals)
    var = np.quantile(losses, ALPHA)
    return float(var), float(losses[losses >= var].mean())


def computed(pd: Floats, ead: Floats, lgd: Floats) -> tuple[float, float]:
    arguments = (pd, ead, lgd, ALPHA, CORRELATION)
    return portfolio.loss_var(*arguments), portfolio.loss_es(*arguments)


def timed(name: str, work: Callable[..., Any], *arguments: object) -> float:
    started = time.perf_counter()
    found = work(*arguments)
    seconds = time.perf_counter() - started
    print(f"{name:34} {seconds:7.3f} s  {np.round(found if np.size(found) < 9 else np.sum(found))}")
    return seconds


def main() -> None:
    book = lumpy_book(1_500)
    computed(*book)  # Untimed: it imports.
    ratio = timed("VaR and ES by simulation", simulated, *book) / timed(
        "loss_var and loss_es", computed, *book
    )
    print(
        f"ratio {ratio:.0f}× (required: {REQUIRED}×)",
        portfolio.loss_risk(*book, ALPHA, CORRELATION),
    )
    large = (*lumpy_book(1_000_000), ALPHA, CORRELATION)
    seconds = timed("a million loans: loss_var", portfolio.loss_var, *large)
    timed("a million loans: es_contributions", portfolio.es_contributions, *large)
    if ratio < REQUIRED or seconds > MAX_SECONDS_FOR_A_MILLION:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
