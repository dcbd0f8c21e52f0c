"""An emulated GPU for tests: the kernels' own source, built by the host's C++ compiler."""

import ctypes
import os
import subprocess
import tempfile
import time
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from creditsim.task import digest, report_compiling
from creditsim_tasks.gpu.device import Buffer, Gpu
from creditsim_tasks.gpu.source import kernel_source, text_of

_COMPILER = ("g++", "-x", "c++", "-std=c++20", "-O3", "-march=native", "-ffp-contract=off")


class HostDevice(Gpu):
    """This GPU runs a block on `threads` threads, a power of two, and has `capacity` bytes."""

    name = "the emulated GPU"

    def __init__(self, threads: int = 1, capacity: int = 2**31, flags: Sequence[str] = ()) -> None:
        self.capacity = capacity
        self._used = 0
        self._library = ctypes.CDLL(str(_built([*_COMPILER, f"-DTHREADS={threads}", *flags])))

    def free_bytes(self) -> int:
        return self.capacity - self._used

    def copy(self, source: Buffer, target: Buffer) -> None:
        target.memory[:] = source.memory

    def _zeroed_bytes(self, count: int) -> tuple[Any, int]:
        if count > self.capacity - self._used:
            raise MemoryError(f"out of memory allocating {count:,} bytes")
        memory = np.zeros(count, np.uint8)
        self._used += count
        weakref.finalize(memory, self._freed, count)
        return memory, memory.ctypes.data

    def _freed(self, count: int) -> None:
        self._used -= count

    def _write(self, memory: Any, content: NDArray[np.uint8]) -> None:
        memory[:] = content

    def _read(self, memory: Any) -> NDArray[np.uint8]:
        return np.array(memory)

    def _launch(
        self, kernel: str, items: Buffer, parts: int, threads: int, step: int, level: int
    ) -> None:
        getattr(self._library, kernel)(
            ctypes.c_void_p(items.address), items.size, parts, step, level
        )


def _built(command: Sequence[str]) -> Path:
    """Build the kernels as a library, or find them in the user's cache."""
    source = (text_of("host") + kernel_source()).encode()
    # The compiler's macros name its version and all that this processor can do.
    macros = subprocess.run(
        [*command, "-dM", "-E", "-"], input=b"", capture_output=True, check=True
    )
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "creditsim"
    library = folder / f"kernels-{digest(command, source.decode(), macros.stdout.decode())}.so"
    if not library.exists():
        started = time.perf_counter()
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            fresh = Path(scratch) / library.name
            # Symbols are hidden, or two builds in one process would have the same shared memory.
            linking = ["-fvisibility=hidden", "-shared", "-fPIC", "-pthread", "-o", str(fresh), "-"]
            subprocess.run([*command, *linking], input=source, check=True)
            fresh.replace(library)
        report_compiling(time.perf_counter() - started)
    return library
