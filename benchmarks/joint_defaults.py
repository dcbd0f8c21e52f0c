"""Twenty synthetic portfolios, five models, tuned and calibrated."""

import json
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

import creditsim
from creditsim.task import Draw
from creditsim_tasks.joint_defaults.unit import draw_portfolio
from creditsim_tasks.matrices import plain
from harness import creditsim_run, measure, print_ratio, python
from pd_race import print_accuracy

RELATIONS = ["2S", "5NL", "NC", "TC", "UI"]
SIZES = [500, 1_000, 5_000, 10_000]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        study = {"replicates": 1, "relation": RELATIONS, "obligors": SIZES}
        spec = folder / "spec.json"
        spec.write_text(
            json.dumps({"task": "joint_defaults", "seed": 1, "studies": {"all": study}})
        )
        for number, (relation, size) in enumerate(product(RELATIONS, SIZES)):
            drawn = draw_portfolio(None, Draw(1, 0, {"relation": relation, "obligors": size}))
            train = drawn.train
            x_test = plain(drawn.test_values)
            y_test = drawn.test_defaults
            np.savez(
                folder / f"{number:02}",
                x=plain(train.values),
                y=train.defaults,
                x_test=x_test,
                y_test=y_test,
            )
        # Untimed: it fills Numba's cache.
        small = (
            "--set",
            "studies.all={replicates: 1, relation: UI, obligors: 500}",
            "--workers",
            0,
        )
        measure(creditsim_run(spec, folder / "warm", *small))
        ours = measure(creditsim_run(spec, folder / "run"))
        baseline = measure(python(Path(__file__).with_name("joint_baseline.py"), folder))
        theirs = json.loads((folder / "auc.json").read_text())
        accurate = print_accuracy(creditsim.open_run(folder / "run"), theirs)
    if not (print_ratio(baseline, ours, required=9) and accurate):
        raise SystemExit("missed")


if __name__ == "__main__":
    main()
