"""The `data` section of a recovery task, and the workouts that it names.

`WorkoutSource.load` reads one file of defaulted loans and one of their cash flows, and joins them
by the loan's identifier. It refuses a row that cannot be right, and notes what only looks odd.
"""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pydantic import Field, model_validator

import creditsim
from creditsim import InputError, SettingError
from creditsim.spec import Count, Date, Section, Whole
from creditsim.task import Note
from creditsim_tasks.arrays import Dates, Floats
from creditsim_tasks.data.reading import ReadOptions, Table, TableInput
from creditsim_tasks.data.workouts import placeholders
from creditsim_tasks.data.workouts.book import ALL, ENDINGS, Flows, Workouts
from creditsim_tasks.data.workouts.months import month_of
from creditsim_tasks.data.workouts.synthetic import BYTES_PER_LOAN, LOANS, synthetic_workouts

SYNTHETIC_KEYS = ("data.synthetic", "data.rows", "data.seed")

_FLOWS_AT_ONCE = 1_000_000
_MAX_MONTHS = 1_200
_CURE_SHORTFALL = 0.1


class Columns(Section):
    """What the files call each column. The files may lack the last two."""

    loan_id: str = "loan_id"
    default_date: str = "default_date"
    ead: str = "ead"
    close_date: str = "close_date"
    flow_loan_id: str | None = None
    date: str = "date"
    amount: str = "amount"
    segment: str | None = None
    ending: str | None = None


class WorkoutSource(ReadOptions):
    loans: TableInput | None = None
    cashflows: TableInput | None = None
    columns: Columns = Columns()
    as_of: Date | None = None
    read: dict[Literal["loans", "cashflows", "unemployment", "inputs"], ReadOptions] = Field(
        default_factory=dict
    )
    """These options are for one file each, and override those for all."""

    synthetic: Literal["workouts"] | None = None
    rows: Count | None = None
    seed: Whole | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        files = sum(source is not None for source in (self.loans, self.cashflows))
        from_files = files == 2 and (self.synthetic, self.rows, self.seed) == (None,) * 3
        if not (from_files or (self.synthetic and not files and not self.as_of)):
            raise ValueError("give either loans and cashflows, or synthetic: workouts")
        return self

    def load(self, discount_rate: float | str = 0.0, *, with_endings: bool = False) -> Workouts:
        if self.loans is not None and self.cashflows is not None:
            return self._read(discount_rate, with_endings)
        if isinstance(discount_rate, str):
            raise SettingError(
                ("discount_rate",), "synthetic workouts have no columns; give a number"
            )
        creditsim.check_memory(BYTES_PER_LOAN * (self.rows or 0), f"data.rows of {self.rows}")
        workouts = synthetic_workouts(self.rows or LOANS, self.seed or 0)
        note = f"Synthetic workouts, not real loans: {workouts.describe()}."
        return replace(workouts, discount_rate=np.full(len(workouts), discount_rate), notes=[note])

    def _read(self, rate: float | str, with_endings: bool) -> Workouts:
        loans = self.open("loans", self.loans, [self.columns.loan_id, self.columns.ead])
        if not len(loans):
            raise InputError(f"{loans.origin} has no loans")
        key = self._column(loans, "loan_id")
        ids = loans.text(key)
        loans.refuse(np.asarray(ids.is_null()), "every loan needs one", key)
        is_repeat = np.asarray(pc.index_in(ids, ids)) != np.arange(len(ids))
        loans.refuse(is_repeat, "this loan is repeated", key)
        ead = loans.numbers(self._column(loans, "ead"))
        loans.refuse(~(np.isfinite(ead) & (ead > 0)), "the EAD is not a positive number", key)
        default_column = self._column(loans, "default_date")
        opened = loans.dates(default_column)
        closed = loans.dates(self._column(loans, "close_date"))
        loans.refuse(np.isnat(opened), "the default date is empty", key)
        if (is_early := closed < opened).any():
            problem = (
                f"the loan closes before its default, on {closed[is_early][0]}. If it is still "
                "open, leave its close date empty"
            )
            loans.refuse(is_early, problem, key)
        cashflows = self.open("cashflows", self.cashflows, [self.columns.date, self.columns.amount])
        for name, key_path in self.named_columns().items():
            if not cashflows.has(name):
                loans.find(name, ("data", *key_path))
        flows, paid_on = self._flows(cashflows, ids, opened)
        events = placeholders.distinct_days(opened, paid_on)
        placeholders.refuse_late(loans, default_column, opened, events)
        placeholders.refuse_late(cashflows, self._column(cashflows, "date"), paid_on, events)
        closed, on_dates = placeholders.reopened(closed, events[-1])
        as_of = closed[~np.isnat(closed)].max(initial=events[-1])
        if self.as_of is not None:
            if np.datetime64(self.as_of) < as_of:
                raise SettingError(("data", "as_of"), f"the files hold a later date, {as_of}")
            as_of = np.datetime64(self.as_of)
        is_ancient = month_of(opened, as_of) > _MAX_MONTHS
        loans.refuse(is_ancient, f"it defaulted over a century before {as_of}", default_column)
        segments, segment = self._segments(loans)
        ending = self._endings(loans) if with_endings else np.full(len(loans), -1, dtype=np.int8)
        rates = _rates(loans, rate)
        workouts = Workouts(segments, as_of, segment, opened, closed, ead, rates, ending, flows)
        notes = [f"{loans.origin}: {workouts.describe()}.", *loans.notes, *cashflows.notes]
        notes += [*on_dates, *placeholders.doubts(workouts, events)]
        if late := np.count_nonzero(paid_on > closed[flows.loan]):
            notes.append(
                f"Cash flows dated after their loan's close, which count as recoveries: {late:,}."
            )
        if at_once := np.count_nonzero(closed == opened):
            notes.append(
                "Loans closed on the day of their default, and so never in default at a month: "
                f"{at_once:,}."
            )
        if cures := self._count_unpaid_cures(loans, workouts):
            notes.append(
                Note.warning(
                    f"{cures:,} cures have no last cash flow, so what they still owed counts "
                    "as lost. Give each a flow, on its close date, of the balance that returned to "
                    "performing."
                )
            )
        return replace(workouts, notes=notes, ids=ids)

    def _count_unpaid_cures(self, loans: Table, workouts: Workouts) -> int:
        if not loans.has(self.columns.ending or "ending"):
            return 0
        labels = pc.utf8_lower(loans.text(self._column(loans, "ending")))
        is_cure = np.asarray(pc.equal(labels, "cure").fill_null(False)) & ~workouts.is_open
        cures = workouts.take(is_cure)
        flows = cures.flows
        is_last = flows.month >= month_of(cures.default_date, cures.close_date)[flows.loan]
        paid_last = np.bincount(flows.loan, flows.amount * is_last, len(cures))
        owed = cures.ead - np.bincount(flows.loan, flows.amount, len(cures))
        # A last flow that is small beside what is left was only the last instalment.
        return int(np.count_nonzero((owed > _CURE_SHORTFALL * cures.ead) & (paid_last < owed)))

    def open(self, key: Any, source: Any, wanted: list[str]) -> Table:
        file_options = self.read.get(key, ReadOptions())
        names = file_options.model_dump(exclude_defaults=True)
        given = {name: getattr(file_options, name) for name in names}
        table = Table(source, self.model_copy(update=given), ("data", key), wanted)
        for name, key_path in file_options.named_columns().items():
            table.find(name, ("data", "read", key, *key_path))
        return table

    def _column(self, table: Table, role: str) -> str:
        return table.find(getattr(self.columns, role) or role, ("data", "columns", role))

    def _optional(self, table: Table, role: str) -> str | None:
        return self._column(table, role) if getattr(self.columns, role) or table.has(role) else None

    def _flows(self, table: Table, ids: pa.ChunkedArray, opened: Dates) -> tuple[Flows, Dates]:
        if not len(table):
            raise InputError(
                f"{table.origin} has no cash flows, which would make every loan a total loss"
            )
        key = self._column(table, "flow_loan_id" if self.columns.flow_loan_id else "loan_id")
        positions = table.positions_in(key, ids)
        table.refuse(np.asarray(positions.is_null()), "there is no such loan", key)
        loan = np.asarray(positions, dtype=np.int32)
        paid_on = table.dates(self._column(table, "date"))
        amount = table.numbers(self._column(table, "amount"))
        table.refuse(np.isnat(paid_on), "the date is empty", key)
        table.refuse(~np.isfinite(amount), "the amount is not a number", key)
        table.refuse(paid_on < opened[loan], "the flow is dated before the loan's default", key)
        month = np.empty(len(loan), dtype=np.int32)
        for start in range(0, len(loan), _FLOWS_AT_ONCE):
            part = slice(start, start + _FLOWS_AT_ONCE)
            month[part] = month_of(opened[loan[part]], paid_on[part])
        return Flows(loan, month, amount), paid_on

    def _segments(self, loans: Table) -> tuple[list[str], NDArray[np.int32]]:
        if (name := self._optional(loans, "segment")) is None:
            return [ALL], np.zeros(len(loans), dtype=np.int32)
        labels = loans.levels(name, literal=True)
        loans.refuse(np.asarray(labels.is_null()), "every loan needs one", name)
        segments = labels.unique().sort()
        return segments.to_pylist(), np.asarray(pc.index_in(labels, segments), dtype=np.int32)

    def _endings(self, loans: Table) -> NDArray[np.int8]:
        if (name := self._optional(loans, "ending")) is None:
            return np.full(len(loans), -1, dtype=np.int8)
        labels = pc.utf8_lower(loans.text(name))
        endings = np.asarray(pc.index_in(labels, pa.array(ENDINGS)).fill_null(-1), dtype=np.int8)
        is_unknown = (endings < 0) & np.asarray(labels.is_valid())
        loans.refuse(is_unknown, f"an ending is one of {', '.join(ENDINGS)}", name)
        return endings


def _rates(loans: Table, rate: float | str) -> Floats:
    if not isinstance(rate, str):
        return np.full(len(loans), rate)
    name = loans.find(rate, ("discount_rate",))
    rates = loans.numbers(name)
    loans.refuse(~((rates >= 0) & (rates < 1)), "a yearly rate is a fraction, such as 0.05", name)
    return rates
