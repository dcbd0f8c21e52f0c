"""The README's simulation, vectorised: `simulate` against bare joblib, which stores nothing."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from harness import Measurement, measure, middle, print_ratio, python

MAX_SLOWDOWN = 2.0
MAX_GROWTH = 1.15
"""Of the peak memory, from a tenth of the replicates to all of them."""
STUDY = """
import json, pathlib, sys
import numpy as np
from creditsim_tasks import irb
from scipy.special import ndtr, ndtri

def generate(rng, size, loans, rho):
    factor = rng.normal(size=size)
    return rng.binomial(loans, ndtr((ndtri(0.01) + rho**0.5 * factor) / (1 - rho) ** 0.5))

def jeffreys(defaults, loans):
    return {"estimate": defaults / loans, "p_value": irb.jeffreys_test(loans, defaults, 0.01)}

factors = {"loans": [500, 5000], "rho": [0, 0.15]}
replicates, size, out = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
"""
BASELINE = """
from itertools import product
from joblib import Parallel, delayed

def call(cell, number, loans, rho):
    found = jeffreys(generate(np.random.default_rng([cell, number]), size, loans, rho), loans)
    errors = found["estimate"] - 0.01
    return errors.mean(), (errors**2).mean(), (found["p_value"] <= 0.05).mean()

cells = list(product(*factors.values()))
means = Parallel(n_jobs=-1)(
    delayed(call)(cell, number, *levels)
    for cell, levels in enumerate(cells)
    for number in range(replicates // size)
)
rates = np.reshape(means, (len(cells), -1, 3)).mean(axis=1)[:, 2].tolist()
pathlib.Path(out + ".json").write_text(json.dumps(rates))
"""
OURS = """
import creditsim

run = creditsim.simulate(
    generate, [jeffreys], factors=factors, truth=0.01, replicates=replicates, vectorised=size,
    out=out, progress=False,
)
rates = run.sql("from performance where measure = 'rejection' order by loans, rho")["value"]
pathlib.Path(out + ".json").write_text(json.dumps(rates.to_pylist()))
"""


def timed(script: str, replicates: int, size: int) -> tuple[Measurement, list[float]]:
    """Run one side as a whole process, and give its rejection rate in each cell too."""
    with tempfile.TemporaryDirectory() as scratch:
        measured = measure(python("-c", STUDY + script, replicates, size, Path(scratch, "run")))
        return measured, json.loads(Path(scratch, "run.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10_000_000, help="in each of four cells")
    parser.add_argument("--size", type=int, default=10_000, help="the draws of one call")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    work = options.replicates, options.size
    baseline, ours = [], []
    for _ in range(options.rounds):
        baseline.append(timed(BASELINE, *work))
        ours.append(timed(OURS, *work))
    for name, rounds in (("baseline ", baseline), ("creditsim", ours)):
        print(name, "rejects", ", ".join(f"{rate:.4f}" for rate in rounds[0][1]))
    theirs, full = (middle([measured for measured, _ in rounds]) for rounds in (baseline, ours))
    is_fast = print_ratio(theirs, full, required=1 / MAX_SLOWDOWN)
    tenth, _ = timed(OURS, options.replicates // 10, options.size)
    # The driver alone holds results. Its peak is also sampled ten times as often as the whole's.
    growth = full.driver_gib / tenth.driver_gib
    print(f"a tenth   {tenth}")
    print(
        f"the driver's peak goes from {tenth.driver_gib:.2f} to {full.driver_gib:.2f} GiB: "
        f"{growth:.2f}× (allowed: {MAX_GROWTH:g}×)"
    )
    sys.exit(None if is_fast and growth <= MAX_GROWTH else "missed")


if __name__ == "__main__":
    main()
