"""What a task gives the engine. A task is found by its name in the `creditsim.tasks` entry points.

A task describes its studies as cells (`design`), builds one draw of the data (`prepare`), runs
one model on it (`compute`) and derives tables from what was stored (`views`).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import pyarrow as pa

from creditsim.spec.schema import Spec
from creditsim.task.chapters import Block, Chapter
from creditsim.task.design import Design, Draw, Result, Settings
from creditsim.task.measures import UnitMeasures
from creditsim.task.metrics import Better, Interval, Metric, Uncertainty
from creditsim.task.reading import RunReader
from creditsim.task.sample import Sample

SpecT = TypeVar("SpecT", bound=Spec)
SharedT = TypeVar("SharedT")
PreparedT = TypeVar("PreparedT")


View = str | Callable[[RunReader[Any]], pa.Table]
"""A view is SQL over other views, or a function whose table is kept in the run folder."""


class Task(ABC, Generic[SpecT, SharedT, PreparedT]):
    """A task is a kind of experiment. Instances hold no state: they are made anew in each process.

    A subclass gives `design`, `prepare` and `compute`, and is given as a spec's `task` or named in
    the entry points `creditsim.tasks`. The manual has a whole one.

    Examples
    --------
    >>> import numpy as np
    >>> from creditsim.spec import Spec
    >>> from creditsim.task import Cell, Design, Draw, Model, Result, Task
    >>> class Dice(Task):
    ...     spec_type, version, main_metric = Spec, 1, "total"
    ...     def design(self, spec):
    ...         return Design([Cell("main", {}, 100, {}, {"two": Model({"dice": 2})})], None)
    ...     def prepare(self, shared, draw):
    ...         return np.random.default_rng(draw.seed("dice")).integers(1, 7, size=10)
    ...     def compute(self, prepared, settings):
    ...         return Result({"total": prepared[: settings["dice"]].sum()})
    >>> result = Dice().compute(Dice().prepare(None, Draw(0, 0, {})), {"dice": 2})
    >>> bool(2 <= result.metrics["total"] <= 12)
    True
    """

    spec_type: type[SpecT]
    version: ClassVar[int]
    """This is in every key. Raise it whenever the same settings would give another result."""
    main_metric: ClassVar[str]
    headline_sql: ClassVar[str | None] = None
    """This SQL gives what a run prints when it ends, in place of a summary of metrics."""
    column_forms: ClassVar[Mapping[str, str]] = {}
    """These formats, such as `.1%`, apply by column to `headline_sql` and `closing_tables`."""
    outputs: ClassVar[pa.Schema] = pa.schema([])
    """These columns are stored with each unit, beside its metrics."""
    libraries: ClassVar[tuple[str, ...]] = ()
    """The manifest records the versions of these distributions, which bear on the results."""

    @abstractmethod
    def design(self, spec: SpecT) -> Design[SharedT]:
        """Read and check the data, on the driver. Bad input raises `InputError` here."""

    @abstractmethod
    def prepare(self, shared: SharedT, draw: Draw) -> PreparedT:
        """Build one draw, on a worker, for all the models that follow."""

    @abstractmethod
    def compute(self, prepared: PreparedT, settings: Settings) -> Result:
        """Run one model on one draw, with one thread.

        The result must not depend on which models used `prepared` before. An exception marks
        this unit as failed, and Python warnings are stored with it.
        """

    def batch_size(self, settings: Settings) -> int:
        """Give the most draws of this model that `compute_many` should get in one call.

        It is asked only of a task that has its own `compute_many`. With 1, the units go through
        `prepare` and `compute`. With more, and on a GPU, their worker has a whole GPU to itself.
        """
        return 1

    def compute_many(
        self, shared: SharedT, draws: Sequence[Draw], settings: Settings
    ) -> Sequence[Result | Exception]:
        """Run one model on many draws, and give for each what `compute` would give or raise.

        No result may depend on the other draws. If the model needs another, then
        `settings["handovers"]` has a handover for each draw. If the call raises, the engine tries
        each half of the draws by itself.
        """
        common = {name: value for name, value in settings.items() if name != "handovers"}
        results: list[Result | Exception] = []
        for index, draw in enumerate(draws):
            handover = {"handover": settings["handovers"][index]} if "handovers" in settings else {}
            results.append(self.compute(self.prepare(shared, draw), common | handover))
        return results

    def gpu_problem(self, settings: Settings) -> str | None:
        """Say why this model cannot run on the GPU that this process sees, if it cannot.

        It is asked before work starts, and again by each worker before its first unit. A GPU that
        has a problem is not used.
        """
        return None

    def views(self, spec: SpecT) -> Mapping[str, View]:
        """Give the task's own views by name."""
        return {}

    def unit_measures(self, run: RunReader[SpecT]) -> UnitMeasures | None:
        """Say what the views need of each unit's outputs. They get it from `run.views.measured`.

        It is also asked before any unit has run, so it may read only the design's tables.
        """
        return None

    def derived_metrics(self, run: RunReader[SpecT]) -> pa.Table | None:
        """Give metrics that are worked out from stored outputs, with the columns `study, model,
        replicate`, the factors, `metric, value`. They join the `metrics` view, in place of a stored
        value of the same name, and changing them recomputes no unit."""
        return None

    def own_samples(self, run: RunReader[SpecT]) -> Sequence[Sample] | None:
        """Give every sample that `summary`, `compare` and `until` read, in place of the metrics.

        It is for a task whose results are not all means of replicates, as an RMSE is not. Their
        cells may all have a further key, beside the study and the factors.
        """
        return None

    def headline_metrics(self, spec: SpecT) -> Sequence[str]:
        """Name the metrics that `summary` shows by default.

        A run shows them too when it ends, unless there is an `answer`.
        """
        return [self.main_metric]

    def answer(self, run: RunReader[SpecT]) -> Sequence[Block]:
        """Give the report's first page. A run that ends prints its sentences and tables too."""
        return ()

    def main_sample(self, samples: Sequence[Sample]) -> Sample:
        """Pick from one metric's samples the one that stands for the run among other runs."""
        return samples[0]

    def closing_tables(self, spec: SpecT) -> Mapping[str, str]:
        """Give the SQL, by title, of further tables that a run prints for people when it ends."""
        return {}

    def cautions(self, run: RunReader[SpecT]) -> Sequence[str]:
        """List what a reader of the summary must know, beyond missing units and their warnings.

        Those that are a `Note.warning` are shown first, with the warnings among the design's notes.
        """
        return ()

    def report(self, run: RunReader[SpecT]) -> Sequence[Chapter]:
        """Give the task's chapters of the report, even for a run in which nothing has finished."""
        return [run.plain_ranking()]

    def declared_metrics(self, spec: SpecT) -> Mapping[str, Metric]:
        """Give each metric's direction and kind of interval, by its name."""
        return {}

    def gives_only_declared_metrics(self, spec: SpecT) -> bool:
        """Say whether every metric is declared, so that a misspelt `until` is refused at once."""
        return False

    def metric_uncertainty(
        self, run: RunReader[SpecT], cell: Mapping[str, Any], metric: str
    ) -> Uncertainty | None:
        """Give a metric's uncertainty in a row of the view `cells`, or `None` to use `Resampling`.

        It is asked when a run is read, so a better answer reaches stored runs too.
        """
        return None

    def describes_the_fit(self, metric: str) -> bool:
        """Say whether a metric that is not declared has the interval `Interval.FIT`."""
        return False

    def lower_is_better(self, metric: str) -> bool:
        """Say whether a metric that is not declared has the direction `Better.LOWER`."""
        return False


AnyTask = Task[Any, Any, Any]


def metric_of(task: AnyTask, name: str) -> Metric:
    """Give the direction and the kind of interval of a metric that the task does not declare."""
    return Metric(
        Better.LOWER if task.lower_is_better(name) else Better.HIGHER,
        Interval.FIT if task.describes_the_fit(name) else Interval.TEST_ROWS,
    )


def batch_size_of(task: AnyTask, settings: Settings) -> int:
    """Give the task's batch size, or 1 if it has no `compute_many` of its own.

    Such a task may use the name `batch_size` as it likes.
    """
    return 1 if type(task).compute_many is Task.compute_many else task.batch_size(settings)


def first_gpu_problem(task: AnyTask, models: Sequence[Settings]) -> str | None:
    return next(filter(None, map(task.gpu_problem, models)), None)
