"""How far are four models' PDs from the true ones, as risk grows less linear and defaults rarer?

The books are synthetic. Run this file again to resume it, or to extend it with more replicates.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

import creditsim
from creditsim_tasks import estimators


def generate(rng, nonlinearity, default_rate):
    x = rng.standard_normal((8_000, 5))
    log_odds = x[:, 0] - 0.5 * x[:, 1] + nonlinearity * (np.abs(x[:, 2]) + x[:, 3] * x[:, 4])
    pd = expit(log_odds + brentq(lambda a: expit(log_odds + a).mean() - default_rate, -20, 20))
    return x, rng.random(len(pd)) < pd, pd


def error_of(classifier, **settings):
    def method(book):
        x, defaulted, true_pd = book
        fitted = classifier(**settings).fit(x[:4_000], defaulted[:4_000])
        error = np.abs(fitted.predict_proba(x[4_000:])[:, 1] - true_pd[4_000:])
        return {"relative_error": error.mean() / true_pd.mean()}

    return method


methods = {
    "scorecard": error_of(estimators.ScorecardClassifier),
    "logit": error_of(estimators.LogitClassifier),
    "forest": error_of(estimators.ForestClassifier),
    "boosting": error_of(estimators.BoostingClassifier, max_depth=3),
}
factors = {"nonlinearity": [0, 0.5, 1], "default_rate": [0.02, 0.1]}
run = creditsim.simulate(generate, methods, factors=factors, replicates=20, out="runs/model_risk")
print(run.report())
