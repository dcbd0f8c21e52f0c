"""Grid search by cross-validation.

A *path* is the candidates that one fit answers together, such as those that differ only in their
number of trees.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np

from creditsim.task import Better, digest
from creditsim_tasks.arrays import Flags, Floats, Weights
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.stages import Stage, Stages
from creditsim_tasks.learners.base import Learner, uses_gpu_kernel
from creditsim_tasks.learners.fits import Fit
from creditsim_tasks.learners.training import Fold

TuningMetric = Literal["auc", "gini", "ks", "average_precision", "brier", "log_loss"]


def paths(candidates: Sequence[Learner]) -> list[list[int]]:
    """Give the candidates' positions, grouped so that one `fit_path` answers each group."""
    grouped = defaultdict(list)
    for position, learner in enumerate(candidates):
        others = learner.model_dump(mode="json", exclude=set(learner.path_settings))
        grouped[digest(others)].append(position)
    return list(grouped.values())


def held_out_scores(
    candidates: Sequence[Learner],
    tried: Sequence[Sequence[int]],
    folds: Iterable[Fold],
    metric: TuningMetric,
    seed: int,
) -> Stages[Floats]:
    """Score the candidates on each fold, in one stage. `tried` has some or all of their `paths`.

    The result has a row for each fold and a column for each candidate, with 0 for one not tried.
    """
    outcomes: list[tuple[Flags, Weights]] = []

    def fits() -> Iterator[Fit]:
        for train, held_out in folds:
            outcomes.append((held_out.defaults, held_out.weights))
            for path in tried:
                learners = [candidates[position] for position in path]
                yield Fit(learners, train, seed, [held_out.values])

    answers = yield Stage(fits(), uses_gpu_kernel(candidates[0]))
    scores: dict[int, Floats] = defaultdict(lambda: np.zeros(len(candidates)))
    for number, answer in enumerate(answers):
        fold, path = divmod(number, len(tried))
        defaults, weights = outcomes[fold]
        for position, pd in zip(tried[path], answer.pds[0], strict=True):
            scores[fold][position] = metrics.one_score(metric, defaults, pd, weights)
    return np.array(list(scores.values()))


def best_of(scores: Floats, metric: TuningMetric) -> int:
    """Give the position of the best score, or of the first one in a tie."""
    is_a_loss = metrics.SCORES[metric].better is Better.LOWER
    return int(scores.argmin() if is_a_loss else scores.argmax())
