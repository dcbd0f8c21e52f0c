"""How the tasks that fit PD models compute their units, on the processor and on a GPU."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar, cast

from creditsim.spec import Spec
from creditsim.task import Draw, Result, Settings, Task, emulated_gpus
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Recipe
from creditsim_tasks.fitting.scoring import LIBRARIES, OUTPUTS
from creditsim_tasks.fitting.stages import Stages, run_abreast, run_alone
from creditsim_tasks.learners.base import OnDevice, uses_gpu_kernel
from creditsim_tasks.matrices import Selection

SpecT = TypeVar("SpecT", bound=Spec)
BookT = TypeVar("BookT", bound=Loans | None)

_UNITS_IN_A_BATCH = 512


class PdTask(Task[SpecT, BookT, Partition]):
    outputs = OUTPUTS
    libraries = LIBRARIES

    @abstractmethod
    def stages(self, partition: Partition, settings: Settings) -> Stages[Result]:
        """Give the work of one unit."""

    def compute(self, prepared: Partition, settings: Settings) -> Result:
        return run_alone(self.stages(prepared, settings))

    def batch_size(self, settings: Settings) -> int:
        if "device" in settings and uses_gpu_kernel(Recipe.from_settings(settings).model.learner):
            return _UNITS_IN_A_BATCH
        return 1

    def compute_many(
        self, shared: BookT, draws: Sequence[Draw], settings: Settings
    ) -> Sequence[Result | Exception]:
        if self.batch_size(settings) == 1:
            return super().compute_many(shared, draws, settings)
        # The GPU has the book, so a draw only needs to say which rows and columns it takes.
        book = cast(BookT, _as_selection(shared))

        def unit(draw: Draw, handover: Settings | None) -> Stages[Result]:
            partition = self.prepare(book, draw)
            return (yield from self.stages(partition, {**settings, "handover": handover}))

        return run_abreast(map(unit, draws, settings.get("handovers") or [None] * len(draws)))

    def gpu_problem(self, settings: Settings) -> str | None:
        learner = Recipe.from_settings(settings).model.learner
        if not isinstance(learner, OnDevice):
            return None
        if learner.has_gpu_kernel:
            from creditsim_tasks.gpu.fitting import gpu_problem

            return gpu_problem()
        return None if emulated_gpus() else learner.gpu_problem()


def _as_selection(loans: Loans | None) -> Loans | None:
    return None if loans is None else replace(loans, values=Selection.of(loans.values))
