"""How often `creditsim score` warns of a fresh sample, and how often of a damaged one.

Each public file is split at random. One half is the book, and new files of several sizes are drawn
from the other. The panel is split by firm. A damaged file has one numeric feature, that which is
most tied to the PDs, multiplied by 100, divided by 100, or blanked for 15% of the loans. It
counts only if that moves the PDs of the damaged loans by a quarter.

    python benchmarks/score_alarms.py ../shared/data
"""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import creditsim
from creditsim_tasks.arrays import Matrix
from creditsim_tasks.commands.scoring import Scored, notes_on_changes, read_loans, score_file
from creditsim_tasks.data.loans import UNSEEN_LEVEL
from creditsim_tasks.data.reading import ReadOptions, Table
from creditsim_tasks.learners.base import checked_pds
from creditsim_tasks.matrices import plain

FILES: dict[str, dict[str, Any]] = {
    "hmeq.csv": {"target": "BAD"},
    "german.data": {"target": "column_21", "positive": 2},
    "taiwan.csv": {"target": "default.payment.next.month", "drop": "ID"},
    "lending_club.csv": {"target": "loan_status", "positive": "Charged Off"},
    "financial_distress.csv": {"target": "Financial Distress", "drop": "Company"},
    "santander.csv.zip": {"target": "TARGET", "drop": "ID"},
}
MODELS = {"logit": {"solver": "fast"}, "scorecard": {}, "xgboost": {"backend": "kernel"}}
SIZES = {"1": 1, "10": 10, "100": 100, "1,000": 1_000, "all": None}
MAX_ROWS = 20_000
HARMFUL = 0.25

Trial = tuple[str, str, bool]
"""The damage to a new file, its size, and whether it got a warning."""


def trials(rows: Any, data: dict[str, Any], draws: int, seed: int) -> Iterator[Trial]:
    rng = np.random.default_rng(seed)
    rows = rows.sample(min(len(rows), MAX_ROWS), random_state=seed)
    owners = rows.get("Company", rows.index.to_series())
    in_book = owners.isin(rng.permutation(owners.unique())[: owners.nunique() // 2])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows[in_book].to_parquet(folder / "book.parquet", index=False)
        rows[~in_book].to_parquet(new := folder / "new.parquet", index=False)
        spec = {"task": "pd_models", "data": {"path": str(folder / "book.parquet"), **data}}
        spec |= {"models": MODELS, "studies": {"main": {"replicates": 1}}}
        creditsim.run(spec, folder / "run", workers=0, progress=False)
        for label in MODELS:
            yield from samples(score_file(folder / "run", new, label, {}), new, draws, rng)


def samples(scored: Scored, file: Path, draws: int, rng: np.random.Generator) -> Iterator[Trial]:
    loans = scored.book.loans
    read, features = read_loans(Table(file, ReadOptions(), ()), loans, loans.features)
    values = plain(features)
    numbers = pd.DataFrame(values).loc[:, ~loans.is_text]
    numbers = numbers.loc[:, numbers.nunique() > 1]
    driver = numbers.corrwith(scored.table["pd"].to_pandas(), method="spearman").abs().idxmax()

    def warns(given: Matrix) -> bool:
        unseen = {
            feature: levels
            for feature, levels in read.unseen.items()
            if (given[:, loans.features.index(feature)] == UNSEEN_LEVEL).any()
        }
        notes = notes_on_changes(scored.model, scored.book, given, unseen)
        return any(note.startswith("Warning") for note in notes)

    for size, count in SIZES.items():
        for _ in range(draws if count else 1):
            fresh = np.asfortranarray(values[rng.permutation(len(values))[:count]])
            yield "fresh", size, warns(fresh)
        everyone = np.ones(len(fresh), bool)
        for damage, factor, touched in (
            ("x 100", 100, everyone),
            ("/ 100", 0.01, everyone),
            ("15% blank", np.nan, rng.random(len(fresh)) < 0.15),
        ):
            given = fresh.copy(order="F")
            given[touched, driver] *= factor
            right, wrong = (
                checked_pds(scored.model, scored.book.encode(one))[touched]
                for one in (fresh, given)
            )
            if np.abs(wrong - right).sum() > HARMFUL * min(right.sum(), wrong.sum()):
                yield damage, size, warns(given)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--draws", type=int, default=8, help="Fresh files of each size in a split.")
    parser.add_argument("--files", nargs="+", default=list(FILES))
    options = parser.parse_args()
    for name in options.files:
        table = Table(options.data / name, ReadOptions(), ())
        columns = {column: table.interpret(column)[1] for column in table.names}
        rows = pd.DataFrame(
            {
                one: table.text(one).to_pandas() if own is None else own
                for one, own in columns.items()
            }
        )
        warned: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
        for seed in range(options.splits):
            for damage, size, has_warning in trials(rows, FILES[name], options.draws, seed):
                warned[damage][size].append(has_warning)
        counts = pd.DataFrame(warned).map(lambda flags: f"{sum(flags)}/{len(flags)}", "ignore")
        shown = counts.reindex(SIZES).fillna("-").T
        print(f"{name}: files with a warning, by their number of loans\n{shown}\n", flush=True)


if __name__ == "__main__":
    main()
