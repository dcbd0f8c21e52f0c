"""The learner `deep_net`, which hands its fit to the trainer of its `backend`.

That is PyTorch or our own kernel. Both are slow to import, so neither is imported until a fit.
"""

from itertools import pairwise

import creditsim
from creditsim_tasks.learners.base import FittedModel, Learner, library_gpu_errors
from creditsim_tasks.learners.neural.network_settings import NetworkSettings
from creditsim_tasks.learners.neural.network_training import fit_network
from creditsim_tasks.learners.training import TrainingSet


class DeepNet(NetworkSettings, Learner):
    """This is a multilayer perceptron on scaled columns."""

    name = "deep_net"

    def check(self, *, weighted: bool) -> None:
        if self.backend == "library":
            creditsim.check_library("torch")

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        if self.backend == "kernel":
            from creditsim_tasks.learners.neural.kernel_network import KernelTrainer

            return fit_network(KernelTrainer, self, train, seed)
        from creditsim_tasks.learners.neural.torch_training import TorchTrainer, fast_and_repeatable

        with fast_and_repeatable(), library_gpu_errors():
            return fit_network(TorchTrainer, self, train, seed)

    def gpu_problem(self) -> str | None:
        import torch

        if torch.version.cuda is None:
            return "the installed PyTorch is built without CUDA"
        try:
            # `is_available` is also true of a GPU that this build has no code for.
            (torch.ones(1, device="cuda") + 1).item()
        except RuntimeError as error:
            return f"PyTorch cannot use the GPU ({str(error).splitlines()[0]})"
        return None

    def cost(self, rows: int, features: int) -> float:
        weights = sum(a * b for a, b in pairwise((features, *self.hidden_layer_sizes)))
        epochs = min(self.epochs, 6) if self.early_stopping else self.epochs
        return (5e-11 if self.backend == "kernel" else 1e-10) * rows * weights * epochs

    def copy_bytes(self, *, sparse: bool) -> float:
        return 0 if sparse and self.device == "cpu" else 4
