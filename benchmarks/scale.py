"""Two partitions of the synthetic bank, at 75,000 and 750,000 rows, on two workers and on one."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import psutil

import creditsim
from harness import creditsim_run, measure, python
from pd_race import FIXED

ARITHMETIC = """
import torch
torch.set_num_threads(1)
a = torch.rand(300, 300)
for _ in range(20_000):
    a @ a
"""


def machine_speed_up() -> float:
    """What two independent processes gain over one here, with no creditsim in them."""
    command = python("-c", ARITHMETIC)
    alone = measure(command).seconds
    with ThreadPoolExecutor(2) as both:
        return 2 * alone / max(one.seconds for one in both.map(measure, [command] * 2))


def print_profile(run: creditsim.Run, before: Any) -> None:
    after = psutil.cpu_times()
    machine = {kind: getattr(after, kind) - getattr(before, kind) for kind in ("system", "idle")}
    units = run.sql("select model, sum(seconds) from units group by 1 order by 1").to_pydict()
    by_model = dict(zip(*units.values(), strict=True))
    seconds = {**by_model, "all units": sum(by_model.values()), **machine}
    shown = ", ".join(f"{name} {value:.0f}" for name, value in seconds.items())
    print(f"    core-seconds: {shown}", flush=True)


def main() -> None:
    spec = {"task": "pd_models", "models": FIXED, "studies": {"partitions": {"replicates": 2}}}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "spec.json")
        found = {}
        # The first is untimed: it fills Numba's cache.
        for rows, workers in ((2_000, 0), (75_000, 2), (750_000, 2), (750_000, 1)):
            path.write_text(json.dumps({**spec, "data": {"synthetic": "bank", "rows": rows}}))
            out = Path(scratch, f"{rows}-{workers}")
            before = psutil.cpu_times()
            found[rows, workers] = measure(creditsim_run(path, out, "--workers", workers))
            if workers:
                print(f"{rows:7,} rows, workers {workers}: {found[rows, workers]}")
                print_profile(creditsim.open_run(out), before)
    large = found[750_000, 2]
    growth = large.seconds / found[75_000, 2].seconds
    speed_up = found[750_000, 1].seconds / large.seconds
    print(f"ten times the rows take {growth:.1f} times as long (required: at most 12)")
    print(f"two workers are {speed_up:.2f} times as fast as one (required: 1.8)")
    print(f"two bare processes on this machine: {machine_speed_up():.2f} times")
    if growth > 12 or large.peak_gib >= 10 or speed_up < 1.8:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
