"""What a task may read of a run. `creditsim.Run` offers all of it."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import pyarrow as pa

from creditsim.spec.schema import Spec
from creditsim.task.chapters import Chapter
from creditsim.task.measures import Measured
from creditsim.task.notes import Note
from creditsim.task.sample import Sample

SpecT_co = TypeVar("SpecT_co", bound=Spec, covariant=True)
T = TypeVar("T")


class ViewReader(Protocol):
    def outputs(self, units: Container[str], columns: Sequence[str]) -> Iterator[pa.Table]:
        """Give `unit` and these output columns for the units that are done, file by file."""

    def once(self, derive: Callable[[Any], T]) -> T:
        """Give `derive(run)`, which is computed only once however many views need it."""

    def measured(self, name: str) -> Measured:
        """Give one of `Task.unit_measures`, for the units that are done."""

    def each(
        self, name: str, measure: Callable[[Any], Any], inputs: Iterable[tuple[T, Any]]
    ) -> Iterator[tuple[T, Any]]:
        """Give each input's tag with `measure(input)`, which has passed through JSON.

        It is for what takes a millisecond or more a unit. A run shares the calls among its workers,
        and keeps their values under `name`. So `measure` must be pure, and pickle with its inputs.
        Every input passes through the driver, so for a unit's outputs `measured` is quicker.
        """

    def stored(self, name: str) -> pa.Table | None:
        """Give a table of `Design.tables` as it was stored, or `None` if the design had none."""


class RunReader(Protocol[SpecT_co]):
    """This is what a task may read of a run, in its views and its report.

    It is a snapshot: a run that is still going does not change under its reader.

    Examples
    --------
    >>> from creditsim.task import RunReader
    >>> def slowest(run: RunReader):
    ...     return run.sql("from units order by seconds desc limit 10")
    """

    @property
    def spec(self) -> SpecT_co: ...

    @property
    def factors(self) -> Sequence[str]:
        """List the names in `Cell.levels`."""

    @property
    def notes(self) -> Sequence[Note]:
        """Give the design's notes on the data."""

    @property
    def views(self) -> ViewReader: ...

    def table(self, view: str) -> pa.Table:
        """Give a whole view."""

    def sql(self, query: str) -> pa.Table:
        """Run DuckDB's SQL on the views."""

    def samples(
        self, metrics: Sequence[str] | None = None, study: str | None = None
    ) -> list[Sample]:
        """Give a sample of each metric for every cell of one study, or of the whole run.

        By default it gives all the metrics, the main one first. A cell that has no value of a
        metric is left out, unless that metric is the main one.
        """

    def plain_ranking(self) -> Chapter:
        """Rank the models of each cell by the main metric, with the tests between them."""
