"""Each loan's loss still to come, at each month in default.

A loan's ELBE (expected loss best estimate) at a month is the share of what it then owes that it
will not recover. A workout is a *case*, which is open until it ends.
"""

from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from creditsim.spec import ColumnName, Count, Section, Share
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.workouts.book import Workouts
from creditsim_tasks.data.workouts.months import month_of, months_completed, year_of
from creditsim_tasks.recovery.formulas import loan_elbe

_NEVER = np.iinfo(np.int32).max


class LossRules(Section):
    """These keys of a spec say how a loan's ELBE is measured and averaged."""

    discount_rate: Annotated[Share, Field(lt=1)] | ColumnName = 0.0
    max_months: Count | None = None
    keep_closed: bool = False
    clip: Literal["none", "floor", "both"] = "none"
    weighting: Literal["number", "exposure"] = "number"
    min_loans: Count = 2

    def cautions(self) -> list[str]:
        if self.discount_rate != 0:
            return []
        return [
            "Recoveries are not discounted, so ELBE and the provisions are too low. Set "
            "discount_rate to a yearly rate, or to a column that has each loan's."
        ]


class Losses(NamedTuple):
    """These are the loans that count at one month."""

    loans: Indices
    elbe: Floats
    exposure: Floats


class Ledger:
    """This sums each loan's recoveries up to and after each of `months`, in linear time.

    Its arrays run over the loans. `age` is the whole months from default to the data's date, and
    `closing` the month in default in which the case ends. `growth` is the monthly discount rate,
    compounded continuously. A case that reaches `max_months` counts as closed there.
    """

    def __init__(self, workouts: Workouts, months: Sequence[int], rules: LossRules) -> None:
        self.months = list(months)
        self.rules = rules
        self.ead = workouts.ead
        self.growth = np.log1p(workouts.discount_rate) / 12
        opened = workouts.default_date
        is_open = workouts.is_open
        limit = rules.max_months or _NEVER
        self.year = year_of(opened)
        self.age = months_completed(opened, workouts.as_of)
        self.is_open = is_open & (self.age < limit)
        closing = month_of(opened, np.where(is_open, opened, workouts.close_date))
        self.closing = np.minimum(np.where(is_open, _NEVER, closing), limit)
        flows = workouts.flows
        if rules.max_months:
            flows = flows.where(flows.month <= limit)
        # Row k sums the flows after months[k − 1], up to and including months[k].
        row_of_month = np.searchsorted(self.months, np.arange(flows.month.max(initial=0) + 1))
        place = (row_of_month * len(workouts))[flows.month] + flows.loan
        shape = (len(self.months) + 1, len(workouts))

        def summed(amounts: Floats) -> Floats:
            sums = np.bincount(place, amounts, shape[0] * shape[1])
            return sums.astype(np.float64, copy=False).reshape(shape)

        self._recovered = summed(flows.amount)
        if self.growth.any():
            later = summed(flows.amount * np.exp(-self.growth[flows.loan] * flows.month))
        else:
            later = self._recovered.copy()
        for row in range(1, shape[0]):
            self._recovered[row] += self._recovered[row - 1]
            later[-row - 1] += later[-row]
        self._later = later[1:]
        """These are the recoveries after each month, valued at the default date."""

    @property
    def outstanding(self) -> Floats:
        return np.asarray(self.ead - self._recovered[-1]).clip(min=0)

    def in_default(self, month: int) -> Flags:
        return np.where(self.is_open, self.age >= month, self.closing > month)

    def at(self, position: int, loans: Indices, expected: Floats | None = None) -> Losses:
        """Give the losses of those `loans` that count at `months[position]`.

        An open case counts only if `expected` has, for it, its recoveries still to come, valued at
        its default date.
        """
        month = self.months[position]
        rules = self.rules
        stays = rules.keep_closed & ~self.is_open
        if expected is not None:
            # Closed cases too young for this month would lack the open ones of their age.
            stays &= self.age >= month
        counts = self.in_default(month) | stays
        loans = loans[counts[loans]]
        unknown = np.nan if expected is None else expected[loans]
        later = self._later[position, loans] + np.where(self.is_open[loans], unknown, 0.0)
        ead = self.ead[loans]
        recovered = self._recovered[position, loans]
        elbe = loan_elbe(ead, recovered, later * np.exp(self.growth[loans] * month))
        if rules.clip != "none":
            elbe = elbe.clip(0.0, 1.0 if rules.clip == "both" else None)
        kept = ~np.isnan(elbe)
        return Losses(loans[kept], elbe[kept], (ead - recovered)[kept])

    def weights(self, losses: Losses) -> Floats:
        return losses.exposure if self.rules.weighting == "exposure" else np.ones(len(losses.loans))

    def count_closed(self, losses: Losses) -> int:
        return len(losses.loans) - int(np.count_nonzero(self.is_open[losses.loans]))

    def mean(self, losses: Losses) -> float:
        """Give the mean ELBE, or NaN if too few cases have closed."""
        enough = self.count_closed(losses) >= self.rules.min_loans
        return float(np.average(losses.elbe, weights=self.weights(losses))) if enough else np.nan
