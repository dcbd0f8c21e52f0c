"""What a task gives the engine. A task is found by its name in the `creditsim.tasks` entry points.

A task describes its studies as cells (`design`), builds one draw of the data (`prepare`), runs
one model on it (`compute`) and derives tables from what was stored (`views`).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar

import pyarrow as pa

from creditsim.errors import SettingError, unknown
from creditsim.hashing import named_seed
from creditsim.spec.schema import Spec

if TYPE_CHECKING:
    from creditsim.api import Run
    from creditsim.task.chapters import Chapter

__all__ = [
    "PLAIN_FIT",
    "Cell",
    "Design",
    "Draw",
    "Model",
    "Resampling",
    "Result",
    "Settings",
    "Task",
    "Uncertainty",
    "View",
]

PLAIN_FIT = -1
"""The `replicate` that views show for a unit on `Cell.plain_draw`."""

Settings = Mapping[str, Any]
"""Plain JSON values. They are hashed into unit keys, so they hold no labels and no paths."""

Device = Literal["cpu", "cuda"]

SpecT = TypeVar("SpecT", bound=Spec)
SharedT = TypeVar("SharedT")
PreparedT = TypeVar("PreparedT")


@dataclass(frozen=True)
class Model:
    """One method to run on each draw of a cell."""

    settings: Settings
    cost: float = 1.0
    """A guess at the seconds that one unit takes. Only its size relative to others matters."""
    needs: Model | None = None
    """Runs first, once, on the cell's first draw, as a unit of its own. Its `Result.handover`
    reaches every unit of this model as `settings["handover"]`."""
    device: Device | Literal["auto"] = "cpu"
    """A unit that runs on a GPU has another key, and gets `settings["device"] == "cuda"`."""


@dataclass(frozen=True)
class Resampling:
    """How far a cell's replicates overlap.

    The variance of their mean is taken as their sample variance × (1/replicates + `overlap`),
    unless `Task.uncertainty` knows better.
    """

    name: str
    overlap: float
    fit_overlap: float | None = None
    """Takes its place for the metrics that `Task.describes_the_fit`."""


INDEPENDENT = Resampling("independent", 0.0)


@dataclass(frozen=True)
class Uncertainty:
    """What the corrected interval of one metric in one cell allows for.

    With J replicates of sample variance s², the variance is s² × (1/J + overlap) + shift² + floor.
    """

    overlap: float
    """NaN where no interval would hold."""
    shifts: Mapping[str, float] = field(default_factory=dict)
    """By model: how far the metric moves with one standard error of something that all replicates
    share, and that their spread therefore cannot show. In a difference, shifts are subtracted."""
    floor: float = 0.0
    """Keeps a share that was never seen to differ from 0 or 1 from looking certain."""


@dataclass(frozen=True)
class Cell:
    """One combination of factor levels in a study. It plans `replicates` × `models` units."""

    study: str
    levels: Mapping[str, int | float | str]
    """What the views show. Every cell of a design has the same factors."""
    replicates: int
    draw: Settings
    """All that decides a draw, besides the seed, the replicate number and the data."""
    models: Mapping[str, Model]
    resampling: Resampling = INDEPENDENT
    plain_draw: Settings | None = None
    """For replicates that are bootstrap samples: the draw of the data as they are. Each model is
    also run once on it. That gives the estimates, and the replicates give only their intervals."""


@dataclass(frozen=True)
class Design(Generic[SharedT]):
    """A spec turned into work."""

    cells: Sequence[Cell]
    shared: SharedT
    """Sent once to each node. Workers see its NumPy arrays read-only, without a copy."""
    data_hash: str | None = None
    """Identifies the content of `shared`, as far as it decides results."""
    tables: Mapping[str, pa.Table] = field(default_factory=dict)
    """Stored with the run, each as a view."""
    notes: Sequence[str] = ()
    """Sentences about the data that every reader of the results is shown."""
    worker_bytes: int = 300 * 2**20
    """A guess at the memory that one worker needs. It limits how many a node gets."""


@dataclass(frozen=True)
class Draw:
    """One replicate of a cell's data. It knows no model, so all models see the same rows."""

    spec_seed: int
    replicate: int
    settings: Settings

    def seed(self, *names: object) -> int:
        """The seed of the stream with these names, in this replicate.

        Cells that use the same names share random numbers. Put a factor's level among the names
        to make its cells independent.
        """
        return named_seed(self.spec_seed, self.replicate, *names)


@dataclass(frozen=True)
class Result:
    """What one unit stores. A metric that cannot be computed is left out."""

    metrics: Mapping[str, float]
    outputs: Mapping[str, Any] = field(default_factory=dict)
    """Values for the columns of `Task.outputs`."""
    handover: Settings | None = None


View = str | Callable[["Run"], pa.Table]
"""SQL over other views, or a function whose table is kept in the run folder."""


class Task(ABC, Generic[SpecT, SharedT, PreparedT]):
    """A kind of experiment. Instances hold no state: they are made anew in each process."""

    spec_type: type[SpecT]
    version: ClassVar[int]
    """Part of every unit key. Raise it whenever the same settings would give another result."""
    main_metric: ClassVar[str]
    headline_sql: ClassVar[str | None] = None
    """SQL for what a run prints when it ends, where that is not a summary of metrics."""
    outputs: ClassVar[pa.Schema] = pa.schema([])
    """Columns stored with each unit, beside its metrics."""
    libraries: ClassVar[tuple[str, ...]] = ()
    """Distributions whose versions bear on the results, for the manifest."""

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

    def views(self, spec: SpecT) -> Mapping[str, View]:
        """The task's own views, by name."""
        return {}

    def derived_metrics(self, run: Run) -> pa.Table | None:
        """Metrics worked out from stored outputs: `study, model, replicate`, the factors,
        `metric, value`. They join the `metrics` view, and changing them recomputes no unit."""
        return None

    def headline_metrics(self, spec: SpecT) -> Sequence[str]:
        """What a run prints when it ends."""
        return [self.main_metric]

    def shown_beside(self, metric: str) -> Mapping[str, str]:
        """Other headline metrics that become columns of this one's text table, by their title."""
        return {}

    def closing_tables(self, spec: SpecT) -> Mapping[str, str]:
        """SQL by title, for further tables that a run prints when it ends, as text only."""
        return {}

    def cautions(self, run: Run) -> Sequence[str]:
        """What a reader of the summary must know, beyond missing units and their warnings."""
        return ()

    def report(self, run: Run) -> Sequence[Chapter]:
        """The task's part of the report. It must cope with a run of which nothing has finished."""
        from creditsim.results.ranking import plain_ranking

        return [plain_ranking(run)]

    def describes_the_fit(self, metric: str) -> bool:
        """Whether the training rows, more than the test rows, decide this metric. Replicates share
        most of their training rows, so its spread understates its error by far more."""
        return False

    def uncertainty(self, run: Run, cell: Mapping[str, Any], metric: str) -> Uncertainty | None:
        """For a row of the view `cells`; `None` where its `Resampling` says all.

        It is asked when a run is read, so a better answer reaches stored runs too.
        """
        return None

    def lower_is_better(self, metric: str) -> bool:
        return False


AnyTask = Task[Any, Any, Any]


def find_task(name: object) -> AnyTask:
    installed = entry_points(group="creditsim.tasks")
    if not isinstance(name, str) or name not in installed.names:
        raise SettingError(("task",), unknown("task", name, sorted(installed.names)))
    task: AnyTask = installed[name].load()()
    return task
