"""Workouts as a user's two files."""

import numpy as np
import pandas as pd

from creditsim_tasks.data.workouts.book import ENDINGS
from creditsim_tasks.data.workouts.months import months_later

DATA = {"loans": "loans.csv", "cashflows": "cashflows.csv"}
AS_OF = "2019-12-31"


def settled(year, month, duration, loss, ead=100_000):
    """A case with one recovery, when it closes. If that is after `AS_OF`, it is still open."""
    is_closed = 12 * year + month + duration <= 12 * 2019 + 12
    payments = {duration: round(ead * (1 - loss), 2)} if is_closed else {}
    return f"{year}-{month:02}-15", ead, duration if is_closed else None, payments


def in_year(rng, year, duration, mean_loss):
    loss = rng.beta(20 * mean_loss, 20 * (1 - mean_loss))
    return settled(year, int(rng.integers(1, 13)), int(duration), loss)


def quick_and_slow(rng, years, per_year, rise=0.0):
    """Half close within a year and lose 10%; half take up to six and lose 55%: 32.5% in all."""
    kinds = [(2, 12, 0.10), (18, 72, 0.55)] * (per_year // 2)
    return [
        in_year(rng, year, rng.integers(shortest, longest + 1), loss + rise)
        for year in years
        for shortest, longest, loss in kinds
    ]


def write_cases(cases):
    """Each case is (default date, EAD, months to its close or None, {month: amount})."""
    loans, flows = [], []
    for number, (opened, ead, closing, payments) in enumerate(cases):
        start = pd.Timestamp(opened)
        closed = None if closing is None else (start + pd.DateOffset(months=closing)).date()
        loans.append((f"L{number}", start.date(), ead, closed))
        flows += [
            (f"L{number}", (start + pd.DateOffset(months=m)).date(), a) for m, a in payments.items()
        ]
    pd.DataFrame(loans, columns=["loan_id", "default_date", "ead", "close_date"]).to_csv(
        "loans.csv", index=False
    )
    pd.DataFrame(flows, columns=["loan_id", "date", "amount"]).to_csv("cashflows.csv", index=False)


def write_workouts(workouts):
    flows = workouts.flows
    loans = {
        "loan_id": range(len(workouts)),
        "default_date": workouts.default_date,
        "ead": workouts.ead,
        "close_date": workouts.close_date,
        "segment": np.array(workouts.segments)[workouts.segment],
        "ending": np.array([*ENDINGS, ""])[workouts.ending],
    }
    pd.DataFrame(loans).to_csv("loans.csv", index=False)
    dates = months_later(workouts.default_date[flows.loan], flows.month)
    pd.DataFrame({"loan_id": flows.loan, "date": dates, "amount": flows.amount}).to_csv(
        "cashflows.csv", index=False
    )
