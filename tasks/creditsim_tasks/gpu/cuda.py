"""A real GPU, through CuPy. This is all the code that the emulation does not run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from creditsim.task import GpuError, report_compiling
from creditsim_tasks.gpu.device import Buffer, Gpu
from creditsim_tasks.gpu.source import NVRTC_OPTIONS, kernel_source

_OUT_OF_MEMORY = 2
"""CUDA's driver and its runtime both give this status."""


@contextmanager
def _cuda_errors() -> Iterator[None]:
    try:
        yield
    except (cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError) as error:
        kind = MemoryError if error.status == _OUT_OF_MEMORY else GpuError
        raise kind(str(error)) from None


class CudaDevice(Gpu):
    """This is the first GPU that this process sees. All its work goes to one stream."""

    @_cuda_errors()
    def __init__(self) -> None:
        self.name = cupy.cuda.runtime.getDeviceProperties(0)["name"].decode()
        started = time.perf_counter()
        module = cupy.RawModule(code=kernel_source(), options=NVRTC_OPTIONS)
        module.compile()
        report_compiling(time.perf_counter() - started)
        self._kernel = cache(module.get_function)
        self._pool = cupy.get_default_memory_pool()

    @_cuda_errors()
    def free_bytes(self) -> int:
        return int(cupy.cuda.runtime.memGetInfo()[0] + self._pool.free_bytes())

    def expect(self, count: int) -> None:
        # The pool cuts the buffers from this one block, which saves thousands of calls to CUDA.
        self.give_back()
        with suppress(MemoryError), _cuda_errors():
            self._pool.malloc(count)

    @_cuda_errors()
    def give_back(self) -> None:
        self._pool.free_all_blocks()

    @_cuda_errors()
    def _zeroed_bytes(self, count: int) -> tuple[Any, int]:
        memory = cupy.zeros(count, np.uint8)
        return memory, memory.data.ptr

    @_cuda_errors()
    def _write(self, memory: Any, content: NDArray[np.uint8]) -> None:
        memory.set(content)

    @_cuda_errors()
    def _read(self, memory: Any) -> NDArray[np.uint8]:
        return np.asarray(memory.get())

    @_cuda_errors()
    def copy(self, source: Buffer, target: Buffer) -> None:
        target.memory.data.copy_from_device_async(source.memory.data, source.memory.nbytes)

    @_cuda_errors()
    def _launch(
        self, kernel: str, items: Buffer, parts: int, threads: int, step: int, level: int
    ) -> None:
        arguments = (items.memory, np.int32(step), np.int32(level))
        self._kernel(kernel)((parts, items.size), (threads,), arguments)
