"""The decorators of Numba kernels. Numba is slow to import, so import kernels late."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, **options: bool) -> F:
    """Compile on first use, and keep the result beside the source or in the user's cache."""
    settings = {"nogil": True, "error_model": "numpy", **options}
    try:
        return cast(F, njit(cache=True, **settings)(function))
    except RuntimeError:
        # Neither can be written to, as in a read-only container: compile in every process.
        return cast(F, njit(**settings)(function))


def inner_kernel(function: F) -> F:
    """A kernel that neither makes nor returns an array, for others to call in their hot loops.

    Numba otherwise counts references to every array passed in, which can cost more than the work.
    """
    return kernel(function, _nrt=False)
