"""What a task measures of each unit's outputs, so that its views need only add up small tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim.errors import InputError


@dataclass(frozen=True)
class Measure:
    """A measure is a pure function from one unit to a few numbers.

    The numbers are kept under a hash of the function and of all that it holds, so the function
    must pickle and must not change itself. It may hold settings, but not the run.

    Examples
    --------
    >>> from creditsim.task import Measure
    >>> extremes = Measure(lambda pd: {"low": pd.min(), "high": pd.max()}, ["low", "high"])
    """

    function: Callable[..., Any]
    """This takes what `UnitMeasures.read` gives, and returns `None` if it has nothing to say."""
    columns: Sequence[str] | None = None
    """With these, the function gives a small table, as a number or an array for each name. A name
    that it leaves out is null. Without them, it gives an array of any shape."""
    where: NDArray[np.bool_] | None = None
    """These rows of `UnitMeasures.places` are measured. By default, all are."""
    is_paired: bool = False
    """The function also takes the place's baseline, or `None` where that has no result."""


@dataclass(frozen=True)
class UnitMeasures:
    """This is all that a task measures of its units. A worker takes a unit's measures together.

    Examples
    --------
    >>> import numpy as np
    >>> from creditsim.task import Measure, UnitMeasures
    >>> def read(outputs, facts):
    ...     return np.asarray(outputs["pd"][0].values)
    >>> def unit_measures(run):
    ...     return UnitMeasures(run.table("plan"), ["pd"], read, {"median": Measure(np.median)})
    """

    places: pa.Table
    """These are rows of the view `plan`, in the order wanted, with any further columns."""
    outputs: Sequence[str]
    """These columns of `Task.outputs` are read."""
    read: Callable[[pa.RecordBatch, Mapping[str, Any]], Any]
    """This takes one unit's row of outputs and its facts, and gives what all the measures take.
    With `None`, the unit is not measured."""
    measures: Mapping[str, Measure]
    facts: Sequence[str] = ()
    """These columns of `places` bear on the measures. They hold numbers, texts or booleans."""
    baselines: NDArray[np.intp] | None = None
    """Each place is paired with the place in this row, which has the same draw, or -1 for none."""


class Measured(NamedTuple):
    """These are one measure's numbers, for the places that have any.

    Examples
    --------
    >>> import pyarrow as pa
    >>> from creditsim.task import Measured
    >>> found = Measured(pa.table({"model": ["a"]}), pa.array([[0.1, 0.4]]), ["low", "high"])
    >>> found.table().to_pylist()
    [{'model': 'a', 'low': 0.1, 'high': 0.4}]
    """

    places: pa.Table
    values: pa.Array
    """Each place has one flat list, which holds a table row by row."""
    columns: Sequence[str]

    def stacked(self, *shape: int) -> NDArray[np.float64]:
        """Give the places' arrays, which must all have this shape, along a new first axis."""
        return np.asarray(self.values.flatten()).reshape(len(self.places), *shape)

    def table(self) -> pa.Table:
        """Give the places' tables end to end, with the columns of `places`, and NaN as null."""
        if not self.columns:
            if len(self.values):
                raise InputError("a measure without columns gives arrays; use stacked, not table")
            return self.places.slice(0, 0)
        rows = np.asarray(self.values.value_lengths()) // len(self.columns)
        table = self.places.take(np.repeat(np.arange(len(rows)), rows))
        values = np.asarray(self.values.flatten()).reshape(-1, len(self.columns))
        for name, column in dict(zip(self.columns, values.T, strict=True)).items():
            table = table.append_column(name, pa.array(column, from_pandas=True))
        return table
