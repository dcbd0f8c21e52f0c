"""The task `elbe` on synthetic CSV files of up to a million loans and twenty million flows."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from harness import creditsim_run, measure

FLOWS_PER_LOAN = 20
SIZES = (250_000, 1_000_000)
MAX_GIB = 4.0
MAX_SECONDS = 90


def write_files(folder: Path, loans: int) -> None:
    rng = np.random.default_rng(0)
    opened = np.datetime64("2000-01-01") + rng.integers(6_000, size=loans)
    days = rng.integers(30, 3_000, loans)
    ead = rng.lognormal(10, 1, loans).round(2)
    closed = np.where(rng.random(loans) < 0.1, np.datetime64("NaT", "D"), opened + days)
    columns = {
        "loan_id": np.arange(loans),
        "default_date": opened,
        "ead": ead,
        "close_date": closed,
    }
    table = pa.table({**columns, "segment": np.arange(loans) % 3})
    pyarrow.csv.write_csv(table, folder / "loans.csv")
    loan = rng.integers(loans, size=loans * FLOWS_PER_LOAN)
    amount = (ead[loan] * rng.uniform(-0.005, 0.06, len(loan))).round(2)
    flows = {"loan_id": loan, "date": opened[loan] + rng.integers(days[loan]), "amount": amount}
    pyarrow.csv.write_csv(pa.table(flows), folder / "cashflows.csv")


def main() -> None:
    spec = {
        "task": "elbe",
        "data": {"loans": "loans.csv", "cashflows": "cashflows.csv"},
        "estimation": {"to": "2013-12-31"},
        "downturn": {"from": "2008-01-01", "to": "2009-12-31"},
        "discount_rate": 0.05,
        "open_cases": "complete",
        "studies": {"bootstrap": {"replicates": 20}},
    }
    measured = []
    for loans in SIZES:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            write_files(folder, loans)
            (folder / "spec.json").write_text(json.dumps(spec))
            measured.append(measure(creditsim_run(folder / "spec.json", folder / "run")))
        print(f"{loans:9,} loans, {loans * FLOWS_PER_LOAN:10,} flows: {measured[-1]}", flush=True)
    growth = measured[1].seconds / measured[0].seconds
    print(f"{SIZES[1] // SIZES[0]} times the flows take {growth:.1f} times as long")
    is_too_much = measured[1].peak_gib > MAX_GIB or measured[1].seconds > MAX_SECONDS
    if is_too_much or growth > SIZES[1] / SIZES[0]:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
