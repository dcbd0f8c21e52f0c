"""What a task and the engine agree on about GPUs."""

import os

from creditsim.errors import InputError

EMULATION = "CREDITSIM_EMULATE_GPU"


class GpuError(Exception):
    """The GPU has failed in a way that spoils it for this process, as most CUDA errors do.

    Raise it from a unit. The engine starts a new worker, and tries the units again.

    Examples
    --------
    >>> from creditsim.task import GpuError
    >>> print(GpuError("an illegal memory access"))
    an illegal memory access
    """


def emulated_gpus() -> int:
    """Give the number of GPUs that the processor stands in for, which is 0 outside tests.

    Returns
    -------
    int
        The value of the environment variable `CREDITSIM_EMULATE_GPU`.

    Examples
    --------
    >>> from creditsim.task import emulated_gpus
    >>> emulated_gpus()
    0
    """
    count = os.environ.get(EMULATION) or "0"
    if not count.isdecimal():
        raise InputError(f"{EMULATION} should be a number of GPUs, such as 1; got {count!r}")
    return int(count)
