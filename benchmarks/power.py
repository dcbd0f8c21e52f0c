"""Whether the books that `creditsim power` names are large enough, and no larger.

Each design is run on small books, and asked how many loans would show a gain. Books of the mean
answer are then run. The gain that they can show says how many loans were really needed.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import creditsim
from creditsim_tasks.commands.book_size import loans_needed
from error_designs import DESIGNS, Book, Comparison, RealFile, Spec

MAX_ERROR = 0.25
_GAINS = {"strong_folds": 0.01, "weak": 0.015, "boosting": 0.015, "forests": 0.015}
_MODEL = "better"


def runs(design: Comparison | RealFile, count: int) -> Iterator[creditsim.Run]:
    for seed in range(count):
        spec: Spec = design.spec(seed) | {"capital": None, "thresholds": [], "buckets": {}}
        del spec["models"]["second"]
        spec["studies"]["main"].pop("rows", None)
        with tempfile.TemporaryDirectory() as folder:
            yield creditsim.run(spec, folder, workers=0, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help="also draw books from this CSV file")
    parser.add_argument("--target", default="default")
    parser.add_argument("--drop", action="append", default=[])
    options = parser.parse_args()
    designs = {name: (DESIGNS[name], gain) for name, gain in _GAINS.items()}
    if options.file:
        designs["file"] = (RealFile(options.file, options.target, tuple(options.drop)), 0.01)
    print("| Design | Gain | Named | Needed | Error | Runs within 25% |")
    errors = []
    for name, (design, gain) in designs.items():
        assert isinstance(design, Comparison | RealFile)
        answers = np.array(
            [loans_needed(run, gain)[0]["loans"][0].as_py() for run in runs(design, 20)]
        )
        named = int(answers.mean())
        if isinstance(design, RealFile):
            larger: Comparison | RealFile = replace(design, loans=named)
        else:
            assert isinstance(design.book, Book)
            larger = replace(design, book=replace(design.book, loans=named))
        shown = [
            run.samples(["auc"])[0].difference(_MODEL, "first").detectable()
            for run in runs(larger, 10)
        ]
        needed = named * (np.mean(shown) / gain) ** 2
        errors.append(named / needed - 1)
        close = np.mean(abs(answers / needed - 1) <= MAX_ERROR)
        print(f"| {name} | {gain} | {named:,} | {needed:,.0f} | {errors[-1]:+.0%} | {close:.0%} |")
    if max(map(abs, errors)) > MAX_ERROR:
        raise SystemExit(f"An answer is off by over {MAX_ERROR:.0%}.")


if __name__ == "__main__":
    main()
