"""Dividing fits into batches that the GPU's memory holds, and keeping a bad fit to itself.

The fits of one learner are packed by an estimate of their bytes. A batch that fails is halved and
tried again, down to single fits, so that only the fit at fault gets the error.
"""

import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from creditsim.task import GpuError
from creditsim_tasks.gpu import boosting, forest, linear, network
from creditsim_tasks.gpu.book import Books, Extent, GpuTooSmall, rough_extent
from creditsim_tasks.gpu.device import Gpu
from creditsim_tasks.learners.base import check_pds
from creditsim_tasks.learners.fits import Answer, Fit

_SHARE_OF_FREE_MEMORY = 0.8
_BYTES_PER_PD = 12


class _Kernels(NamedTuple):
    bytes_needed: Callable[[Fit, Extent], int]
    fit_all: Callable[[Books, Sequence[Fit]], list[Answer]]


_KERNELS = {
    "logit": _Kernels(linear.bytes_needed, linear.fit_all),
    "lasso": _Kernels(linear.bytes_needed, linear.fit_all),
    "cart": _Kernels(forest.bytes_needed, forest.fit_all),
    "random_forest": _Kernels(forest.bytes_needed, forest.fit_all),
    "xgboost": _Kernels(boosting.bytes_needed, boosting.fit_all),
    "deep_net": _Kernels(network.bytes_needed, network.fit_all),
}


def fit_in_batches(device: Gpu, fits: Sequence[Fit]) -> list[Answer | Exception]:
    """Give each fit's answer or its error, in order. Only a `GpuError` is raised."""
    by_learner = defaultdict(list)
    for position, fit in enumerate(fits):
        by_learner[fit.path[0].name].append(position)
    by_position: dict[int, Answer | Exception] = {}
    for name, positions in by_learner.items():
        # Fits of a size finish together, so fewer blocks of a launch are idle.
        positions.sort(key=lambda position: len(fits[position].train))
        own = _in_batches(device, _KERNELS[name], [fits[position] for position in positions])
        by_position |= zip(positions, own, strict=True)
    device.give_back()
    return [by_position[position] for position in range(len(fits))]


def answers(device: Gpu, fits: Sequence[Fit]) -> list[Answer]:
    """Give every fit's answer, or raise the error of the first that failed."""
    given = []
    for answer in fit_in_batches(device, fits):
        if isinstance(answer, Exception):
            raise answer
        given.append(answer)
    return given


def _in_batches(
    device: Gpu, kernels: _Kernels, fits: Sequence[Fit]
) -> Iterator[Answer | Exception]:
    try:
        needs = [_bytes_needed(device, kernels, fit) for fit in fits]
    except GpuTooSmall as error:
        yield from [_without_buffers(error)] * len(fits)
        return
    room = _SHARE_OF_FREE_MEMORY * device.free_bytes()
    start = 0
    while start < len(fits):
        end = start + 1
        total = needs[start]
        while end < len(fits) and total + needs[end] <= room:
            total += needs[end]
            end += 1
        device.expect(total)
        yield from _halving(device, kernels, fits[start:end])
        start = end


def _bytes_needed(device: Gpu, kernels: _Kernels, fit: Fit) -> int:
    extent = rough_extent(Books(device), fit.train.values)
    return kernels.bytes_needed(fit, extent) + _BYTES_PER_PD * fit.pds


def _halving(device: Gpu, kernels: _Kernels, fits: Sequence[Fit]) -> list[Answer | Exception]:
    try:
        return list(map(_checked, fits, kernels.fit_all(Books(device), fits)))
    except GpuError:
        raise
    except Exception as raised:
        error = _without_buffers(raised)
    device.give_back()
    if len(fits) > 1:
        middle = len(fits) // 2
        return _halving(device, kernels, fits[:middle]) + _halving(device, kernels, fits[middle:])
    if isinstance(error, MemoryError):
        rows, columns = fits[0].train.values.shape
        error = GpuTooSmall(
            f"one fit of {fits[0].path[0].name} on {rows:,} loans and {columns:,} columns needs "
            f"more than the {device.free_bytes() / 2**20:,.0f} MiB that {device.name} has free. "
            "Use fewer rows or columns, a smaller model, a larger GPU, or device: cpu."
        )
    return [error]


def _checked(fit: Fit, answer: Answer) -> Answer | Exception:
    try:
        for values, pds in zip(fit.asked, answer.pds, strict=True):
            check_pds(pds, len(values))
    except ValueError as error:
        return _without_buffers(error)
    return answer


def _without_buffers(error: Exception) -> Exception:
    """Cut the error from its frames, which hold device memory. Its traceback stays, as a note."""
    error.add_note("".join(traceback.format_tb(error.__traceback__)))
    error.__context__ = error.__cause__ = None
    return error.with_traceback(None)
