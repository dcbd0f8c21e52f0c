"""Time the back-test of a synthetic tape as a whole process, with its report."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from harness import creditsim_run, measure

YEARS = 10
PDS = {f"R{rank}": float(pd) for rank, pd in enumerate(np.geomspace(0.0003, 0.25, 12), start=1)}


def write_tape(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    size = rows // YEARS
    obligors, grades = np.arange(size), rng.binomial(len(PDS) - 1, 0.45, size)
    years = []
    for year in range(YEARS):
        defaults = rng.random(size) < np.array(list(PDS.values()))[grades]
        columns = {
            "obligor": obligors,
            "snapshot": pa.repeat(f"{2014 + year}-12-31", size),
            "rating": pa.array(list(PDS)).take(grades),
            "default": defaults.astype(np.int8),
        }
        years.append(pa.table(columns))
        is_new = defaults | (rng.random(size) < 0.1)
        obligors = np.where(is_new, (year + 1) * size + np.arange(size), obligors)
        grades = (grades + rng.choice([-1, 0, 1], size, p=[0.1, 0.8, 0.1])).clip(0, len(PDS) - 1)
    pyarrow.csv.write_csv(pa.concat_tables(years), path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_tape(folder / "tape.csv", rows)
        spec = {
            "task": "pd_models",
            "data": {"path": "tape.csv", "target": "default"},
            "models": {"current": {"column": "rating"}},
            "studies": {"back_test": {"resampling": "none"}},
            "split": {"date": "snapshot", "every": "year", "group": "obligor"},
            "capital": {"master_scale": PDS},
        }
        (folder / "tape.yaml").write_text(json.dumps(spec))
        print(f"{rows:,} rows: {measure(creditsim_run(folder / 'tape.yaml', folder / 'run'))}")


if __name__ == "__main__":
    main()
