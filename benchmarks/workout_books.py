"""Synthetic defaulted loans that `as_of` cuts off, with the truth that the cut hides.

Slow workouts lose more, and so do small loans. A loan pays an instalment each half year, and the
rest of what it recovers when it closes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.task import named_seed
from creditsim_tasks import recovery
from creditsim_tasks.arrays import Floats, Indices

AS_OF = np.datetime64("2019-12-31")
MONTHS = (0, 1, 6, 12, 24, 36, 48)

_INSTALMENT = 0.02
_DOWNTURN_LOSS = 0.08
_LOANS_FOR_TRUTH = 2_000_000


class Loans(NamedTuple):
    year: Indices
    duration: Indices
    ead: Floats
    last_share: Floats
    """What the last flow recovers of the exposure that the instalments have left."""

    def left_at(self, month: Any) -> Floats:
        return np.asarray(
            self.ead * (1 - _INSTALMENT) ** (np.minimum(month, self.duration - 1) // 6)
        )

    def losses_at(self, month: int, age: Indices) -> tuple[Floats, Floats, Indices]:
        """Of the loans seen in default then: the loss still to come, the exposure and the year."""
        lost = self.left_at(self.duration) * (1 - self.last_share)
        kept = (self.duration > month) & (age >= month)
        exposure = self.left_at(month)
        return (lost / exposure)[kept], exposure[kept], self.year[kept]


@dataclass(frozen=True)
class Book:
    first_year: int
    defaults_by_year: tuple[int, ...]
    longest: int
    """Workouts take from one month to this many."""
    estimation_to: int
    downturn: int | None = None
    rise_from: int = 9999
    """From this default year on, losses are 9 points higher."""
    weighting: str = "number"

    def draw(self, rng: np.random.Generator, times: int = 1) -> Loans:
        years = self.first_year + np.arange(len(self.defaults_by_year))
        year = np.repeat(years, times * np.array(self.defaults_by_year))
        duration = rng.integers(1, self.longest + 1, len(year))
        size = rng.standard_normal(len(year))
        loss = 0.12 + 0.55 * duration / self.longest - 0.04 * np.tanh(size)
        loss += _DOWNTURN_LOSS * (year == self.downturn)
        # Scaled so that the rise is 9 points of the EAD, whatever the instalments have repaid.
        loss += 0.09 * (year >= self.rise_from) / (1 - _INSTALMENT) ** ((duration - 1) // 6)
        return Loans(year, duration, np.exp(11 + 0.7 * size), rng.beta(8 * (1 - loss), 8 * loss))

    def data(self, seed: int) -> dict[str, Any]:
        """The `data` section of a spec."""
        rng = np.random.default_rng(named_seed("workouts", repr(self), seed))
        loans = self.draw(rng)
        count = len(loans.year)
        start = (12 * (loans.year - 1970) + rng.integers(12, size=count)).astype("datetime64[M]")
        day = rng.integers(27, size=count)

        def date(rows: Any, month: Any) -> Any:
            # Some day of that month in default, so that `as_of` also cuts months in two.
            earlier = np.where(month > 0, rng.integers(27, size=len(rows)), 0)
            return (start[rows] + month).astype("datetime64[D]") + day[rows] - earlier

        everyone = np.arange(count)
        closed = date(everyone, loans.duration)
        payer, half_years = np.nonzero(6 * np.arange(1, 40) < loans.duration[:, None])
        instalments = loans.ead[payer] * (1 - _INSTALMENT) ** half_years * _INSTALMENT
        flows = {
            "loan_id": np.append(payer, everyone),
            "date": np.append(date(payer, 6 * half_years + 6), closed),
            "amount": np.append(instalments, loans.left_at(loans.duration) * loans.last_share),
        }
        columns = {
            "loan_id": everyone,
            "default_date": date(everyone, np.zeros(count, dtype=int)),
            "ead": loans.ead,
            "close_date": pa.array(closed, mask=closed > AS_OF),
        }
        cashflows = pa.table(flows).filter(flows["date"] <= AS_OF)
        return {"loans": pa.table(columns), "cashflows": cashflows, "as_of": str(AS_OF)}


@cache
def truth(book: Book) -> Mapping[str, Floats]:
    """By month: what the loans of a large book that have reached it by `AS_OF` finally lose."""
    rng = np.random.default_rng(0)
    loans = book.draw(rng, _LOANS_FOR_TRUTH // sum(book.defaults_by_year))
    age = 12 * (2019 - loans.year) + rng.integers(12, size=len(loans.year))
    means = []
    percentiles = []
    medians = []
    for month in MONTHS:
        loss, exposure, year = loans.losses_at(month, age)
        inside = year <= book.estimation_to
        weights = exposure[inside] if book.weighting == "exposure" else None
        means.append(np.average(loss[inside], weights=weights))
        percentiles.append(np.percentile(loss[inside], recovery.PERCENTILES))
        medians.append(np.median(loss[year == book.downturn] if book.downturn else loss))
    curves = np.array(percentiles).T
    best = recovery.best_percentile(recovery.mixed_adjustment_indicator(curves, medians))
    add_on = recovery.add_on_curve(curves[best == recovery.PERCENTILES][0], curves[0])
    lgd = recovery.lgd_in_default(means, add_on)
    return {"elbe": np.array(means), "lgd_in_default": lgd, "k": lgd - means}


_GROWING = (300, 450, 600, 900, 1_500, 2_250)

BOOKS = {
    "steady": Book(2010, (400,) * 10, 72, 2016, 2012),
    "growing": Book(2014, _GROWING, 60, 2018, 2015),
    "small": Book(2010, (50,) * 10, 72, 2016, 2012, weighting="exposure"),
    "rise after the window": Book(2010, (400,) * 10, 72, 2016, 2012, rise_from=2017),
    "rise inside the window": Book(2010, (400,) * 10, 72, 2019, 2012, rise_from=2017),
    "longer than the data": Book(2014, (400,) * 6, 100, 2017, 2015),
}
FORECAST_BOOKS = {
    "steady": Book(2008, (600,) * 12, 72, 2019),
    "growing": Book(2008, tuple(round(200 * 1.2**year) for year in range(12)), 72, 2019),
}
