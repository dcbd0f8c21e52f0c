"""Workouts as a user's two files."""

import numpy as np
import pandas as pd

from creditsim_tasks.recovery.months import months_later
from creditsim_tasks.recovery.workouts import ENDINGS

DATA = {"loans": "loans.csv", "cashflows": "cashflows.csv"}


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
