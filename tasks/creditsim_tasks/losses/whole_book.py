"""The whole book's losses, from one PD for each of its loans.

A replicate tests only some of the loans. So a loan's PD is its mean over the replicates that tested
it, or the file's own for a model that is a column. A loan that none tested borrows a PD. `views.py`
builds `book_losses`, `es_by_loan` and `es_by_segment` from this.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from creditsim.spec import Spec
from creditsim.tables import rows_where
from creditsim.task import PERIOD, PLAIN_FIT, RunReader
from creditsim_tasks.arrays import Floats, PDs
from creditsim_tasks.fitting.given_pds import given_pds
from creditsim_tasks.fitting.measured import Columns, Row, each_series
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.fitting.scoring import stored_outputs
from creditsim_tasks.losses.held_loans import HeldLoans, Segment
from creditsim_tasks.losses.one_unit import ES_BY_LOAN, ES_BY_SEGMENT, LOSSES, PortfolioLosses

_PDS_AT_ONCE = 2**25
"""At most about this many PDs, over all the series, are averaged in one reading of the files."""


@dataclass(frozen=True, eq=False)
class WholeBook:
    """This gives the losses on the whole book for each series, which is a model in a cell.

    A plain fit tests the whole book, so its measures serve. Other series are computed here.
    """

    run: RunReader[Spec]
    losses: PortfolioLosses
    place: Columns
    """These columns name a model, a cell and any period."""
    judged: pa.Table | None
    """These rows of the view `loans` make up the book. Synthetic portfolios have none."""
    is_given: Callable[[Row], bool]
    """This says whether the model at a row of the plan takes its PDs from the file."""
    segments: Sequence[Segment] = ()

    def table(self, measure: str) -> pa.Table:
        """Give the columns of a measure, such as `LOSSES`, for each series' whole book."""
        measured = self.run.views.measured(measure)
        plain = rows_where(measured.table(), replicate=PLAIN_FIT)
        plain = plain.select([*self.place, *measured.columns])
        computed = (
            _as_table(place, measures[measure], plain.schema) for place, measures in self._computed
        )
        return pa.concat_tables([plain, *computed])

    @cached_property
    def _computed(self) -> list[tuple[Row, dict[str, Row]]]:
        # With periods, each is a book of its own, and only its plain fit tests all of it.
        if self.judged is None or PERIOD in self.place:
            return []
        loans, defaults = (self.judged[name].to_numpy() for name in ("loan", "defaulted"))
        return [
            (place, self._measures(self._held(Predictions(loans, defaults, pd[loans]))))
            for place, pd in self._pds()
        ]

    def _held(self, book: Predictions) -> HeldLoans:
        exposure, _ = self.losses.amounts_of(book.loans)
        filled = Predictions(book.loans, book.defaults, _with_borrowed_pds(book.pd, exposure))
        return self.losses.held(filled, has_own_pd=~np.isnan(book.pd))

    def _measures(self, held: HeldLoans) -> dict[str, Row]:
        by_segment = {ES_BY_SEGMENT: held.by_segment(self.segments)} if self.segments else {}
        return {LOSSES: held.figures, ES_BY_LOAN: held.by_loan(), **by_segment}

    def _pds(self) -> Iterator[tuple[Row, PDs]]:
        """Give each series that lacks a plain fit a PD for every loan, or NaN if it has none."""
        places = self.run.views.measured(LOSSES).places
        given = self.run.views.once(given_pds)
        fitted = []
        for first, rows in each_series(places):
            if first["replicate"] == PLAIN_FIT:
                continue
            if self.is_given(first) and first["model"] in given:
                yield first, given[first["model"]]
            else:
                fitted.append((first, places["unit"][rows].to_pylist()))
        size = len(self.run.table("loans"))
        at_once = max(1, _PDS_AT_ONCE // size)
        for start in range(0, len(fitted), at_once):
            firsts, units = zip(*fitted[start : start + at_once], strict=True)
            yield from zip(firsts, _mean_pds(self.run, units, size), strict=True)


def _mean_pds(run: RunReader[Spec], units: Sequence[Sequence[str]], size: int) -> PDs:
    """Give each loan's mean PD over each list of units, or NaN where none of them tested it."""
    lists_of = defaultdict(list)
    for position, series in enumerate(units):
        for unit in series:
            lists_of[unit].append(position)
    totals, times = np.zeros((2, len(units), size))
    for unit, outputs in stored_outputs(run, lists_of):
        loans, pd = (np.asarray(outputs[name][0].values) for name in ("loan", "pd"))
        for position in lists_of[unit]:
            totals[position] += np.bincount(loans, pd, size)
            times[position] += np.bincount(loans, minlength=size)
    times[times == 0] = np.nan
    totals /= times
    # In the PDs' own precision, so that the order of the units leaves no trace.
    return totals.astype(np.float32)


def _with_borrowed_pds(pd: PDs, exposure: Floats) -> PDs:
    """Give each loan that was never tested the PD of a tested one that is next to it in size.

    Test loans are drawn at random, so this keeps the spread of the PDs and their link with size.
    """
    if not np.isnan(pd).any():
        return pd
    shuffled = np.random.default_rng(0).permutation(len(pd))
    by_size = shuffled[np.argsort(exposure[shuffled], kind="stable")]
    tested = np.flatnonzero(~np.isnan(pd[by_size]))
    nearest = tested[np.searchsorted((tested[1:] + tested[:-1]) / 2, np.arange(len(pd)))]
    filled = np.empty_like(pd)
    filled[by_size] = pd[by_size[nearest]]
    return filled


def _as_table(place: Row, measured: Mapping[str, Floats], schema: pa.Schema) -> pa.Table:
    """Lay out a measure's values as the engine does for a unit, with null for any it lacks."""
    rows = len(measured["alpha"])

    def column(field: pa.Field) -> pa.Array:
        if field.name in measured:
            return pa.array(measured[field.name].astype(np.float64), from_pandas=True)
        return pa.repeat(pa.scalar(place.get(field.name), field.type), rows)

    return pa.table(list(map(column, schema)), schema=schema)
