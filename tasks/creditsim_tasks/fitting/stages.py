"""Work that goes in stages of fits, and the two ways to carry it out.

A unit is written once, as a generator. It yields all the fits that it can ask for so far, and is
sent their answers. On the processor each unit runs by itself. On a GPU many units run abreast, and
the fits of their stages make one batch.
"""

import warnings
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeVar

from creditsim.task import GpuError, Result
from creditsim_tasks.learners.base import FitWarning
from creditsim_tasks.learners.fits import Answer, Fit, fit_in_turn

T = TypeVar("T")

_MAX_BYTES_ABREAST = 2**30
"""This bounds the host's memory for the rows and the PDs of all the fits that run abreast."""
_BYTES_PER_ROW = 30
_BYTES_PER_PD = 16


class Stage(NamedTuple):
    fits: Iterable[Fit]
    """These may come from a generator, so that the processor holds one fold at a time."""
    on_gpu: bool


Stages = Generator[Stage, Iterator[Answer], T]
"""This is work that ends with a `T`. A failed fit raises its error when its answer is due."""


def run_alone(work: Stages[T]) -> T:
    try:
        stage = next(work)
        while True:
            stage = work.send(_answers(stage))
    except StopIteration as end:
        outcome: T = end.value
        return outcome


def run_abreast(units: Iterable[Stages[Result]]) -> list[Result | Exception]:
    """Run units whose fits are for the GPU. Each keeps its own warnings and its own error."""
    started: list[_Unit] = []
    held = 0
    for work in units:
        started.append(unit := _Unit(work))
        held += sum(_BYTES_PER_ROW * len(fit.train) + _BYTES_PER_PD * fit.pds for fit in unit.fits)
        if held > _MAX_BYTES_ABREAST:
            _finish(started)
            held = 0
    _finish(started)
    return [unit.outcome for unit in started if unit.outcome is not None]


class _Unit:
    """This is one unit's work, paused where it waits for `fits`."""

    def __init__(self, work: Stages[Result]) -> None:
        self._work = work
        self._warnings: list[str] = []
        self.fits: list[Fit] = []
        self.outcome: Result | Exception | None = None
        self.resume(None)

    def resume(self, answers: Sequence[Answer | Exception] | None) -> None:
        self.fits = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                work = self._work
                stage = next(work) if answers is None else work.send(_delivered(answers))
                try:
                    self.fits = list(stage.fits)
                except Exception as error:
                    work.throw(error)
                    raise
            except StopIteration as end:
                self.outcome = end.value
            except (GpuError, MemoryError):
                raise  # The engine restarts the worker, or halves the batch.
            except Exception as error:
                self.outcome = error
        about_results = UserWarning | RuntimeWarning
        messages = (warning.message for warning in caught)
        self._warnings += [str(text) for text in messages if isinstance(text, about_results)]
        if isinstance(self.outcome, Result):
            self.outcome = replace(self.outcome, warnings=list(dict.fromkeys(self._warnings)))


def _finish(units: Sequence[_Unit]) -> None:
    from creditsim_tasks.gpu.fitting import fit_many

    while waiting := [unit for unit in units if unit.outcome is None]:
        answers = iter(fit_many([fit for unit in waiting for fit in unit.fits]))
        for unit in waiting:
            unit.resume(list(islice(answers, len(unit.fits))))


def _answers(stage: Stage) -> Iterator[Answer]:
    if stage.on_gpu:
        from creditsim_tasks.gpu.fitting import fit_many

        yield from _delivered(fit_many(list(stage.fits)))
    else:
        yield from fit_in_turn(stage.fits)


def _delivered(answers: Iterable[Answer | Exception]) -> Iterator[Answer]:
    for answer in answers:
        if isinstance(answer, Exception):
            raise answer
        for message in answer.warnings:
            warnings.warn(message, FitWarning, stacklevel=1)
        yield answer
