"""A synthetic book with a known truth, and its spec, for the tests of the blocks."""

import numpy as np
import pandas as pd

KERNEL = {"backend": "kernel", "n_estimators": 60, "max_depth": 3, "learning_rate": 0.1}


def log_odds(frame):
    return frame["debt"] - 0.6 * frame["income"] + (frame["job"] == "none") - 2


def loans(rows=6000):
    """`region` is no feature, and the loans of the south are riskier than the features say."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((rows, 4)), columns=["n1", "debt", "n2", "income"])
    frame["job"] = rng.choice(["none", "clerk", "cook"], rows)
    frame["region"] = rng.choice(["north", "south", "isle", None], rows, p=[0.6, 0.3, 0.005, 0.095])
    risk = log_odds(frame) + (frame["region"] == "south")
    return frame.assign(bad=(rng.logistic(size=rows) < risk).astype(int))


def spec(frame, replicates=10, **others):
    frame.to_csv("loans.csv", index=False)
    return {
        "task": "pd_models",
        "data": {"path": "loans.csv", "target": "bad", "drop": "region"},
        "models": {"logit": {}, "xgboost": KERNEL},
        "studies": {"s": {"replicates": replicates}},
        **others,
    }


def chapter_of(run, title):
    """Give one chapter, without drawing the report."""
    [chapter] = (one for one in run.task.report(run) if one.title == title)
    return chapter
