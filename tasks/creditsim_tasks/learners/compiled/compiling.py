"""The decorators of Numba kernels. Numba is slow to import, so import kernels late."""

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from llvmlite import binding
from numba import njit
from numba.core import event

from creditsim.task import report_compiling

F = TypeVar("F", bound=Callable[..., Any])

_LEARNERS = Path(__file__).parents[1]
_SETTINGS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Stopwatch(event.Listener):  # type: ignore[misc]
    """This reports the time of the outermost compilation, which includes its callees'."""

    def __init__(self) -> None:
        self._started: list[float] = []

    def on_start(self, _: object) -> None:
        self._started.append(time.perf_counter())

    def on_end(self, _: object) -> None:
        seconds = time.perf_counter() - self._started.pop()
        if not self._started:
            report_compiling(seconds)


event.register("numba:compile", _Stopwatch())


def kernel(function: F) -> F:
    """Compile on first use, and keep the result beside the source or in the user's cache."""
    # Numba builds the names of a kernel's cached files from this one.
    function.__qualname__ += f"_{_build_hash()}"
    try:
        return cast(F, njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:
        # Neither can be written to, as in a read-only container: compile in every process.
        return cast(F, njit(**_SETTINGS)(function))


def inner_kernel(function: F) -> F:
    """Mark a kernel that neither makes nor returns an array, for others to call in hot loops.

    Numba otherwise counts references to every array passed in, which can cost more than the work.
    Python cannot call it, since the code for that takes longer to compile than most kernels.
    """
    return cast(F, njit(_nrt=False, no_cpython_wrapper=True, **_SETTINGS)(function))


@cache
def _build_hash() -> str:
    """Hash all that a compiled kernel depends on: the learners' sources, and the processor.

    Numba checks only the kernel's own file. It would keep running old code after a change to a
    helper or a constant in another, and nodes with different processors would write the same files
    on a shared drive.
    """
    content = hashlib.sha256(binding.get_host_cpu_name().encode())
    with suppress(RuntimeError):  # LLVM cannot list the features of every processor.
        content.update(binding.get_host_cpu_features().flatten().encode())
    for path in sorted(_LEARNERS.rglob("*.py")):
        content.update(path.read_bytes())
    return content.hexdigest()[:12]
