"""Balancing, which gives defaults more say in a fit. It changes only the training rows."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from creditsim_tasks.learners.base import small_seed
from creditsim_tasks.learners.columns.scaling import scaler
from creditsim_tasks.learners.training import Resampled, TooFewDefaults, TrainingSet
from creditsim_tasks.matrices import plain

Balance = Literal[
    "none",
    "weights",
    "smote",
    "random_oversampling",
    "random_undersampling",
    "tomek_links",
    "smote_tomek",
    "cluster_centroids",
]

_SMOTE_NEIGHBOURS = 5
_ROUNDING = 1e-9


def resamples(method: str) -> bool:
    return method not in ("none", "weights")


def aims_at_a_share(method: str) -> bool:
    """Say whether the method resamples until defaults make up the share `balance_to`."""
    return method not in ("none", "weights", "tomek_links")


def balanced(train: TrainingSet, method: Balance, default_share: float, seed: int) -> TrainingSet:
    if method == "none":
        return train
    return train.derived(_balanced, method, default_share, seed)


def _balanced(train: TrainingSet, method: Balance, default_share: float, seed: int) -> TrainingSet:
    if method == "weights":
        return train.weighted_to(0.5)
    # The copies hold no derived data, so no cycle of references keeps a finished draw alive.
    if aims_at_a_share(method) and (train.defaults.sum() + 1) / len(train) >= default_share:
        return replace(train)
    sampler = _sampler(method, train, default_share / (1 - default_share), small_seed(seed))
    # Distances are in standard deviations. Not centring leaves them alone, and keeps zeros exact.
    scaling = train.derived(scaler)
    sd = np.where(np.isfinite(scaling.sd), scaling.sd, 1.0)
    scaled, defaults = sampler.fit_resample(
        scaling.completed(plain(train.values)) / sd, train.defaults.astype(np.int8)
    )
    # A centroid's rounding error would tell a tree which class a row is from.
    at_commonest = np.abs(scaled - scaling.commonest / sd) < _ROUNDING
    complete = np.where(at_commonest, scaling.commonest, (scaled * sd).astype(np.float32))
    features = train.values.shape[1]
    values = np.asfortranarray(complete[:, :features])
    for flag, feature in enumerate(scaling.flagged, start=features):
        values[complete[:, flag] > 0.5, feature] = np.nan
    again = partial(_balanced, method=method, default_share=default_share, seed=seed)
    source = Resampled(replace(train), again)
    return TrainingSet(values, defaults.astype(bool), resampled=source, encoded_from=train.origins)


def _sampler(method: Balance, train: TrainingSet, odds: float, seed: int) -> Any:
    from imblearn import combine, over_sampling, under_sampling

    target = {"sampling_strategy": odds, "random_state": seed}
    if method == "tomek_links":
        return under_sampling.TomekLinks(sampling_strategy=[0])
    if method == "random_oversampling":
        return over_sampling.RandomOverSampler(**target)
    if method == "random_undersampling":
        return under_sampling.RandomUnderSampler(**target)
    if method == "cluster_centroids":
        return under_sampling.ClusterCentroids(**target)
    neighbours = min(_SMOTE_NEIGHBOURS, int(train.defaults.sum()) - 1)
    if neighbours < 1:
        raise TooFewDefaults("SMOTE needs two defaults to train on")
    smote = over_sampling.SMOTE(k_neighbors=neighbours, **target)
    return smote if method == "smote" else combine.SMOTETomek(smote=smote, **target)
