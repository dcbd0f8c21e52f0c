"""A synthetic book with 100 text columns of 20 levels against one with 10, as `init` writes them.

It times each whole run, and each model's fits apart, since the fixed cost of a run could hide a
slow fit. `init` gives a larger book fewer replicates, so the fits are compared one for one.
Only the whole run decides the exit code: the quickest fits take too little time for a steady ratio.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import creditsim
from creditsim_tasks.arrays import logistic
from harness import creditsim_run, measure, processor_seconds, python

FEW = 10
MANY = 100
LEVELS = 20
ALLOWED = 12


@dataclass(frozen=True)
class Timing:
    processor_seconds: float
    units: int
    unit_seconds: dict[str, float]
    """For each model, the mean time of a unit on all the loans."""


def synthetic_book(rows: int, columns: int, *, skewed: bool) -> pa.Table:
    """Make loans whose log odds are a sum over the columns, with one variance at any width."""
    rng = np.random.default_rng(1)
    shares = 1 / np.arange(1, LEVELS + 1) if skewed else np.ones(LEVELS)
    codes = rng.choice(LEVELS, (columns, rows), p=shares / shares.sum())
    effects = rng.normal(0, 1.2 / np.sqrt(columns), (columns, LEVELS))
    risk = np.take_along_axis(effects, codes, axis=1).sum(axis=0)
    defaults = rng.random(rows) < logistic(risk - risk.mean() - 2.5)
    names = np.array([f"level_{chr(ord('a') + level)}" for level in range(LEVELS)])
    texts = {f"text_{number}": names[column] for number, column in enumerate(codes)}
    return pa.table({**texts, "default": defaults.astype(np.int8)})


def starter_spec(book: pa.Table, folder: Path) -> Path:
    folder.mkdir()
    data, spec = folder / "loans.csv", folder / "spec.yaml"
    pyarrow.csv.write_csv(book, data)
    measure(python("-m", "creditsim", "init", data, "--target", "default", "--out", spec))
    return spec


def time_run(spec: Path, out: Path, *options: str) -> Timing:
    """Run the spec in one process, so that its processor time is all the work."""
    seconds = processor_seconds(creditsim_run(spec, out, "--workers", 0, *options))
    run = creditsim.open_run(out)
    query = """
        select model, avg(seconds) as seconds from units
        where unit in (select unit from plan where study = 'partitions') group by model
    """
    by_model = {row["model"]: row["seconds"] for row in run.sql(query).to_pylist()}
    return Timing(seconds, len(run.table("units")), by_model)


def print_growth(name: str, few: float, many: float) -> bool:
    holds = many <= ALLOWED * few
    print(f"{name:28} {few:11.3f} {many:11.3f} {many / few:7.1f}×{'' if holds else '  over'}")
    return holds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--skewed", action="store_true", help="level k has a share in 1 / k")
    parser.add_argument(
        "--folds", type=int, help="run only so many folds of all the loans, in place of the studies"
    )
    options = parser.parse_args()
    studies = f"studies={{partitions: {{replicates: {options.folds}, resampling: folds}}}}"
    changes = ["--set", studies] if options.folds else []
    with tempfile.TemporaryDirectory() as scratch:
        specs = [
            starter_spec(
                synthetic_book(options.rows, columns, skewed=options.skewed),
                Path(scratch, str(columns)),
            )
            for columns in (FEW, MANY)
        ]
        # Untimed: it fills Numba's cache.
        small = "studies={partitions: {replicates: 1, rows: 2000}}"
        for spec in specs:
            time_run(spec, spec.with_name("warm"), "--set", small)
        few, many = (time_run(spec, spec.with_name("run"), *changes) for spec in specs)
    print(f"A synthetic book of {options.rows:,} loans; runs of {few.units} and {many.units} units")
    print(f"{'seconds':28} {FEW:3} columns {MANY:3} columns   ratio (allowed: {ALLOWED}×)")
    holds = print_growth("the whole run (processor)", few.processor_seconds, many.processor_seconds)
    for model, seconds in sorted(few.unit_seconds.items()):
        print_growth(f"a unit of {model}", seconds, many.unit_seconds[model])
    if not holds:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
