"""Timing whole processes, with the peak memory of all that they start."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

# Reading proportional memory walks each process's page tables, so doing it often would slow both.
_SAMPLE_SECONDS = 1.0
_TICKS = 10

RELEASE_HELP = "race version 0.3, as its source unpacks or `pip install --target` leaves it"


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_gib: float
    driver_gib: float
    """The peak of the first process alone."""
    driver_seconds: float
    """The processor time of all that process's threads."""

    def __str__(self) -> str:
        return f"{self.seconds:7.1f} s, peak memory {self.peak_gib:.1f} GiB"


def python(*arguments: object) -> list[str]:
    return [sys.executable, *map(str, arguments)]


def creditsim_run(spec: Path, out: Path, *options: object) -> list[str]:
    return python("-m", "creditsim", "run", spec, "--out", out, *options)


def in_release(release: Path, command: Sequence[str]) -> list[str]:
    folders = (str(release.absolute() / name) for name in ("engine", "tasks", ""))
    return ["env", f"PYTHONPATH={os.pathsep.join(folders)}", *command]


def measure(command: Sequence[str]) -> Measurement:
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    ended = threading.Event()
    samples = [0]
    own = [0]
    busy = [0.0]

    def sample() -> None:
        while not ended.wait(_SAMPLE_SECONDS / _TICKS):
            with suppress(psutil.Error):
                driver = psutil.Process(process.pid)
                own.append(driver.memory_info().rss)
                busy.append(sum(driver.cpu_times()[:2]))
            if len(own) % _TICKS == 0:
                samples.append(tree_memory(process.pid))

    threading.Thread(target=sample, daemon=True).start()
    code = process.wait()
    seconds = time.perf_counter() - started
    ended.set()
    if code:
        raise SystemExit(f"{' '.join(command)} ended with code {code}")
    return Measurement(seconds, max(samples + own) / 2**30, max(own) / 2**30, busy[-1])


def processor_seconds(command: Sequence[str]) -> float:
    """Run a command, and count the user and system time of it and of its helpers."""
    before = os.times()
    measure(command)
    after = os.times()
    user = after.children_user - before.children_user
    return user + after.children_system - before.children_system


def middle(rounds: Sequence[Measurement]) -> Measurement:
    return sorted(rounds, key=lambda one: one.seconds)[(len(rounds) - 1) // 2]


def tree_memory(pid: int) -> int:
    """Bytes, counting a shared page once where the system can tell."""
    total = 0
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.Error):
                memory = process.memory_full_info()
                total += getattr(memory, "pss", memory.rss)
    return total


def print_ratio(baseline: Measurement, ours: Measurement, required: float) -> bool:
    ratio = baseline.seconds / ours.seconds
    print(f"baseline  {baseline}\ncreditsim {ours}")
    print(f"ratio     {ratio:7.2f}× (required: {required:g}×)")
    return ratio >= required
