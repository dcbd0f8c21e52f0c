"""What a block is. Each method has a default, so a block states only what it adds.

A run uses the methods in this order:

1. `is_used` and `check`, when the spec is read, and `side_columns`, when the book is.
2. `tables` and `units`, when the run is planned, and then `compute` for each of those units.
3. Those from `declared_metrics` to `views`, to turn the stored units into metrics and views.
4. Those from `headline_metrics` on, to print the results and write the report.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import pyarrow as pa

from creditsim.report import Chapter
from creditsim.task import Cell, Extra, Measure, Model, Settings, View
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.fitting.influence import Influences, TestedLoans
from creditsim_tasks.fitting.jobs import model_job
from creditsim_tasks.fitting.metrics import LoanMetric
from creditsim_tasks.fitting.model import PdModel
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Recipe
from creditsim_tasks.fitting.roles import Role
from creditsim_tasks.pd_models.report.answer import AnswerColumn
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.details import Details
from creditsim_tasks.pd_models.stored.places import CellKey, MeasuredPlaces


class Planning(NamedTuple):
    """This is what a block may use once the book is read and the cells are planned."""

    spec: PdSpec
    loans: Loans
    models: Mapping[str, PdModel]
    cells: Mapping[CellKey, Cell]

    def job_on_all_loans(self, role: Role, model: PdModel) -> Model:
        plain = model_job(model, "none", self.spec, self.loans, self.loans.values.shape)
        return replace(plain, settings=role.marking(plain.settings))


class Block:
    """A block is one optional analysis, with its spec, units, metrics, views and chapters.

    It holds no state. Except for `is_used` and `compute`, its methods are called only for a spec
    that uses it. It asks `spec.inference` for every interval.
    """

    key: ClassVar[str | None] = None
    """This is the key in the spec that holds the block's settings, if it has any."""
    field: ClassVar[tuple[Any, Any]]
    """This is the type and the default of that key."""
    role: ClassVar[Role | None] = None
    """A block may have units of its own, which store details in place of PDs. Its `Role` adds a
    mark to their settings, by which a worker knows to call this block's `compute`."""
    effects: ClassVar[str | None] = None
    """This names the block's measure that holds its metrics' shifts, if it has one."""
    needs_fits: ClassVar[bool] = False
    """A back-test leaves such a block out."""

    def is_used(self, spec: PdSpec) -> bool:
        return self.key is None or bool(self.setting(spec))

    def setting(self, spec: PdSpec) -> Any:
        """Give the value of the block's key. For a `Section`, `spec.section` gives it typed."""
        return getattr(spec, self.key or "")

    def check(self, spec: PdSpec) -> None:
        """Raise a `SettingError` where its settings do not fit the rest of the spec."""

    def side_columns(self, spec: PdSpec) -> Mapping[str, SideColumn]:
        """Name the columns that the block needs from the book, beyond the features."""
        return {}

    def tables(self, planning: Planning) -> Mapping[str, pa.Table]:
        """Give the tables to store with the run."""
        return {}

    def units(self, planning: Planning) -> Iterable[tuple[CellKey, Extra]]:
        """Give the block's own units, each marked with `role`, and the cell of each."""
        return ()

    def compute(self, partition: Partition, recipe: Recipe, settings: Settings) -> Details:
        """Compute one of the block's own units, on a worker. `stored_details` reads it back."""
        raise NotImplementedError

    def declared_metrics(self, spec: PdSpec) -> Mapping[str, LoanMetric]:
        return {}

    def measures(self, run: PdRun, places: MeasuredPlaces) -> Mapping[str, Measure]:
        """Say what it needs of each unit's PDs. Each function takes a `ScoredUnit`, on a worker."""
        return {}

    def of_the_fit(self, run: PdRun, places: MeasuredPlaces) -> Measure | None:
        """Give a measure with a column for each of its metrics that follow the PDs, such as K.

        Such a metric depends on the years that were trained on. To get its pulls, a walk takes the
        measure again with the level and the spread of the PDs moved a little.
        """
        return None

    def paired_model(self, spec: PdSpec) -> str | None:
        """Name the model whose unit its paired measures also take. Only one block may have one."""
        return None

    def metric_tables(self, run: PdRun) -> Iterable[pa.Table]:
        """Give its rows of the view `metrics`."""
        return ()

    def influences(
        self, run: PdRun, cell: CellKey, tested: Mapping[str, TestedLoans]
    ) -> Influences:
        """Give the loans' influences on the block's metrics.

        A metric that has none gets the wider interval, which comes from the overlap.
        """
        yield from ()

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return {}

    def headline_metrics(self, spec: PdSpec) -> Sequence[str]:
        """Name the block's metrics that `summary` shows by default."""
        return ()

    def closing_tables(self, spec: PdSpec) -> Mapping[str, str]:
        """Give the SQL, by title, of the tables that a run prints when it ends."""
        return {}

    def cautions(self, run: PdRun) -> Iterable[str]:
        return ()

    def answer_column(self, context: Context) -> AnswerColumn | None:
        """Give the block's column for the table on the first page, if it has one."""
        return None

    def chapters(self, context: Context) -> Iterable[Chapter]:
        """Give the chapters. Import Matplotlib no earlier, as every worker imports every block."""
        return ()
