"""The `xgboost` that `init` writes against LightGBM stopped early, on the same splits of a file.

LightGBM runs with small and with large trees, and the better of the two sets the bar. Without a
file, the loans are the demo's synthetic ones and the model is the demo's.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Self

import lightgbm
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.model_selection import train_test_split

import creditsim
from creditsim.spec.yaml_text import parse_yaml
from harness import python

ALLOWED_SHORTFALL = 0.003
LEAVES = (8, 31)
QUICKSTART = Path(__file__).parents[1] / "experiments/quickstart.yaml"


class StoppedLightGBM(BaseEstimator):  # type: ignore[misc]
    """It keeps the number of trees with the least log loss on a fifth of its training rows."""

    def __init__(self, num_leaves: int = 31, random_state: int = 0) -> None:
        self.num_leaves = num_leaves
        self.random_state = random_state

    def fit(self, loans: Any, defaults: Any) -> Self:
        fitted, watched, of_fitted, of_watched = train_test_split(
            _encoded(loans),
            defaults,
            test_size=0.2,
            stratify=defaults,
            random_state=self.random_state,
        )
        settings = {
            "objective": "binary",
            "num_leaves": self.num_leaves,
            "learning_rate": 0.05,
            "subsample": 0.8,
            "subsample_freq": 1,
            "colsample_bytree": 0.8,
            "seed": self.random_state,
            "num_threads": 1,
            "deterministic": True,
            "force_row_wise": True,
            "verbosity": -1,
        }
        rows = lightgbm.Dataset(fitted, of_fitted)
        self.booster_ = lightgbm.train(
            settings,
            rows,
            num_boost_round=5_000,
            valid_sets=[rows.create_valid(watched, of_watched)],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )
        return self

    def predict_proba(self, loans: Any) -> Any:
        pds = np.asarray(self.booster_.predict(_encoded(loans), num_threads=1))
        return np.column_stack([1 - pds, pds])


def _encoded(loans: Any) -> Any:
    return pd.get_dummies(loans).to_numpy(np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--folds", type=int, default=10, help="five to a repeat; a panel is walked")
    parser.add_argument("init", nargs=argparse.REMAINDER, help="a file, and the options of `init`")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "spec.yaml") if options.init else QUICKSTART
        if options.init:
            command = python("-m", "creditsim", "init", *options.init, "--out", path)
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        spec = parse_yaml(path.read_text(), path.name)[0]
        rivals = {
            f"lightgbm_{leaves}": {"estimator": StoppedLightGBM(leaves), "input": "frame"}
            for leaves in LEAVES
        }
        folds = {"replicates": options.folds, "resampling": "folds"}
        overrides = {
            "seed": options.seed,
            "models": {"xgboost": spec["models"]["xgboost"], **rivals},
            "studies": {"race": {"replicates": 2} if "split" in spec else folds},
        }
        run = creditsim.run(
            path, out=Path(scratch, "run"), overrides=overrides, workers=0, progress=False
        )
        aucs = {row["model"]: row["mean"] for row in run.summary("auc").to_pylist()}
    for model, auc in aucs.items():
        print(f"{model:12} mean AUC {auc:.4f}")
    lead = aucs["xgboost"] - max(aucs[rival] for rival in rivals)
    print(f"{'lead':12} {lead:+15.4f} (required: {-ALLOWED_SHORTFALL})")
    if lead < -ALLOWED_SHORTFALL:
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
