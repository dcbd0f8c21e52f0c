"""How a task describes its work: studies as cells, and the models and draws of each."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

import pyarrow as pa

from creditsim.hashing import named_seed
from creditsim.spec.schema import Spec

Settings = Mapping[str, Any]
"""Settings are plain JSON values. They are hashed into unit keys, so they hold no labels or
paths."""


Device = Literal["cpu", "cuda"]


SharedT = TypeVar("SharedT")

PLAIN_FIT = -1
"""Views show this as the `replicate` for a unit on `Cell.plain_draw`."""


@dataclass(frozen=True)
class Model:
    """A model is one method to run on each draw of a cell.

    Examples
    --------
    >>> from creditsim.task import Model
    >>> deep = Model({"depth": 9}, cost=3.0)
    """

    settings: Settings
    cost: float = 1.0
    """This guesses the seconds that one unit takes. Mostly its size relative to others matters."""
    needs: Model | None = None
    """The needed model runs first, once, on the cell's first draw, as a unit of its own. Its
    `Result.handover` reaches every unit of this model as `settings["handover"]`."""
    device: Device | Literal["auto"] = "cpu"
    """A unit that runs on a GPU has another key, and gets `settings["device"] == "cuda"`."""
    code: Mapping[str, str] = field(default_factory=dict)
    """This is what `code_used_by` gives for a user's code that the settings only name. It is in no
    key, and a run whose units were stored with other code is refused."""
    pieces: int = 1
    """A model that others need may be spread over the workers in this many pieces. Each gets its
    number as `settings["piece"]` and gives a handover. The unit itself then gets the list of those
    as `settings["pieces"]`. Without that list it must do all the work, with the same result."""


@dataclass(frozen=True)
class Extra:
    """These further units of a cell store outputs for the task's views, and give no metric.

    Views show them with no `replicate`.

    Examples
    --------
    >>> from creditsim.task import Extra, Model
    >>> refit = Extra("tree", Model({"depth": 9, "explain": True}), replicates=20)
    """

    label: str
    """This is the label of the cell's model that the units belong to."""
    model: Model
    replicates: int = 1
    draw: Settings | None = None
    """This replaces the cell's `draw`, if it is given."""


PERIOD = "period"
"""This column holds `Period.label`, in the views of a run with periods."""


@dataclass(frozen=True)
class Period:
    """A period is one of several steps that each replicate takes, with a unit for each model.

    A replicate's value of a metric is its mean over the periods.

    Examples
    --------
    >>> from creditsim.task import Period
    >>> first = Period(2009, draw={"tested": 2009})
    """

    label: int | str
    draw: Settings
    """These settings are laid over the cell's `draw` and `plain_draw`."""
    models: Mapping[str, Model] = field(default_factory=dict)
    """These replace the cell's models of the same labels in this period."""


@dataclass(frozen=True)
class Resampling:
    """This states how far a cell's replicates overlap.

    The variance of their mean is taken as their sample variance × (1/replicates + `overlap`),
    unless `Task.metric_uncertainty` knows better.

    Examples
    --------
    >>> from creditsim.task import Resampling
    >>> partitions = Resampling("partitions", overlap=0.2 / 0.8)
    """

    name: str
    overlap: float
    fit_overlap: float | None = None
    """This replaces `overlap` for the metrics whose interval is `Interval.FIT`."""


INDEPENDENT = Resampling("independent", 0.0)


@dataclass(frozen=True)
class Cell:
    """A cell is one combination of levels in a study. It plans `replicates` × `models` units.

    Examples
    --------
    >>> from creditsim.task import Cell, Model
    >>> cell = Cell("sizes", {"rows": 500}, 20, draw={"rows": 500}, models={"a": Model({})})
    """

    study: str
    levels: Mapping[str, int | float | str]
    """The views show these levels. Every cell of a design has the same factors."""
    replicates: int
    draw: Settings
    """This holds all that decides a draw, besides the seed, the replicate number and the data."""
    models: Mapping[str, Model]
    resampling: Resampling = INDEPENDENT
    plain_draw: Settings | None = None
    """Where the replicates are bootstrap samples, this is the draw of the data as they are. Each
    model is also run once on it. That gives the estimates, and the replicates give only their
    intervals."""
    extras: Sequence[Extra] = ()
    periods: Sequence[Period] = ()


@dataclass(frozen=True)
class Design(Generic[SharedT]):
    """A design is a spec turned into work: the cells, and the data that they share.

    Examples
    --------
    >>> from creditsim.task import Cell, Design, Model
    >>> cell = Cell("main", {}, 20, draw={}, models={"a": Model({})})
    >>> design = Design([cell], shared=None, notes=["Synthetic loans."])
    """

    cells: Sequence[Cell]
    shared: SharedT
    """This is sent once to each node. Workers see its NumPy arrays read-only, without a copy."""
    data_hash: str | None = None
    """This identifies the content of `shared`, as far as it decides results."""
    tables: Mapping[str, pa.Table] = field(default_factory=dict)
    """Each of these is stored with the run, and becomes a view."""
    notes: Sequence[str] = ()
    """Every reader of the results is shown these sentences about the data. See also `Note`."""
    worker_bytes: int = 300 * 2**20
    """This guesses the memory that one worker needs. It limits how many a node gets."""
    shared_bytes: int = 0
    """This is the size of `shared`. A run is refused where that and one worker would not fit."""
    draws_identify_data: bool = False
    """Set this if each draw's settings identify all the data that it uses. Then `data_hash` is in
    no key, and a change in the data refits only the draws that it touches."""
    may_run_in_driver: bool = False
    """Set this if the models' costs are near to seconds, and no unit can crash its process. A job
    that is shorter than Ray's start is then done without Ray, unless the user asks for workers, or
    sets a timeout, or a model has `code`."""
    reusable: Callable[[Spec, Mapping[str, pa.Table]], pa.Table] | None = None
    """A task whose keys have changed sets this. Given the spec and the tables of a stored plan, it
    gives the rows of that table `plan` whose units equal this design's with the same labels."""


@dataclass(frozen=True)
class Draw:
    """A draw is one replicate of a cell's data. It knows no model, so all see the same rows.

    Examples
    --------
    >>> from creditsim.task import Draw
    >>> Draw(1, 0, {}).seed("split") == Draw(1, 0, {"rows": 500}).seed("split")
    True
    """

    spec_seed: int
    replicate: int
    settings: Settings

    def seed(self, *names: object) -> int:
        """Give the seed of the stream with these names, in this replicate.

        Cells that use the same names share random numbers. Put a factor's level among the names
        to make its cells independent.
        """
        return named_seed(self.spec_seed, self.replicate, *names)


@dataclass(frozen=True)
class Result:
    """A result is what one unit stores. A metric that cannot be computed is left out.

    Examples
    --------
    >>> from creditsim.task import Result
    >>> Result({"auc": 0.79}).metrics
    {'auc': 0.79}
    """

    metrics: Mapping[str, float]
    outputs: Mapping[str, Any] = field(default_factory=dict)
    """These are the values for the columns of `Task.outputs`."""
    handover: Settings | None = None
    warnings: Sequence[str] = ()
    """These go to this unit alone. A Python warning in `Task.compute_many` goes to all units."""
