"""The deep network as a learner. PyTorch is imported when it first fits."""

from itertools import pairwise

from creditsim_tasks.learners.base import FittedModel, Learner
from creditsim_tasks.learners.neural.network_settings import NetworkSettings
from creditsim_tasks.learners.training import TrainingSet


class DeepNet(NetworkSettings, Learner):
    """A multilayer perceptron in PyTorch, on standardised columns."""

    name = "deep_net"

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        from creditsim_tasks.learners.neural.network_training import fit_network

        return fit_network(self, train, seed)

    def cost(self, rows: int, features: int) -> float:
        weights = sum(a * b for a, b in pairwise((features, *self.hidden_layer_sizes)))
        epochs = min(self.epochs, 6) if self.early_stopping else self.epochs
        return 1e-10 * rows * weights * epochs
