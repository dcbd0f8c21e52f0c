"""The two simple forecasts of ELBE that the neural network has to beat, and how all are scored.

A forecast has a row for each of a split's new cohorts, and a column for each *horizon*, which is
here a number of months in default.
"""

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.elbe_forecast.rows import Split

# No penalty is tiny: the inputs are collinear, and a lucky fit of a dozen rows extrapolates wildly.
_PENALTIES = np.geomspace(1, 1000, 10)
_MIN_ROWS_FOR_RIDGE = 3


def ridge(split: Split) -> Floats:
    """Forecast by a ridge regression for each horizon, with its penalty chosen by leave-one-out."""
    from sklearn.linear_model import RidgeCV

    forecast = np.full(split.new.elbe.shape, np.nan)
    for horizon, elbe in enumerate(split.train.elbe.T):
        known = ~np.isnan(elbe)
        if known.sum() >= _MIN_ROWS_FOR_RIDGE:
            fitted = RidgeCV(_PENALTIES).fit(split.inputs[known], elbe[known])
            forecast[:, horizon] = fitted.predict(split.new_inputs)
        elif known.any():
            forecast[:, horizon] = elbe[known].mean()
    return forecast


def last_year(split: Split) -> Floats:
    """Forecast each horizon by the segment's latest earlier training cohort, or the mean."""
    train = split.train
    mean_curve = np.ma.masked_invalid(train.elbe).mean(axis=0).filled(np.nan)
    forecast = np.tile(mean_curve, (len(split.new.year), 1))
    for curve, segment, year in zip(forecast, split.new.segment, split.new.year, strict=True):
        earlier = np.flatnonzero((train.segment == segment) & (train.year < year))
        for elbe in train.elbe[earlier[np.argsort(train.year[earlier])]]:
            np.copyto(curve, elbe, where=~np.isnan(elbe))
    return forecast


def accuracy(actual: Floats, forecast: Floats) -> dict[str, float]:
    """Score a forecast wherever both values are known. What cannot be computed is left out."""
    known = ~np.isnan(actual - forecast)
    actual = actual[known]
    forecast = forecast[known]
    if not len(actual):
        return {}
    squared = float(np.mean((actual - forecast) ** 2))
    scores = {"rmse": squared**0.5}
    if np.ptp(actual):
        scores["r2"] = 1 - squared / float(actual.var())
        if np.ptp(forecast):
            scores["correlation"] = float(np.corrcoef(actual, forecast)[0, 1])
    return scores
