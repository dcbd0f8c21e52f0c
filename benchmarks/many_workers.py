"""How busy one driver keeps hundreds of workers.

The scheduler, the pool, the writer and Ray's calls are the real ones. The workers are simulated:
two actors stand for them all, sleep through each unit, and answer with predictions of real size.
"""

import argparse
import asyncio
import itertools
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import ray

import creditsim
from creditsim.execution.fleet import Location
from creditsim.execution.ray import connection, fleet
from creditsim.execution.ray.local import private_ray
from creditsim.execution.units import Unit
from creditsim.store import result_files
from creditsim.store.files import parquet_bytes
from creditsim.store.merging import ResultsFolder
from creditsim.store.records import DONE, record_schema
from creditsim_tasks.fitting.scoring import OUTPUTS
from empty_task import Empty
from plugins import register_task

_HOSTS = 2
_WORKERS_PER_NODE = 16
_DISTINCT_ANSWERS = 400


class Predicting(Empty):
    outputs = OUTPUTS


class Host:
    """An asynchronous actor that plays many workers, each of which does one thing at a time."""

    def __init__(self, seconds: float, loans: int) -> None:
        self._seconds = seconds
        self._free_at: dict[int, float] = defaultdict(float)
        rng = np.random.default_rng()
        # Many, since a file of equal answers would be quicker to pack than a real one.
        rows = [
            {
                "status": DONE,
                "seconds": seconds,
                "host": "simulated",
                "metrics": [{"metric": "value", "value": 0.0}],
                "loan": np.sort(rng.choice(5 * loans, loans, replace=False)),
                "defaulted": rng.random(loans) < 0.04,
                "pd": rng.beta(1, 24, loans).astype(np.float32),
            }
            for _ in range(_DISTINCT_ANSWERS)
        ]
        schema = record_schema(OUTPUTS)
        self._answers = itertools.cycle([pa.RecordBatch.from_pylist([row], schema) for row in rows])

    async def start(self, worker: int) -> Location:
        return Location(str(worker // _WORKERS_PER_NODE), "simulated", 0)

    async def compute(self, worker: int, units: Sequence[Unit]) -> pa.RecordBatch:
        now = time.monotonic()
        self._free_at[worker] = max(self._free_at[worker], now) + self._seconds * len(units)
        await asyncio.sleep(self._free_at[worker] - now)
        records = pa.concat_batches([next(self._answers) for _ in units])
        return records.set_column(0, "unit", pa.array([unit.key for unit in units]))


def simulated_fleet(seconds: float, loans: int, sent_at: list[float]) -> type[fleet.RayFleet]:
    class Simulated(fleet.RayFleet):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            remote: Any = ray.remote(Host)
            host = remote.options(num_cpus=0, max_concurrency=10_000)
            self._hosts = [host.remote(seconds, loans) for _ in range(_HOSTS)]
            ray.get([one.start.remote(0) for one in self._hosts])
            self._numbers = itertools.count()

        def start(self, device: str, avoiding: Collection[str]) -> tuple[int, Any]:
            worker = next(self._numbers)
            return worker, self._hosts[worker % _HOSTS].start.remote(worker)

        def send(
            self,
            worker: int,
            units: Sequence[Unit],
            handovers: Mapping[str, str],
            may_measure: bool,
        ) -> Any:
            sent_at.append(time.monotonic())
            return self._hosts[worker % _HOSTS].compute.remote(worker, units)

        def end(self, worker: int) -> None:
            sent_at.append(time.monotonic())

    return Simulated


def timed(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        started = time.monotonic()
        try:
            return function(*arguments)
        finally:
            seconds.append(time.monotonic() - started)

    return call


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=500)
    parser.add_argument("--seconds", type=float, default=1.0, help="of each unit")
    parser.add_argument("--loans", type=int, default=15_204, help="a fifth of Santander's")
    parser.add_argument("--rounds", type=int, default=60, help="units for each worker")
    options = parser.parse_args()
    units = options.workers * options.rounds
    moments: list[float] = []
    storing: list[float] = []
    packing: list[float] = []
    with (
        tempfile.TemporaryDirectory() as scratch,
        patch.object(fleet, "RayFleet", simulated_fleet(options.seconds, options.loans, moments)),
        patch.object(ResultsFolder, "add", timed(ResultsFolder.add, storing)),
        patch.object(result_files, "parquet_bytes", timed(parquet_bytes, packing)),
        # Or Ray would start a process for each worker.
        patch.object(connection, "private_ray", lambda *_: private_ray(_HOSTS)),
    ):
        register_task(Path(scratch), "predicting", "many_workers:Predicting")
        spec = {"task": "predicting", "studies": {"all": {"replicates": units}}}
        run = creditsim.run(spec, Path(scratch, "run"), workers=options.workers, progress=False)
        if run.counts()["done"] != units:
            raise SystemExit("units are missing")
        stored = sum(path.stat().st_size for path in (run.path / "results").iterdir())
    # From the first unit sent until the last is on disk and the workers are dismissed.
    seconds = moments[-1] - moments[0]
    use = units * options.seconds / (options.workers * seconds)
    print(f"{units:,} units and {stored / 2**30:.1f} GiB in {seconds:.1f} s: {use:.1%} use")
    print(
        f"The driver took {time.process_time():.1f} processor-seconds. Its writer packed for "
        f"{sum(packing):.1f} s, and spent {sum(storing) - sum(packing):.1f} s on checksums and "
        f"the disk. The slowest file took {max(storing):.1f} s."
    )
    if use < 0.9:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
