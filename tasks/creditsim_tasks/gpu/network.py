"""Many fits of `deep_net` at once on a GPU, with the kernels of `network.cu`.

A *pass* takes one network over some loans, to train on them or to score them. `_run` steps through
the minibatches of many passes together. Each fit draws its first weights, held-out loans and order
of loans as it would on the processor, so the two devices differ only in rounding.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import cast

import numpy as np

from creditsim_tasks.arrays import Floats, logistic
from creditsim_tasks.gpu.book import Books, Extent
from creditsim_tasks.gpu.columns import Scaling, bytes_for_scaled_rows, scaled_rows, scalings
from creditsim_tasks.gpu.device import Buffer, Gpu, Struct, parts_for, tiles_in
from creditsim_tasks.gpu.source import constant
from creditsim_tasks.learners.base import FittedModel
from creditsim_tasks.learners.fits import Answer, Fit
from creditsim_tasks.learners.neural.deep_net import DeepNet
from creditsim_tasks.learners.neural.network_training import (
    EarlyStopping,
    Layer,
    first_layers,
    relative_weights,
)
from creditsim_tasks.matrices import Features

_MIN_ROWS_SCORED_AT_ONCE = 1024
_COPIES_OF_A_WEIGHT = 4
"""The copies are the weight, its two moments, and the weight at the best epoch."""


class _Network:
    """This is one fit's network on the device, with the state of its training."""

    def __init__(self, device: Gpu, fit: Fit, scaling: Scaling) -> None:
        self.settings = settings = cast(DeepNet, fit.path[0])
        self.scaling = scaling
        self.rng = np.random.default_rng(fit.seed)
        layers = first_layers(settings, scaling.inputs.size, fit.train.default_rate(), self.rng)
        self.train, self.held_out = fit.train, None
        if settings.early_stopping:
            self.train, self.held_out = fit.train.holding_out(
                settings.validation_fraction, self.rng
            )
        self.stopping = EarlyStopping(settings)
        self.shapes = [layer.weights.shape for layer in layers]
        self.batch_size = min(settings.batch_size, len(self.train))
        self.room = max(self.batch_size, _MIN_ROWS_SCORED_AT_ONCE)
        flat = np.concatenate([part.ravel() for layer in layers for part in layer])
        self.weights = device.upload("float", flat)
        self.best_weights: Buffer | None = None
        self.common: Struct = {
            "layers": device.table("Layer", self._layers(device)),
            "decay": device.table(
                "Decay", [{"first": 1, "second": 1, "step_size": 0, "root_scale": 0}]
            ),
            "learning_rate": settings.learning_rate_init,
            "alpha": settings.alpha,
            "depth": len(layers),
            "activation": constant(settings.activation.upper()),
            "solver": constant(settings.solver.upper()),
        }

    def training_pass(self, device: Gpu, rows: Buffer) -> Struct:
        return {
            **self.common,
            "rows": rows,
            "order": device.zeros("int", len(self.train)),
            "defaults": device.upload("u8", self.train.defaults),
            "weights": device.upload("float", relative_weights(self.train)),
            "log_odds": None,
            "count": len(self.train),
            "batch_size": self.batch_size,
        }

    def scoring_pass(self, device: Gpu, rows: Buffer) -> Struct:
        count = rows.size // (self.scaling.inputs.size + 1)
        return {
            **self.common,
            **dict.fromkeys(("order", "defaults", "weights")),
            "rows": rows,
            "log_odds": device.zeros("float", count),
            "count": count,
            "batch_size": self.room,
        }

    def watch(self, device: Gpu, epoch: int, log_odds: Floats) -> None:
        """Judge an epoch by the log odds of the held-out loans, and keep its weights if best."""
        assert self.held_out is not None
        signs = np.where(self.held_out.defaults, -1.0, 1.0)
        with np.errstate(invalid="ignore"):  # A network that diverges fails by its PDs, and alone.
            losses = np.logaddexp(0, signs * log_odds) * relative_weights(self.held_out)
        if self.stopping.is_best(epoch, float(losses.mean())):
            self.best_weights = self.best_weights or device.zeros("float", self.weights.size)
            device.copy(self.weights, self.best_weights)

    def warnings(self) -> list[str]:
        is_cut_short = self.held_out is not None and not self.stopping.has_stopped
        return [self.stopping.not_converged()] if is_cut_short else []

    def on_host(self, device: Gpu) -> FittedModel:
        from creditsim_tasks.learners.neural.kernel_network import Network, TrainedNetwork

        ends = np.cumsum([(fan_in + 1) * fan_out for fan_in, fan_out in self.shapes])
        parts = np.split(device.download(self.weights), ends[:-1])
        blocks = [
            part.reshape(-1, shape[1]) for part, shape in zip(parts, self.shapes, strict=True)
        ]
        layers = [Layer(block[:-1], block[-1]) for block in blocks]
        return TrainedNetwork(Network(layers, self.settings.activation), self.scaling.scaler)

    def _layers(self, device: Gpu) -> list[Struct]:
        layers: list[Struct] = []
        inputs = device.zeros("float", self.room * (self.shapes[0][0] + 1))
        start = 0
        for fan_in, fan_out in self.shapes:
            size = (fan_in + 1) * fan_out
            outputs = device.zeros("float", self.room * (fan_out + 1))
            layers.append(
                {
                    "weights": self.weights.part(start, size),
                    "first_moments": device.zeros("float", size),
                    "second_moments": device.zeros("float", size),
                    "inputs": inputs,
                    "outputs": outputs,
                    "errors": device.zeros("float", self.batch_size * fan_out),
                    "fan_in": fan_in,
                    "fan_out": fan_out,
                }
            )
            inputs = outputs
            start += size
        return layers


def bytes_needed(fit: Fit, extent: Extent) -> int:
    settings = cast(DeepNet, fit.path[0])
    sizes = (len(extent.ranks), *settings.hidden_layer_sizes, 1)
    weights = _COPIES_OF_A_WEIGHT * sum(fan_in * fan_out for fan_in, fan_out in pairwise(sizes))
    outputs = 2 * sum(sizes) * max(min(settings.batch_size, extent.rows), _MIN_ROWS_SCORED_AT_ONCE)
    asked = sum(values.size for values in fit.asked)
    return bytes_for_scaled_rows(extent) + 4 * (weights + outputs + asked + 3 * extent.rows)


def fit_all(books: Books, fits: Sequence[Fit]) -> list[Answer]:
    """Fit the networks. They have no `path_settings`, so a path's candidates are all the same."""
    device = books.device
    choices = [cast(DeepNet, fit.path[0]).scaling for fit in fits]
    scaled = scalings(books, [fit.train.values for fit in fits], choices)
    networks = [_Network(device, fit, one) for fit, one in zip(fits, scaled, strict=True)]
    _train(books, networks)
    pds: dict[_Network, list[Floats]] = {net: [] for net in networks}
    # A network has one set of buffers for its layers, so its sets of loans take turns.
    for turn in range(max(len(fit.asked) for fit in fits)):
        asked = {
            net: fit.asked[turn]
            for fit, net in zip(fits, networks, strict=True)
            if turn < len(fit.asked)
        }
        passes = _scoring_passes(books, asked)
        for net, log_odds in zip(passes, _log_odds(device, list(passes.values())), strict=True):
            with np.errstate(invalid="ignore"):
                pds[net].append(logistic(log_odds))
    return [
        Answer(
            [[pd] * len(fit.path) for pd in pds[net]],
            [net.on_host(device)] * len(fit.path) if fit.keeps_models else (),
            net.warnings(),
        )
        for fit, net in zip(fits, networks, strict=True)
    ]


def _train(books: Books, networks: Sequence[_Network]) -> None:
    device = books.device
    rows = scaled_rows(books, [(net.train.values, net.scaling) for net in networks])
    training = {
        net: net.training_pass(device, own) for net, own in zip(networks, rows, strict=True)
    }
    held = {net: net.held_out.values for net in networks if net.held_out is not None}
    watching = _scoring_passes(books, held)
    going = list(networks)
    epoch = 0
    while going:
        for net in going:
            device.write(training[net]["order"], net.rng.permutation(len(net.train)))
        _run(device, [training[net] for net in going], learns=True)
        watched = [net for net in going if net in watching]
        outputs = _log_odds(device, [watching[net] for net in watched])
        for net, log_odds in zip(watched, outputs, strict=True):
            net.watch(device, epoch, log_odds)
        epoch += 1
        going = [
            net for net in going if epoch < net.settings.epochs and not net.stopping.has_stopped
        ]
    for net in networks:
        if net.best_weights is not None:
            device.copy(net.best_weights, net.weights)


def _scoring_passes(books: Books, loans: Mapping[_Network, Features]) -> dict[_Network, Struct]:
    rows = scaled_rows(books, [(values, net.scaling) for net, values in loans.items()])
    return {net: net.scoring_pass(books.device, own) for net, own in zip(loans, rows, strict=True)}


def _log_odds(device: Gpu, passes: Sequence[Struct]) -> list[Floats]:
    if passes:
        _run(device, passes, learns=False)
    return [device.download(one["log_odds"]).astype(np.float64) for one in passes]


def _run(device: Gpu, passes: Sequence[Struct], *, learns: bool) -> None:
    rows = max(one["batch_size"] for one in passes)
    forward, backward, updates = [], [], []
    for level in range(max(one["depth"] for one in passes)):
        layers = [one["layers"].structs[level] for one in passes if level < one["depth"]]
        fan_in, fan_out = (max(layer[side] for layer in layers) for side in ("fan_in", "fan_out"))
        forward.append(("feed_forward", tiles_in(rows, fan_out), level))
        backward.append(("feed_back", tiles_in(rows, fan_in), level))
        updates.append(("update_weights", tiles_in(fan_in + 1, fan_out), level))
    launches = [("gather_minibatch", parts_for(rows, "ROWS_GATHERED"), 0), *forward]
    launches.append(("read_outputs", 1, 0))
    if learns:
        launches += [*reversed(backward[1:]), *updates]
    table = device.table("Pass", passes)
    for step in range(max(math.ceil(one["count"] / one["batch_size"]) for one in passes)):
        for kernel, parts, level in launches:
            device.launch(kernel, table, parts, step, level)
