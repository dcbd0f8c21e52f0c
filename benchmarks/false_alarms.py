"""How often each test finds a difference between two models that are equal by symmetry.

Each synthetic data set has two exchangeable blocks of features, and each model is a logit on one
of them. The partitions, the learner, the AUC, the overlap and the tests are the product's own.
"""

import argparse

import numpy as np
from joblib import Parallel, delayed

from creditsim.keys import named_seed
from creditsim.statistics.samples import Sample
from creditsim.statistics.tables import TESTS, compare_models
from creditsim.task import Draw
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.learners import LEARNERS, TrainingSet
from creditsim_tasks.learners.base import logistic
from creditsim_tasks.metrics import score
from creditsim_tasks.pd_models.design import resampling
from creditsim_tasks.pd_models.partition import draw_partition

BLOCKS = {"first": slice(0, 5), "second": slice(5, 10)}
LEVEL = 0.05
MOST_FALSE_ALARMS = 0.08
CASES = {
    "partitions of 2,000 loans": (2_000, 2_000),
    "subsamples of a half of 4,000": (4_000, 2_000),
    "subsamples of a tenth of 20,000": (20_000, 2_000),
}


def symmetric_loans(count: int, seed: int) -> Loans:
    rng = np.random.default_rng(named_seed("false alarms", seed))
    values = np.asfortranarray(rng.standard_normal((count, 10), dtype=np.float32))
    defaults = rng.random(count) < logistic(0.35 * values.sum(axis=1, dtype=np.float64) - 2)
    names = [f"x{column}" for column in range(10)]
    return Loans(names, values, np.zeros(10, dtype=bool), defaults, np.arange(1, count + 1))


def p_values(seed: int, count: int, rows: int, partitions: int) -> dict[str, float]:
    loans, logit = symmetric_loans(count, seed), LEARNERS["logit"]()
    settings = {"rows": rows, "features": len(loans.features), "test_size": 0.2}
    auc = {model: np.empty(partitions) for model in BLOCKS}
    for replicate in range(partitions):
        part = draw_partition(loans, Draw(seed, replicate, settings))
        for model, block in BLOCKS.items():
            predict = logit.fit(TrainingSet(part.train.values[:, block], part.train.defaults), 0)
            pd = predict(part.test_values[:, block])
            auc[model][replicate] = score(part.test_defaults, pd)["auc"]
    sample = Sample({}, "auc", False, resampling(count, rows, 0.2), auc)
    return {test: compare_models([sample], test)["p_value"][0].as_py() for test in TESTS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=400)
    parser.add_argument("--partitions", type=int, default=100)
    options = parser.parse_args()
    worst = 0.0
    for case, (count, rows) in CASES.items():
        found = Parallel(n_jobs=-1)(
            delayed(p_values)(seed, count, rows, options.partitions)
            for seed in range(options.data_sets)
        )
        rates = {test: float(np.mean([one[test] < LEVEL for one in found])) for test in TESTS}
        print(
            f"{case}:", ", ".join(f"{test} {rate:.1%}" for test, rate in rates.items()), flush=True
        )
        worst = max(worst, rates["corrected"])
    if worst > MOST_FALSE_ALARMS:
        raise SystemExit(f"missed: the corrected test should stay within {MOST_FALSE_ALARMS:.0%}")


if __name__ == "__main__":
    main()
