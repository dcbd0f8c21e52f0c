"""Two partitions of the synthetic bank, at 75,000 and 750,000 rows, on two workers and on one."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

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


def main() -> None:
    spec = {"task": "pd_models", "models": FIXED, "studies": {"partitions": {"replicates": 2}}}
    with tempfile.TemporaryDirectory() as scratch:
        path, found = Path(scratch, "spec.json"), {}
        # The first is untimed: it fills Numba's cache.
        for rows, workers in ((2_000, 0), (75_000, 2), (750_000, 2), (750_000, 1)):
            path.write_text(json.dumps({**spec, "data": {"synthetic": "bank", "rows": rows}}))
            out = Path(scratch, f"{rows}-{workers}")
            found[rows, workers] = measure(creditsim_run(path, out, "--workers", workers))
            if workers:
                units = creditsim.open_run(out).table("units")["seconds"].to_numpy().sum()
                shown = f"{found[rows, workers]}, {units:.0f} core-seconds in units"
                print(f"{rows:7,} rows, workers {workers}: {shown}", flush=True)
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
