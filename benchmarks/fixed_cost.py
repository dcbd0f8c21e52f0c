"""What a run costs beside its units: imports, reading, Ray, the views and the report.

It times the six models on 2 partitions and on 8, and carries the line back to none.
"""

import argparse
import json
import shlex
import statistics
import tempfile
from pathlib import Path
from typing import Any

from harness import measure, python
from pd_race import FIXED, data_file, with_backend

FEW = 2
MANY = 8
REPEATS = 5


def fixed_seconds(command: list[str], spec: dict[str, Any]) -> tuple[float, float]:
    """The fixed cost, and the whole time of the run with few partitions."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "spec.json")

        def seconds(replicates: int) -> float:
            studies = {"partitions": {"replicates": replicates}}
            path.write_text(json.dumps(spec | {"studies": studies}))
            out = tempfile.mkdtemp(dir=scratch)
            return measure([*command, "run", str(path), "--out", out]).seconds

        few = seconds(FEW)
        each = (seconds(MANY) - few) / (MANY - FEW)
    return few - FEW * each, few


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="a CSV of numbers; synthetic if absent")
    parser.add_argument("--target", default="TARGET")
    parser.add_argument("--drop", nargs="*", default=[])
    parser.add_argument("--against", help="the command that starts another release of creditsim")
    options = parser.parse_args()
    ours = python("-m", "creditsim")
    sides = {name: (ours, with_backend(FIXED, name)) for name in ("kernel", "library")}
    if options.against:
        sides["the other release"] = shlex.split(options.against), FIXED
    with tempfile.TemporaryDirectory() as scratch:
        path = data_file(options.data, options.target, None, Path(scratch))
        data = {"path": str(path), "target": options.target, "drop": options.drop}
        # In turns, so that a slow spell of the machine strikes every side. The median also drops
        # a first round that has to compile.
        rounds = [
            {
                name: fixed_seconds(command, {"task": "pd_models", "data": data, "models": models})
                for name, (command, models) in sides.items()
            }
            for _ in range(REPEATS)
        ]
    for name in sides:
        fixed, whole = map(statistics.median, zip(*(one[name] for one in rounds), strict=True))
        print(f"{name}: a fixed cost of {fixed:.1f} s, of {whole:.1f} s for {FEW} partitions")


if __name__ == "__main__":
    main()
