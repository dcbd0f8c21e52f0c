"""A run of 2,000 small units with five blocks, first whole and then extended; a join
of two models' PDs; and the first run's compiling.

To time another release, install it with `pip install --no-deps --target`,
and put that on PYTHONPATH.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from creditsim_tasks.arrays import logistic
from harness import creditsim_run, measure, python

REPLICATES = 1_000
LOANS = 5_000
JOINED = """
    select corr(a.pd, b.pd) from predictions a join predictions b using (replicate, data_row)
    where a.model = 'xgboost' and b.model = 'scorecard'
"""
SEVEN_FITS = """
import time, warnings
import numpy as np
from creditsim_tasks.learners import LEARNERS, TrainingSet

warnings.simplefilter("ignore")
values = np.asfortranarray(np.random.default_rng(0).random((1000, 20)), np.float32)
train = TrainingSet(values, values[:, 0] > values[:, 1] + 0.5)
started = time.process_time()
for name in ("scorecard", "logit", "lasso", "cart", "random_forest", "xgboost", "deep_net"):
    settings = {"backend": "kernel"} if name in ("xgboost", "deep_net") else {}
    LEARNERS[name](**settings).fit(train, 0).predict(values)
print(time.process_time() - started)
"""


def seconds_of_a_run(folder: Path, replicates: int) -> float:
    spec = {
        "task": "pd_models",
        "data": {"path": "loans.csv", "target": "bad"},
        "models": {"logit": {}, "lasso": {}},
        "studies": {"main": {"replicates": replicates}},
        **{block: {} for block in ("capital", "stability", "decisions", "losses")},
        "segments": ["segment"],
    }
    (folder / "spec.json").write_text(json.dumps(spec))
    return measure(creditsim_run(folder / "spec.json", folder / "run", "--no-report")).seconds


def main() -> None:
    rng = np.random.default_rng(0)
    loans = pd.DataFrame(rng.standard_normal((LOANS, 4))).add_prefix("x")
    loans["segment"] = rng.choice(list("abc"), LOANS)
    loans["bad"] = rng.random(LOANS) < logistic(loans["x0"].to_numpy() - 2)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
        cold, warm = (
            float(subprocess.check_output(python("-c", SEVEN_FITS), env=empty_cache)) for _ in "12"
        )
        print(f"compiling: {cold - warm:.1f} processor-seconds", flush=True)
        loans.to_csv(folder / "loans.csv", index=False)
        print(f"the whole run: {seconds_of_a_run(folder, REPLICATES):.1f} s", flush=True)
        print(f"with a tenth more: {seconds_of_a_run(folder, REPLICATES * 11 // 10):.1f} s")
        measure(creditsim_run(Path("quickstart"), folder / "demo", "--no-report"))
        joined = measure(python("-m", "creditsim", "query", folder / "demo", JOINED))
        print(f"the join on the demo's run: {joined}")


if __name__ == "__main__":
    main()
