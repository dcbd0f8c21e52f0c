"""What a run costs when its fits cost nothing: six columns of PDs, 300 partitions, and capital.

It also gives the driver's own work for each further unit, which more cores cannot share.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from creditsim_tasks.arrays import logistic
from harness import RELEASE_HELP, creditsim_run, in_release, measure, middle, print_ratio

LOANS = 76_020
MODELS = 6
REPLICATES = 300
MORE_REPLICATES = 900
ROUNDS = 3
REQUIRED = 4.0
MAX_DRIVER_SECONDS = 1.0


def write_spec(folder: Path) -> Path:
    """Write a synthetic book with 4% defaults, and calibrated PDs that know less and less."""
    rng = np.random.default_rng(0)
    risk = rng.standard_normal(LOANS)
    pds = {}
    for number, share in enumerate(np.linspace(0.95, 0.45, MODELS)):
        seen = share * risk + np.sqrt(1 - share**2) * rng.standard_normal(LOANS)
        pds[f"model_{number}"] = logistic(1.1 * share * seen - 3.2 - 0.5 * share**2)
    defaults = rng.random(LOANS) < logistic(1.1 * risk - 3.7)
    pd.DataFrame({"risk": risk, **pds, "bad": defaults}).to_csv(folder / "loans.csv", index=False)
    spec = {
        "task": "pd_models",
        "data": {"path": "loans.csv", "target": "bad"},
        "models": {name: {"column": name} for name in pds},
        "studies": {"main": {"replicates": REPLICATES}},
        "capital": {"asset_class": ["other_retail", "revolving", "mortgage"]},
    }
    (folder / "spec.json").write_text(json.dumps(spec))
    return folder / "spec.json"


def command(spec: Path, *options: object) -> list[str]:
    return creditsim_run(spec, Path(tempfile.mkdtemp(dir=spec.parent)), *options)


def race(spec: Path, release: Path, workers: int) -> bool:
    print(f"\nWith {workers} workers")
    # In turns, so that a slow spell of the machine strikes both sides.
    rounds = [
        (
            measure(in_release(release, command(spec, "--workers", workers))),
            measure(command(spec, "--workers", workers)),
        )
        for _ in range(ROUNDS)
    ]
    theirs, ours = map(middle, zip(*rounds, strict=True))
    return print_ratio(theirs, ours, REQUIRED)


def drivers_share(spec: Path) -> bool:
    def run(replicates: int) -> list[str]:
        return command(spec, "--workers", 2, "--set", f"studies.main.replicates={replicates}")

    rounds = [(measure(run(REPLICATES)), measure(run(MORE_REPLICATES))) for _ in range(ROUNDS)]
    thousands = (MORE_REPLICATES - REPLICATES) * MODELS / 1000
    seconds = np.median([more.driver_seconds - few.driver_seconds for few, more in rounds])
    mib = 1024 * np.median([more.driver_gib - few.driver_gib for few, more in rounds])
    fewer = middle([few for few, _ in rounds])
    print(f"\nOn two workers: {fewer}, and the driver works {fewer.driver_seconds:.1f} s")
    print(
        f"For each further 1,000 units it works {seconds / thousands:.2f} s "
        f"(at most {MAX_DRIVER_SECONDS:g} is required), and holds {mib / thousands:.0f} MiB"
    )
    return bool(seconds / thousands <= MAX_DRIVER_SECONDS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help=RELEASE_HELP)
    release = parser.parse_args().release
    with tempfile.TemporaryDirectory() as scratch:
        spec = write_spec(Path(scratch))
        holds = [race(spec, release, workers) for workers in (0, 2) if release]
        holds.append(drivers_share(spec))
    if not all(holds):
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
