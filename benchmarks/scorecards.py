"""One fit of the scorecard against optbinning's, on the same stratified partitions.

optbinning's dependencies clash with ours, so name the Python of an environment that has it.
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from creditsim.execution.threads import ONE_THREAD, environment, one_thread
from creditsim.task import Draw
from creditsim_tasks.data.source import LoanSource
from creditsim_tasks.fitting.metrics import auc
from creditsim_tasks.fitting.schemes import draw_partition
from creditsim_tasks.learners import Scorecard
from creditsim_tasks.learners.base import checked_pds
from creditsim_tasks.matrices import plain
from pd_race import AUC_TOLERANCE

REQUIRED = 15

BASELINE = """
import json, sys, time
import numpy as np, pandas as pd
from optbinning import BinningProcess, Scorecard
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

book = np.load(sys.argv[1])
x = pd.DataFrame(book["values"].astype(float)).add_prefix("x")
text = list(x.columns[book["is_text"]])
found = []
for test in book["is_test"]:
    started = time.perf_counter()
    bins = BinningProcess(
        list(x), categorical_variables=text, selection_criteria={"iv": {"min": 0.02}}
    )
    card = Scorecard(bins, LogisticRegression(max_iter=1000))
    card.fit(x[~test], book["defaults"][~test].astype(int), metric_missing="empirical")
    seconds = time.perf_counter() - started
    pds = card.predict_proba(x[test])[:, 1]
    found.append((seconds, roc_auc_score(book["defaults"][test], pds)))
print(json.dumps(found))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="of the environment with optbinning")
    parser.add_argument("data", nargs="?", type=Path, help="a loan file; synthetic if absent")
    parser.add_argument("--target", default="TARGET")
    parser.add_argument("--drop", nargs="*", default=[])
    parser.add_argument("--replicates", type=int, default=5)
    options = parser.parse_args()
    given = {"path": options.data, "target": options.target, "drop": options.drop}
    loans = LoanSource.parse(given if options.data else {"synthetic": "bank"}).load()
    settings = {"rows": len(loans), "features": len(loans.features), "test_size": 0.2}
    is_test = np.zeros((options.replicates, len(loans)), dtype=bool)
    found = []
    with one_thread():
        # The first is untimed: it imports and compiles.
        for replicate in (0, *range(options.replicates)):
            started = time.perf_counter()
            partition = draw_partition(loans, Draw(1, replicate, settings))
            card = Scorecard().fit(partition.train, 0)
            seconds = time.perf_counter() - started
            pd = checked_pds(card, partition.test_values)
            found.append((seconds, auc(partition.test_defaults, pd)))
            is_test[replicate, partition.test_loans] = True
    with tempfile.TemporaryDirectory() as scratch, environment(ONE_THREAD):
        path = Path(scratch, "book.npz")
        np.savez(
            path,
            values=plain(loans.values),
            defaults=loans.defaults,
            is_text=loans.is_text,
            is_test=is_test,
        )
        output = subprocess.check_output([options.python, "-c", BASELINE, path])
    sides = {
        "creditsim": np.array(found[1:]),
        "optbinning": np.array(json.loads(output.splitlines()[-1])),
    }
    for name, side in sides.items():
        print(f"{name:10} {np.median(side[:, 0]):7.3f} s a fit, mean AUC {side[:, 1].mean():.4f}")
    ours, theirs = sides.values()
    ratio = np.median(theirs[:, 0]) / np.median(ours[:, 0])
    print(f"ratio      {ratio:7.1f}× (required: {REQUIRED}×)")
    if ratio < REQUIRED or ours[:, 1].mean() < theirs[:, 1].mean() - AUC_TOLERANCE:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
