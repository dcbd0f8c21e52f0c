"""The processor time of `creditsim report` on a run of 50 models, with capital and stability.

Each model is a column of PDs, so the run itself fits nothing.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from creditsim_tasks.arrays import logistic
from harness import RELEASE_HELP, creditsim_run, in_release, measure, processor_seconds, python

MODELS = 50
LOANS = 20_000
REPLICATES = 10
ROUNDS = 3
REQUIRED = 5.0


def write_spec(folder: Path) -> Path:
    """Write a book on which each model sees the true risk through more noise than the last."""
    rng = np.random.default_rng(0)
    risk = rng.standard_normal(LOANS)
    pds = {
        f"model_{number:02}": logistic(risk - 3 + noise * rng.standard_normal(LOANS))
        for number, noise in enumerate(np.linspace(0.1, 1.5, MODELS))
    }
    defaults = rng.random(LOANS) < logistic(risk - 3)
    pd.DataFrame({"risk": risk, **pds, "bad": defaults}).to_parquet(folder / "loans.parquet")
    spec = {
        "task": "pd_models",
        "data": {"path": "loans.parquet", "target": "bad"},
        "models": {name: {"column": name} for name in pds},
        "baseline": f"model_{MODELS // 2}",
        "studies": {"partitions": {"replicates": REPLICATES}},
        "capital": {},
        "stability": {},
    }
    (folder / "spec.json").write_text(json.dumps(spec))
    return folder / "spec.json"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help=RELEASE_HELP)
    release = parser.parse_args().release
    prefixes: dict[str, list[str]] = {"creditsim": []}
    if release:
        prefixes["release"] = in_release(release, [])
    with tempfile.TemporaryDirectory() as scratch:
        spec = write_spec(Path(scratch))
        reports = {}
        for side, prefix in prefixes.items():
            # Each side has its own run, since the views are kept under a hash of the source.
            out = Path(scratch, side)
            measure([*prefix, *creditsim_run(spec, out, "--workers", 0, "--no-report")])
            reports[side] = [*prefix, *python("-m", "creditsim", "report", out)]
        # In turns, so that a slow spell of the machine strikes both sides.
        rounds = [
            {side: processor_seconds(command) for side, command in reports.items()}
            for _ in range(ROUNDS)
        ]
    seconds = {side: statistics.median(one[side] for one in rounds) for side in reports}
    for side, taken in seconds.items():
        print(f"{side:9} {taken:7.1f} processor-seconds")
    if release:
        ratio = seconds["release"] / seconds["creditsim"]
        print(f"ratio     {ratio:7.2f}× (required: {REQUIRED:g}×)")
        if ratio < REQUIRED:
            raise SystemExit("missed")


if __name__ == "__main__":
    main()
