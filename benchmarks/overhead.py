"""Empty units, each stored: against joblib with Memory, then a million, then one to a batch."""

import json
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import creditsim
from harness import creditsim_run, measure, print_ratio, python
from plugins import register_task

UNITS = 200_000
MANY = 1_000_000
SINGLES = (1_000, 6_000)
MAX_DRIVER_GIB = 1.0
BASELINE = """
import sys
from joblib import Memory, Parallel, delayed

def unit(replicate):
    return {"value": replicate}

if __name__ == "__main__":
    stored = Memory(sys.argv[1], verbose=0).cache(unit)
    Parallel(n_jobs=-1)(delayed(stored)(replicate) for replicate in range(int(sys.argv[2])))
"""


def spec_of(units: int) -> dict[str, object]:
    return {"task": "empty", "studies": {"all": {"replicates": units}}}


def driver_seconds(units: int, folder: Path) -> float:
    started = time.process_time()
    with mock.patch("creditsim.execution.scheduler.LARGEST_BATCH", 1):
        creditsim.run(spec_of(units), folder / f"singles{units}", progress=False)
    return time.process_time() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        register_task(folder, "empty", "empty_task:Empty")
        spec = folder / "spec.json"
        many = folder / "many"
        spec.write_text(json.dumps(spec_of(UNITS)))
        (folder / "baseline.py").write_text(BASELINE)
        ours = measure(creditsim_run(spec, folder / "run"))
        baseline = measure(python(folder / "baseline.py", folder / "cache", UNITS))
        met = print_ratio(baseline, ours, required=1.5)
        print(f"units a second: {UNITS / baseline.seconds:,.0f} and {UNITS / ours.seconds:,.0f}")

        spec.write_text(json.dumps(spec_of(MANY)))
        commands = {
            "run": creditsim_run(spec, many),
            "resume": creditsim_run(spec, many, "--no-report"),
        }
        for name, command in {
            **commands,
            "summary": python("-m", "creditsim", "summary", many),
        }.items():
            taken = measure(command)
            met &= taken.driver_gib < MAX_DRIVER_GIB
            print(f"{MANY:,} units, {name:8}{taken}, driver {taken.driver_gib:.2f} GiB")
        print(f"files of results: {len(list((many / 'results').iterdir()))}")

        driver_seconds(10, folder)
        few, more = (driver_seconds(units, folder) for units in SINGLES)
        print(f"driver's time per batch: {1e3 * (more - few) / (SINGLES[1] - SINGLES[0]):.2f} ms")
    sys.exit(None if met else "missed")


if __name__ == "__main__":
    main()
