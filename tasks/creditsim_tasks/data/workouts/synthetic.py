"""`synthetic: workouts`: defaulted loans of three banks, whose ELBE `true_elbe` gives exactly.

A case ends in a cure, a foreclosure, a refinancing or a write-off, after a geometric number of
months. Until then it pays an instalment every half year; at the end it recovers a random share of
what is left. Unemployment in the two years before the default makes cures rarer and recoveries
smaller. The unemployment is synthetic too.
"""

from collections.abc import Sequence

import numpy as np

from creditsim.task import named_seed
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.workouts.book import Flows, Workouts
from creditsim_tasks.data.workouts.months import DAY, NO_DATE, YEAR, month_of, months_later

BANKS = {"bank_1": -0.4, "bank_2": 0.0, "bank_3": 0.5}
"""Each bank's number is added to its stress, so a higher one is riskier."""
YEARS = range(1996, 2020)
LOANS = 21_600
BYTES_PER_LOAN = 500
"""Drawing one loan with its cash flows takes at least this much memory."""
AS_OF = np.datetime64("2019-12-31")

_UNEMPLOYMENT = {1988: 17, 1991: 15, 1994: 23, 2001: 11, 2007: 8, 2009: 18, 2012: 25, 2019: 14}
_MEAN_MONTHS = np.array([8, 32, 14, 40])  # For each ending, in the order of the four above.
_MAX_MONTHS_IN_DEFAULT = 180
_INSTALMENT = 0.02
_INSTALMENT_MONTHS = 6
_CONCENTRATION = 10  # The a + b of the beta distribution of the share that is recovered.


def unemployment() -> dict[int, float]:
    """Give the synthetic rate of unemployment in percent, by year."""
    years = range(min(_UNEMPLOYMENT), max(_UNEMPLOYMENT) + 1)
    rates = np.interp(years, list(_UNEMPLOYMENT), list(_UNEMPLOYMENT.values()))
    return dict(zip(years, rates.round(1).tolist(), strict=True))


def synthetic_workouts(loans: int = LOANS, seed: int = 0) -> Workouts:
    rng = np.random.default_rng(named_seed(seed, "synthetic workouts"))
    cohort, bank = np.divmod(np.arange(loans) % (len(YEARS) * len(BANKS)), len(BANKS))
    start = np.datetime64(str(YEARS[0]), "Y") + cohort * YEAR
    default_date = start.astype("datetime64[D]") + rng.integers(365, size=loans) * DAY
    processes = np.array([[_process(name, year) for name in BANKS] for year in YEARS])
    chances, recovery = processes[cohort, bank].swapaxes(0, 1)
    ending = (rng.random((loans, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    months = np.minimum(rng.geometric(1 / _MEAN_MONTHS[ending]), _MAX_MONTHS_IN_DEFAULT)
    mean = recovery[np.arange(loans), ending]
    share = rng.beta(_CONCENTRATION * mean, _CONCENTRATION * (1 - mean))
    ead = rng.lognormal(11, 0.7, loans)

    # From here on, `loan`, `earlier`, `amount` and `paid_on` have an entry for each payment.
    payments = (months - 1) // _INSTALMENT_MONTHS + 1
    loan = np.repeat(np.arange(loans, dtype=np.int32), payments)
    earlier = np.arange(len(loan)) - np.repeat(payments.cumsum() - payments, payments)
    is_last = earlier == payments[loan] - 1
    amount = ead[loan] * (1 - _INSTALMENT) ** earlier * np.where(is_last, share[loan], _INSTALMENT)
    paid_on = months_later(
        default_date[loan], np.where(is_last, months[loan], (earlier + 1) * _INSTALMENT_MONTHS)
    )
    seen = paid_on <= AS_OF
    closed = paid_on[is_last] <= AS_OF
    return Workouts(
        segments=list(BANKS),
        as_of=AS_OF,
        segment=bank.astype(np.int32),
        default_date=default_date,
        close_date=np.where(closed, paid_on[is_last], NO_DATE),
        ead=ead,
        discount_rate=np.zeros(loans),
        ending=np.where(closed, ending, -1).astype(np.int8),
        flows=Flows(loan[seen], month_of(default_date[loan], paid_on)[seen], amount[seen]),
    )


def true_elbe(bank: str, years: Sequence[int], month: int) -> float:
    """Give the mean undiscounted ELBE of those cohorts' loans still in default at `month`."""
    closing = np.arange(month + 1, _MAX_MONTHS_IN_DEFAULT + 1)[:, None]
    surviving = (1 - 1 / _MEAN_MONTHS) ** (closing - 1)
    timing = np.where(closing == _MAX_MONTHS_IN_DEFAULT, surviving, surviving / _MEAN_MONTHS)
    unpaid = (1 - _INSTALMENT) ** (
        (closing - 1) // _INSTALMENT_MONTHS - month // _INSTALMENT_MONTHS
    )
    processes = np.array([_process(bank, year) for year in years])
    chances, recovery = processes.swapaxes(0, 1)[:, :, None]
    return float((chances * timing * unpaid * (1 - recovery)).sum() / (chances * timing).sum())


def _process(bank: str, year: int) -> tuple[Floats, Floats]:
    """Give the chance of each ending, and the mean share that it recovers."""
    rates = unemployment()
    stress = (0.6 * rates[year - 1] + 0.4 * rates[year - 2] - 16) / 6 + BANKS[bank]
    odds = np.exp(np.array([0.0, 0.2, -0.6, -0.7]) + stress * np.array([-0.4, 0.2, 0.0, 0.25]))
    recovery = np.array([0.97, 0.58, 0.85, 0.2]) - stress * np.array([0.0, 0.08, 0.03, 0.04])
    return odds / odds.sum(), recovery
