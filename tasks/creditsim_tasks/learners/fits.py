"""Requests for fits, and their answers.

A unit does not call a learner itself. It asks for a list of `Fit`s, so that a GPU can do those of
many units at once (`gpu.fitting.fit_many`). On the processor, `fit_in_turn` answers them.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from creditsim_tasks.arrays import Floats
from creditsim_tasks.learners.base import FittedModel, Learner, checked_path
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Features


class Fit(NamedTuple):
    """This is a request to fit on some loans, and to give the PDs of others."""

    path: Sequence[Learner]
    """These candidates differ only in their `path_settings`."""
    train: TrainingSet
    seed: int
    asked: Sequence[Features] = ()
    """The PDs of these sets of loans are wanted."""
    keeps_models: bool = False

    @property
    def pds(self) -> int:
        """Count the PDs that its answer will hold."""
        return len(self.path) * sum(map(len, self.asked))


class Answer(NamedTuple):
    """This is what came of a `Fit`. It never depends on the other fits of the call."""

    pds: Sequence[Sequence[Floats]]
    """They are listed by set of loans, and then by candidate."""
    models: Sequence[FittedModel] = ()
    """There is one for each candidate, if the fit keeps them."""
    warnings: Sequence[str] = ()


def fit_in_turn(fits: Iterable[Fit]) -> Iterator[Answer]:
    """Do each fit on the processor when its answer is wanted, so that only one is in memory."""
    for fit in fits:
        yield _answer(fit)


def _answer(fit: Fit) -> Answer:
    models = fit.path[0].fit_path(fit.path, fit.train, fit.seed)
    pds = [checked_path(models, values) for values in fit.asked]
    return Answer(pds, models if fit.keeps_models else ())
