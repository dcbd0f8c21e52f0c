"""The decorators of Numba kernels. Numba is slow to import, so import kernels late."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

# What is safe to leave out may change, so any other release loads a kernel in its own way.
LOADS_WITHOUT_THE_COMPILER = numba.__version__.startswith("0.68.")


def kernel(function: F, **options: bool) -> F:
    """Compile on first use, and keep the result beside the source or in the user's cache."""
    settings = {"nogil": True, "error_model": "numpy", **options}
    try:
        compiled = njit(cache=True, **settings)(function)
    except RuntimeError:
        # Neither can be written to, as in a read-only container: compile in every process.
        return cast(F, njit(**settings)(function))
    if LOADS_WITHOUT_THE_COMPILER:
        compiled._cache = _QuickCache(function)
    return cast(F, compiled)


def inner_kernel(function: F) -> F:
    """A kernel that neither makes nor returns an array, for others to call in their hot loops.

    Numba otherwise counts references to every array passed in, which can cost more than the work.
    """
    return kernel(function, _nrt=False)


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Numba's own first imports its whole compiler and SciPy, which costs each worker 0.4 s.

    A compiled kernel needs only Numba's memory allocator, unless it hashes text, as none does.
    """

    def load_overload(self, signature: object, target_context: object) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)
