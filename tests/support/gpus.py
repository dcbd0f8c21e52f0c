"""The devices that the GPU's kernels are tested on, and a way to use them as learners."""

from functools import cache
from typing import NamedTuple

import pytest

from creditsim_tasks.gpu.batches import answers
from creditsim_tasks.gpu.fitting import open_device
from creditsim_tasks.learners import Learner
from creditsim_tasks.learners.fits import Fit

REAL = 0
"""In place of a number of threads for the emulation."""
ON_A_REAL_GPU = pytest.param(REAL, id="real", marks=pytest.mark.gpu)

device_with = cache(open_device)


@cache
def why_no_gpu():
    """A GPU that is there but gives wrong answers must fail the tests, and not skip them."""
    try:
        import cupy

        cupy.cuda.runtime.getDeviceCount()
    except (ImportError, RuntimeError) as error:
        return f"it needs a GPU and the extra gpu ({error})"
    return None


class OnGpu(NamedTuple):
    """A learner whose `fit` goes through the GPU's kernels."""

    learner: Learner
    threads: int

    @property
    def name(self):
        return self.learner.name

    def fit(self, train, seed):
        fit = Fit([self.learner], train, seed, keeps_models=True)
        return answers(device_with(self.threads), [fit])[0].models[0]
