"""One epoch of minibatch Adam for `mlp`, a network with one hidden layer of ReLU units.

The layer is so small that calls to a library would cost more than the arithmetic. So the whole
epoch is one compiled loop, which takes each loan forward and back while it is in the cache.
"""

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.learners.compiled.compiling import kernel

_DECAY = 0.9
_SQUARE_DECAY = 0.999
_EPSILON = 1e-8


@kernel
def layers_in(flat: Floats, units: int) -> tuple[Floats, Floats]:
    """Give views of the hidden and the output layer, each with its bias last."""
    return flat[: -units - 1].reshape(-1, units), flat[-units - 1 :]


@kernel
def train_epoch(
    state: Floats,
    units: int,
    rows: tuple[Floats, Floats, Floats],
    schedule: tuple[Indices, int, int],
    rate: float,
    alpha: float,
) -> float:
    """Train for one epoch, and give the mean loss.

    `state` has the parameters and Adam's two moments as its rows, and is updated. `rows` are the
    inputs, defaults and weights. `schedule` is their order, the batch size and the steps so far.
    """
    order, batch_size, step = schedule
    parameters = state[0]
    first = state[1]
    second = state[2]
    gradient = np.zeros_like(parameters)
    is_weight = np.ones_like(parameters)
    total = 0.0
    is_weight[-2 * units - 1 : -units - 1] = is_weight[-1] = 0.0
    for start in range(0, len(order), batch_size):
        batch = order[start : start + batch_size]
        gradient[:] = 0.0
        loss, weight = _backpropagate(parameters, gradient, units, rows, batch)
        step += 1
        size = rate * np.sqrt(1 - _SQUARE_DECAY**step) / (1 - _DECAY**step)
        for at in range(len(parameters)):
            shrink = alpha * is_weight[at] * parameters[at]
            loss += shrink * parameters[at] / 2
            slope = (gradient[at] + shrink) / weight
            first[at] = _DECAY * first[at] + (1 - _DECAY) * slope
            second[at] = _SQUARE_DECAY * second[at] + (1 - _SQUARE_DECAY) * slope * slope
            parameters[at] -= size * first[at] / (np.sqrt(second[at]) + _EPSILON)
        total += loss / weight * len(batch)
    return total / len(order)


@kernel
def _backpropagate(
    parameters: Floats,
    gradient: Floats,
    units: int,
    rows: tuple[Floats, Floats, Floats],
    batch: Indices,
) -> tuple[float, float]:
    """Add the batch's gradient of the summed log loss; return that loss and the batch's weight."""
    inputs, defaults, weights = rows
    hidden, output = layers_in(parameters, units)
    of_hidden, of_output = layers_in(gradient, units)
    features = inputs.shape[1]
    active = np.empty(units)
    back = np.empty(units)
    loss = weight = 0.0
    for row in batch:
        for unit in range(units):
            active[unit] = hidden[features, unit]
        for feature in range(features):
            value = inputs[row, feature]
            for unit in range(units):
                active[unit] += value * hidden[feature, unit]
        log_odds = output[units]
        for unit in range(units):
            active[unit] = max(active[unit], 0.0)
            log_odds += active[unit] * output[unit]
        small = np.exp(-abs(log_odds))
        loss += weights[row] * (max(log_odds, 0.0) + np.log1p(small) - defaults[row] * log_odds)
        weight += weights[row]
        error = weights[row] * ((1.0 if log_odds > 0 else small) / (1 + small) - defaults[row])
        of_output[units] += error
        for unit in range(units):
            of_output[unit] += error * active[unit]
            back[unit] = error * output[unit] * (active[unit] > 0)
            of_hidden[features, unit] += back[unit]
        for feature in range(features):
            value = inputs[row, feature]
            for unit in range(units):
                of_hidden[feature, unit] += value * back[unit]
    return loss, weight
