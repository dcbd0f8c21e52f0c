"""Each learner against the fastest library for its model, on one thread.

The times are processor seconds for one fit and its predictions, with the scaling or binning that
the learner needs. The peers run under the given Python, which must have scikit-learn-intelex, glum,
LightGBM and PyTorch. Without a file it takes two synthetic books.
"""

import argparse
import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from creditsim.execution.threads import one_thread
from creditsim_tasks.arrays import Flags, Floats, logistic
from creditsim_tasks.fitting.encoding import Encoding
from creditsim_tasks.fitting.metrics import auc
from creditsim_tasks.learners import LEARNERS, TrainingSet
from pd_baseline import read_loans
from pd_race import AUC_TOLERANCE, FIXED, with_backend

REQUIRED = 1.2
REPEATS = 3
LONG_SECONDS = 1.5
"""A fit that takes longer is timed once."""

_LESS_ACCURATE = ", less accurate"

Book = tuple[Floats, Flags, Flags]
"""The features, which of them are text, and the defaults."""


def synthetic_books() -> Iterator[tuple[str, Book]]:
    rng = np.random.default_rng(0)
    values = rng.standard_normal((200_000, 50))
    risk = values[:, :20] @ rng.normal(0, 0.25, 20) + 0.4 * values[:, 0] * values[:, 1] - 2.8
    yield "Dense", (values, np.zeros(50, bool), rng.random(len(risk)) < logistic(risk))
    values = values[:100_000, :10]
    levels = [rng.zipf(1.5, len(values)) % count for count in [4, 8, 12, 20, 40] * 4]
    risk = (
        0.3 * values[:, :5].sum(axis=1) - 2.5 + sum(rng.normal(0, 0.2, 40)[one] for one in levels)
    )
    defaults = rng.random(len(risk)) < logistic(risk)
    yield "Text", (np.column_stack([values, *levels]), np.arange(30) >= 10, defaults)


def race(book: Book, python: str) -> Iterator[tuple[str, float, float, str]]:
    """For each learner: our time, and that of the fastest peer that is as accurate."""
    values, is_text, defaults = book
    is_tested = np.random.default_rng(1).random(len(defaults)) < 0.2
    train, test = (np.asfortranarray(values[rows], np.float32) for rows in (~is_tested, is_tested))
    encoding = Encoding(train, is_text)
    train, test = (np.asarray(encoding.apply(side)) for side in (train, test))
    origins = encoding.origins(np.arange(len(is_text)))
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "book.npz")
        np.savez(
            path, train=train, test=test, known=defaults[~is_tested], later=defaults[is_tested]
        )
        script = Path(__file__).with_name("peers_baseline.py")
        peers = json.loads(subprocess.check_output([python, script, path, json.dumps(FIXED)]))
    for name, settings in with_backend(FIXED, "kernel").items():
        learner = LEARNERS[name](**settings)
        learner.fit(TrainingSet(train[:3000], defaults[~is_tested][:3000]), 0).predict(test[:9])
        times: list[float] = []
        while len(times) < REPEATS and min(times, default=0) < LONG_SECONDS:
            started = time.process_time()
            rows = TrainingSet(train, defaults[~is_tested], encoded_from=origins)
            pd = learner.fit(rows, 0).predict(test)
            times.append(time.process_time() - started)
        ours = auc(defaults[is_tested], pd)
        alike = [one for one in peers[name] if one["auc"] >= ours - AUC_TOLERANCE] or peers[name]
        best = min(alike, key=lambda one: one["seconds"])
        gap = ours - best["auc"]
        remark = f"{best['peer']}, AUC {gap:+.4f}{_LESS_ACCURATE * (gap < -AUC_TOLERANCE)}"
        yield name, min(times), best["seconds"], remark


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python")
    parser.add_argument("data", nargs="?", help="a CSV of numbers")
    parser.add_argument("--target", default="TARGET")
    parser.add_argument("--drop", nargs="*", default=[])
    options = parser.parse_args()
    if options.data:
        loans = read_loans(options.data).drop(columns=options.drop)
        defaults = loans.pop(options.target).to_numpy() == 1
        books = {options.data: (loans.to_numpy(float), np.zeros(loans.shape[1], bool), defaults)}
    else:
        books = dict(synthetic_books())
    ratios = []
    for title, book in books.items():
        with one_thread():
            rows = list(race(book, options.python))
        rows.append(("all six", sum(row[1] for row in rows), sum(row[2] for row in rows), ""))
        print(title)
        for name, ours, theirs, peer in rows:
            print(
                f"  {name:14} {ours:7.3f} s against {theirs:7.3f} s {theirs / ours:5.1f}×  {peer}"
            )
            ratios.append(0 if peer.endswith(_LESS_ACCURATE) else theirs / ours)
    if min(ratios) < REQUIRED:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
