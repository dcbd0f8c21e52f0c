"""The way in to the GPU: `fit_many` does many fits in one call.

A process opens its device once, and runs a trial on it whose answers are known. If that fails,
`gpu_problem` says why, and no fit is done on it.
"""

import os
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec

from creditsim.task import GpuError, emulated_gpus
from creditsim.wording import listing
from creditsim_tasks.gpu.batches import fit_in_batches
from creditsim_tasks.gpu.device import Gpu
from creditsim_tasks.gpu.trial import wrong_answers
from creditsim_tasks.learners.fits import Answer, Fit

EMULATED_THREADS = "CREDITSIM_EMULATE_THREADS"


def fit_many(fits: Sequence[Fit]) -> list[Answer | Exception]:
    """Give each fit's answer or its error. No answer depends on the other fits."""
    device = _trusted_device()
    if isinstance(device, str):
        raise GpuError(device)
    return fit_in_batches(device, fits)


def gpu_problem() -> str | None:
    device = _trusted_device()
    return device if isinstance(device, str) else None


def open_device(emulated_threads: int) -> Gpu:
    """Open the real GPU, or with a number of threads the emulated one."""
    if emulated_threads:
        from creditsim_tasks.gpu.host import HostDevice

        return HostDevice(emulated_threads)
    from creditsim_tasks.gpu.cuda import CudaDevice

    return CudaDevice()


def _trusted_device() -> Gpu | str:
    return _tried(int(os.environ.get(EMULATED_THREADS, 1)) if emulated_gpus() else 0)


@cache
def _tried(emulated_threads: int) -> Gpu | str:
    """Give the device, or the reason why it must not be used."""
    if not emulated_threads and find_spec("cupy") is None:
        return "CuPy is not installed. Install the extra creditsim[gpu]"
    try:
        device = open_device(emulated_threads)
        wrong = wrong_answers(device)
    except Exception as error:  # CuPy has many kinds, for drivers, libraries and the compiler.
        said = str(error).strip().partition("\n")[0]
        return f"the GPU's kernels cannot run ({type(error).__name__}: {said})"
    if wrong:
        return f"{device.name} gives wrong PDs on a trial book, for {listing(wrong)}"
    return device
