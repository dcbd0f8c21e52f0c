"""Grid search by cross-validation."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np

from creditsim.task import Better, digest
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting import metrics
from creditsim_tasks.learners.base import FittedModel, Learner, checked_pds
from creditsim_tasks.learners.training import Fold, TrainingSet

TuningMetric = Literal["auc", "gini", "ks", "average_precision", "brier", "log_loss"]


def paths(candidates: Sequence[Learner]) -> list[list[int]]:
    """The candidates' positions, grouped so that one `fit_path` answers each group."""
    grouped = defaultdict(list)
    for position, learner in enumerate(candidates):
        others = learner.model_dump(mode="json", exclude=set(learner.path_settings))
        grouped[digest(others)].append(position)
    return list(grouped.values())


def fit_all(
    candidates: Sequence[Learner], train: TrainingSet, seed: int
) -> Iterator[tuple[int, FittedModel]]:
    """Each candidate's position and its fit, with one path in memory at a time."""
    for positions in paths(candidates):
        path = [candidates[position] for position in positions]
        yield from zip(positions, path[0].fit_path(path, train, seed), strict=True)


def cross_validate(
    candidates: Sequence[Learner], folds: Iterable[Fold], metric: TuningMetric, seed: int
) -> Floats:
    """Each candidate's mean score on the held-out folds."""
    scores = []
    for train, held_out in folds:
        scores.append(np.empty(len(candidates)))
        for position, model in fit_all(candidates, train, seed):
            pd = checked_pds(model, held_out.values)
            scores[-1][position] = metrics.score(held_out.defaults, pd)[metric]
    return np.asarray(np.mean(scores, axis=0))


def best_of(scores: Floats, metric: TuningMetric) -> int:
    """The first of the best."""
    return int(
        scores.argmin() if metrics.SCORES[metric].better is Better.LOWER else scores.argmax()
    )
