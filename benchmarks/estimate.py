"""What `plan --estimate` predicts for the sample-size study, against what the run then takes."""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path

import creditsim
from harness import creditsim_run, measure, python
from pd_race import FIXED

ROWS = [1_000, *range(5_000, 70_000, 5_000)]
TOLERANCE = 0.3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="synthetic if absent")
    parser.add_argument("--target", default="TARGET")
    parser.add_argument("--drop", nargs="*", default=[])
    parser.add_argument("--runs", type=int, default=400)
    options = parser.parse_args()
    spec = {
        "task": "pd_models",
        "models": FIXED,
        "studies": {"size": {"runs": options.runs, "rows": ROWS}},
    }
    if options.data:
        spec["data"] = {
            "path": str(options.data.absolute()),
            "target": options.target,
            "drop": options.drop,
        }
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "spec.json")
        out = Path(scratch, "run")
        path.write_text(json.dumps(spec))
        started = time.perf_counter()
        command = python(
            "-m", "creditsim", "plan", path, "--out", out, "--estimate", "--format", "json"
        )
        [predicted] = json.loads(subprocess.check_output(command))
        print(f"the pilot took {time.perf_counter() - started:.0f} s")
        taken = measure(creditsim_run(path, out))
        fitting = creditsim.open_run(out).sql("select sum(seconds) from units")[0][0].as_py()
        print(f"the run spent {fitting:.0f} core-seconds in its units")
        disk = sum(file.stat().st_size for file in (out / "results").iterdir()) / 2**20
    actual = {"seconds": taken.seconds, "memory_gib": taken.peak_gib, "disk_mib": disk}
    errors = {name: predicted[name] / value - 1 for name, value in actual.items()}
    for name, value in actual.items():
        print(
            f"{name:11} predicted {predicted[name]:8.1f}, actual {value:8.1f} ({errors[name]:+.0%})"
        )
    if max(map(abs, errors.values())) > TOLERANCE:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
