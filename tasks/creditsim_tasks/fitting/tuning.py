"""Grid search by cross-validation."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np

from creditsim.task import Better, digest
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting import metrics
from creditsim_tasks.learners.base import Learner, checked_path
from creditsim_tasks.learners.training import Fold

TuningMetric = Literal["auc", "gini", "ks", "average_precision", "brier", "log_loss"]


def paths(candidates: Sequence[Learner]) -> list[list[int]]:
    """The candidates' positions, grouped so that one `fit_path` answers each group."""
    grouped = defaultdict(list)
    for position, learner in enumerate(candidates):
        others = learner.model_dump(mode="json", exclude=set(learner.path_settings))
        grouped[digest(others)].append(position)
    return list(grouped.values())


def predict_all(
    candidates: Sequence[Learner], fold: Fold, seed: int
) -> Iterator[tuple[int, Floats]]:
    """Each candidate's position and its held-out PDs, with one path in memory at a time."""
    for positions in paths(candidates):
        path = [candidates[position] for position in positions]
        fitted = path[0].fit_path(path, fold.train, seed)
        yield from zip(positions, checked_path(fitted, fold.held_out.values), strict=True)


def cross_validate(
    candidates: Sequence[Learner], folds: Iterable[Fold], metric: TuningMetric, seed: int
) -> Floats:
    """Each candidate's mean score on the held-out folds."""
    scores = []
    for fold in folds:
        held_out = fold.held_out
        scores.append(np.empty(len(candidates)))
        for position, pd in predict_all(candidates, fold, seed):
            scores[-1][position] = metrics.one_score(
                metric, held_out.defaults, pd, held_out.weights
            )
    return np.asarray(np.mean(scores, axis=0))


def best_of(scores: Floats, metric: TuningMetric) -> int:
    """The first of the best."""
    return int(
        scores.argmin() if metrics.SCORES[metric].better is Better.LOWER else scores.argmax()
    )
