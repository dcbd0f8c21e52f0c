"""A network with one small hidden layer, trained by a compiled loop as scikit-learn trains it."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from creditsim.spec import Count, NonNegative, Positive
from creditsim_tasks.arrays import Floats, Matrix, logistic
from creditsim_tasks.learners.base import FittedModel, FitWarning, Learner
from creditsim_tasks.learners.columns.scaling import Scaler, scaler
from creditsim_tasks.learners.training import TrainingSet


@dataclass(frozen=True)
class OneLayerNetwork(FittedModel):
    """This is a fitted network with one hidden layer. Each layer has its bias last."""

    scaling: Scaler
    hidden: Floats
    output: Floats

    def predict(self, values: Matrix) -> Floats:
        inputs = self.scaling.dense(values, np.float64)
        active = np.maximum(inputs @ self.hidden[:-1] + self.hidden[-1], 0)
        return logistic(active @ self.output[:-1] + self.output[-1])


class Mlp(Learner):
    """This network has ReLU units and Adam, with scikit-learn's defaults and stopping rule."""

    name = "mlp"

    hidden_layer_sizes: tuple[Count, ...] = Field(default=(16,), min_length=1, max_length=1)
    learning_rate_init: Positive = 1e-3
    alpha: NonNegative = 1e-4
    batch_size: Count = 200
    max_iter: Count = 200
    tol: Positive = 1e-4
    n_iter_no_change: Count = 10

    def fit(self, train: TrainingSet, seed: int) -> FittedModel:
        from creditsim_tasks.learners.neural.mlp_kernel import layers_in, train_epoch

        scaling = train.derived(scaler)
        rng = np.random.default_rng(seed)
        units = self.hidden_layer_sizes[0]
        inputs = scaling.dense(train.values, np.float64)
        rate = train.default_rate()
        # The parameters, and Adam's two moments of their gradient.
        state = np.zeros((3, (inputs.shape[1] + 2) * units + 1))
        hidden, output = layers_in(state[0], units)
        hidden[:] = rng.uniform(-1, 1, hidden.shape) * math.sqrt(6 / (inputs.shape[1] + units))
        output[:-1] = rng.uniform(-1, 1, units) * math.sqrt(6 / (units + 1))
        output[-1] = math.log(rate / (1 - rate))
        rows = inputs, train.defaults.astype(np.float64), train.weights_or_ones()
        best = math.inf
        stalled = 0
        steps = math.ceil(len(train) / self.batch_size)
        for epoch in range(self.max_iter):
            schedule = rng.permutation(len(train)), self.batch_size, epoch * steps
            loss = train_epoch(state, units, rows, schedule, self.learning_rate_init, self.alpha)
            stalled = stalled + 1 if loss > best - self.tol else 0
            best = min(best, loss)
            if stalled > self.n_iter_no_change:
                break
        else:
            message = (
                f"did not converge in {self.max_iter} epochs; raise max_iter or learning_rate_init"
            )
            warnings.warn(message, FitWarning, stacklevel=1)

        return OneLayerNetwork(scaling, hidden, output)

    def cost(self, rows: int, features: int) -> float:
        return 6e-8 * rows * (features + 4) * self.hidden_layer_sizes[0]
