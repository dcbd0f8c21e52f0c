"""What open cases can be expected to recover, from what closed ones did after the same age."""

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.recovery.losses import Ledger
from creditsim_tasks.recovery.workouts import Flows


def expected_recoveries(ledger: Ledger, flows: Flows, loans: Indices) -> Floats:
    """For each open case among `loans`, valued at its default date; NaN where nothing is known.

    Its outstanding exposure recovers, month by month, the shares that the closed cases among
    `loans` did, pooled over those that were still in default at its age. A loan may be listed
    several times, as in a bootstrap.
    """
    times = np.bincount(loans, minlength=len(ledger.ead))
    donors, cases = times * ~ledger.is_open, np.flatnonzero(times * ledger.is_open)
    size = int(ledger.age.max(initial=0)) + 2
    closing, last = np.minimum(ledger.closing, size - 1), ledger.rules.max_months or size
    amounts = flows.amount * donors[flows.loan] * (flows.month <= last)
    # Row c: the flows by month, and the EAD, of the cases that closed in month c or later.
    place = closing[flows.loan] * size + flows.month
    paid = np.bincount(place, amounts, size * size).reshape(size, size)
    paid, ead = (
        totals[::-1].cumsum(axis=0)[::-1]
        for totals in (paid, np.bincount(closing, donors * ledger.ead, size))
    )
    expected, outstanding = np.full(len(ledger.ead), np.nan), ledger.outstanding
    for age in np.unique(ledger.age[cases]).tolist():
        exposure = ead[age + 1] - paid[age + 1, : age + 1].sum()
        if exposure > 0:
            alike, months = cases[ledger.age[cases] == age], np.arange(age + 1, size)
            value = np.exp(-np.outer(ledger.growth[alike], months)) @ paid[age + 1, age + 1 :]
            expected[alike] = outstanding[alike] * value / exposure
    return expected
