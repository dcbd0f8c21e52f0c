"""Many calls of a short function: `simulate` against bare joblib, which stores nothing."""

import subprocess
import sys
import tempfile
from pathlib import Path

from harness import measure, middle, print_ratio, python

CALLS = 200_000
ROUNDS = 3
MAX_SLOWDOWN = 1.3
STUDY = """
import sys
import numpy as np

def generate(rng):
    return rng.standard_normal(LOANS)

def median(data):
    return {"estimate": float(np.median(data))}
"""
TIMED = """
import timeit
rng = np.random.default_rng(0)
print(min(timeit.repeat(lambda: median(generate(rng)), number=200, repeat=5)) / 200)
"""
BASELINE = """
from joblib import Parallel, delayed

def replicate(number):
    return median(generate(np.random.default_rng(number)))

found = Parallel(n_jobs=-1)(delayed(replicate)(number) for number in range(int(sys.argv[1])))
print(np.std([one["estimate"] for one in found]))
"""
OURS = """
import creditsim

run = creditsim.simulate(
    generate, [median], replicates=int(sys.argv[1]), truth=0, out=sys.argv[2], progress=False
)
print(run.table("performance"))
"""


def study_that_takes(seconds: float) -> str:
    """On this machine."""
    loans = 10_000
    for _ in range(3):
        timed = python("-c", STUDY.replace("LOANS", str(loans)) + TIMED)
        loans = round(loans * seconds / float(subprocess.check_output(timed)))
    return STUDY.replace("LOANS", str(loans))


def main() -> None:
    study = study_that_takes(2e-4)
    baseline, ours = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(ROUNDS):
            baseline.append(measure(python("-c", study + BASELINE, CALLS)))
            ours.append(measure(python("-c", study + OURS, CALLS, Path(scratch, str(number)))))
    met = print_ratio(middle(baseline), middle(ours), required=round(1 / MAX_SLOWDOWN, 2))
    sys.exit(None if met else "missed")


if __name__ == "__main__":
    main()
