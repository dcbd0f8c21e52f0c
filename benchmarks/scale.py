"""Large books: the synthetic bank with six models, and ten million dense loans from Parquet."""

import argparse
import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import creditsim
from harness import Measurement, creditsim_run, measure, python
from pd_race import FIXED, warm_up, with_backend

MODELS = with_backend(FIXED, "kernel")
LONG_FEATURES = 50
ROWS_AT_ONCE = 500_000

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


def timed(folder: Path, data: dict[str, Any], models: dict[str, Any], workers: int) -> Measurement:
    out = Path(tempfile.mkdtemp(dir=folder))
    spec = write_spec(folder, data, models)
    before = psutil.cpu_times()
    found = measure(creditsim_run(spec, out, "--workers", workers))
    run = creditsim.open_run(out)
    print(f"{run.table('dataset')['rows'][0].as_py():10,} rows, workers {workers}: {found}")
    print_profile(run, before)
    return found


def write_spec(folder: Path, data: dict[str, Any], models: dict[str, Any]) -> Path:
    studies = {"partitions": {"replicates": 2}}
    spec = {"task": "pd_models", "data": data, "models": models, "studies": studies}
    (folder / "spec.json").write_text(json.dumps(spec))
    return folder / "spec.json"


def wide(folder: Path) -> bool:
    small, large, alone = (
        timed(folder, {"synthetic": "bank", "rows": rows}, MODELS, workers)
        for rows, workers in ((75_000, 2), (750_000, 2), (750_000, 1))
    )
    print(f"two workers are {alone.seconds / large.seconds:.2f} times as fast as one")
    print(f"two bare processes on this machine: {machine_speed_up():.2f} times")
    return holds(small.seconds, large, max_gib=4)


def long(folder: Path) -> bool:
    models = {name: MODELS[name] for name in ("logit", "xgboost")}
    # The small book before and after the large one, since the machine's speed drifts.
    before, large, after = (
        timed(folder, {"path": write_dense_book(folder, rows), "target": "default"}, models, 2)
        for rows in (1_000_000, 10_000_000, 1_000_000)
    )
    return holds((before.seconds + after.seconds) / 2, large, max_gib=10)


def write_dense_book(folder: Path, rows: int) -> str:
    """Synthetic, and the worst case for memory: every column is continuous."""
    rng = np.random.default_rng(0)
    schema = pa.schema(
        {**{f"x{at}": pa.float32() for at in range(LONG_FEATURES)}, "default": pa.bool_()}
    )
    with pq.ParquetWriter(folder / "loans.parquet", schema, use_dictionary=False) as writer:
        for _ in range(rows // ROWS_AT_ONCE):
            columns = rng.standard_normal((LONG_FEATURES, ROWS_AT_ONCE), np.float32)
            log_odds = columns[:10].sum(axis=0) / 4 + columns[0] * columns[1] / 2 - 3.5
            defaults = rng.logistic(size=ROWS_AT_ONCE) < log_odds
            writer.write_table(pa.table([*columns, defaults], schema=schema))
    return "loans.parquet"


def holds(small_seconds: float, large: Measurement, max_gib: float) -> bool:
    growth = large.seconds / small_seconds
    print(f"ten times the rows take {growth:.1f} times as long (required: at most 12)")
    print(f"and {large.peak_gib:.1f} GiB (required: at most {max_gib:g})", flush=True)
    return growth <= 12 and large.peak_gib <= max_gib


def main() -> None:
    books = {"wide": wide, "long": long}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(books))
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        warm_up(write_spec(folder, {"synthetic": "bank", "rows": 5_000}, MODELS), folder / "warm")
        held = [book(folder) for book in ([books[only]] if only else books.values())]
    if not all(held):
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
