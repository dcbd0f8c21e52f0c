"""Reading a large synthetic CSV file, against `pyarrow.csv` told its format."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from creditsim_tasks.data.reading import ReadOptions, Table
from creditsim_tasks.data.source import LoanSource

COLUMNS = 50
FORMATS = {"points": (",", ".", 1.5), "decimal commas": (";", ",", 2.0)}
"""The delimiter, the decimal mark, and the most that we may take, in times the baseline's."""


def seconds(work: Callable[[], object]) -> float:
    """The better of two."""
    times = []
    for _ in range(2):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def as_numbers(path: Path) -> None:
    table = Table(path, ReadOptions(), ())
    for name in table.names:
        table.numbers(name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    rng = np.random.default_rng(0)
    columns = {f"x{at}": rng.lognormal(3, 2, rows).round(2) for at in range(COLUMNS - 1)}
    buffer = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(quoting_header="none")
    pyarrow.csv.write_csv(
        pa.table({**columns, "bad": rng.integers(0, 10, rows) // 9}), buffer, options
    )
    text = buffer.getvalue().to_pybytes()
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "loans.csv")
        for name, (delimiter, mark, allowed) in FORMATS.items():
            path.write_bytes(text.translate(bytes.maketrans(b",.", f"{delimiter}{mark}".encode())))
            told = {
                "parse_options": pyarrow.csv.ParseOptions(delimiter=delimiter),
                "convert_options": pyarrow.csv.ConvertOptions(decimal_point=mark),
            }
            baseline = seconds(partial(pyarrow.csv.read_csv, path, **told))
            ours = seconds(partial(as_numbers, path))
            whole = seconds(LoanSource(path=path, target="bad").load)
            print(
                f"{name}: pyarrow {baseline:.1f} s, creditsim {ours:.1f} s, {ours / baseline:.1f}× "
                f"(allowed: {allowed:g}×); {whole:.1f} s with the book packed and screened"
            )


if __name__ == "__main__":
    main()
