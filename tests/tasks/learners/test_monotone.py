"""No PD moves against a `monotone` setting."""

import numpy as np
import pytest

from creditsim_tasks.learners import LEARNERS, TrainingSet
from helpers import book

MODELS = {
    "library": ("xgboost", {"n_estimators": 40}),
    "kernel": ("xgboost", {"n_estimators": 40, "backend": "kernel"}),
    "lightgbm": ("lightgbm", {"n_estimators": 40}),
    "scorecard": ("scorecard", {"min_iv": 0}),
}


def broken_share(model, values, feature, sign):
    grid = np.append(np.linspace(-4, 4, 41), [0, 50, -50])
    pds = []
    for value in np.sort(grid):
        changed = values.copy()
        changed[:, feature] = value
        pds.append(model.predict(changed))
    return (sign * np.diff(pds, axis=0) < 0).any(axis=0).mean()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_pds_follow_the_constraints(name, sparse):
    values, defaults = book(3000, 20, sparse=sparse)
    # Zero is the commonest value, lies in the middle, and is riskier than its neighbours.
    values[(np.arange(3000) % 3 > 0) | (defaults & (np.arange(3000) % 2 > 0)), 0] = 0
    values[::13, 2] = np.nan
    learner, settings = MODELS[name]
    train = TrainingSet(values, defaults)
    monotone = {"0": "increasing", "1": "increasing", "2": "decreasing"}
    bound = LEARNERS[learner](**settings, monotone=monotone).fit(train, 0)
    for feature, sign in enumerate([1, 1, -1]):
        assert broken_share(bound, values[:200], feature, sign) == 0
    assert np.ptp(bound.predict(values)) > 0.1
    assert broken_share(LEARNERS[learner](**settings).fit(train, 0), values[:200], 1, 1) > 0.5
