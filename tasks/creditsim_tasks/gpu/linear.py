"""Many fits of `logit` or `lasso` at once on a GPU, by Newton's method in `linear.cu`.

Each fit has a struct of its buffers and settings, and a `Newton` state with its phase. `_minimise`
launches the kernels of one step for all the fits, again and again until each has converged or
given up. A last kernel gives the log odds of the loans that were asked about.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from creditsim.task import GpuError
from creditsim_tasks.arrays import logistic
from creditsim_tasks.gpu.book import Books, Extent
from creditsim_tasks.gpu.columns import Scaling, bytes_for_scaled_rows, scaled_rows, scalings
from creditsim_tasks.gpu.device import Buffer, Gpu, Struct, parts_for, tiles_in
from creditsim_tasks.gpu.scoring import sums_by_loan
from creditsim_tasks.gpu.source import constant, dtype_of
from creditsim_tasks.learners.base import FittedModel
from creditsim_tasks.learners.fits import Answer, Fit
from creditsim_tasks.learners.linear.logit import Linear, LinearModel

_ROWS_IN_A_BLOCK = 4096
"""Sums in single precision run over this many rows, unless the blocks would take too much room."""
_MAX_PRODUCT_CELLS = 2**24
_BYTES_PER_ROW = 24
_MAX_TRIES_OF_A_STEP = 50
"""The kernels give up sooner. This limit keeps a faulty GPU from running for ever."""


class _Solved(NamedTuple):
    intercept: float
    slopes: Buffer
    converged: bool


def bytes_needed(fit: Fit, extent: Extent) -> int:
    width = len(extent.ranks)
    squares = width**2 * (16 + 4 * _blocks(extent.rows, width))
    moments = 16 * width * parts_for(extent.rows)
    return bytes_for_scaled_rows(extent) + _BYTES_PER_ROW * extent.rows + squares + moments


def fit_all(books: Books, fits: Sequence[Fit]) -> list[Answer]:
    trained = [fit.train.values for fit in fits]
    choices = [cast(Linear, fit.path[0]).scaling for fit in fits]
    # Beside a special code such as 999999, rounding a column would move a weakly penalised optimum.
    scaled = scalings(books, trained, choices, exact=True)
    rows = scaled_rows(books, list(zip(trained, scaled, strict=True)))
    solved = _solve_paths(books.device, fits, scaled, rows)
    scorings = [
        [
            {"slopes": one.slopes, "inputs": scaling.inputs, "width": scaling.inputs.size}
            for one in path
        ]
        for scaling, path in zip(scaled, solved, strict=True)
    ]
    sums = sums_by_loan(books, "sum_slopes", fits, scorings)
    answers = []
    for fit, scaling, path, by_set in zip(fits, scaled, solved, sums, strict=True):
        pds = [
            [logistic(one.intercept + total) for one, total in zip(path, own, strict=True)]
            for own in by_set
        ]
        models = [_on_host(books.device, scaling, one) for one in path if fit.keeps_models]
        warnings = [
            learner.not_converged()
            for learner, one in zip(cast(Sequence[Linear], fit.path), path, strict=True)
            if not one.converged
        ]
        answers.append(Answer(pds, models, warnings))
    return answers


def _blocks(rows: int, width: int) -> int:
    return max(1, min(math.ceil(rows / _ROWS_IN_A_BLOCK), _MAX_PRODUCT_CELLS // width**2))


def _solve_paths(
    device: Gpu, fits: Sequence[Fit], scaled: Sequence[Scaling], rows: Sequence[Buffer]
) -> list[list[_Solved]]:
    """Go from the strongest penalty to the weakest, each fit starting at the one before."""
    newtons = device.zeros("Newton", len(fits))
    items = [
        _linear(device, fit, scaled[at], rows[at], newtons.part(at, 1))
        for at, fit in enumerate(fits)
    ]
    paths = [cast(Sequence[Linear], fit.path) for fit in fits]
    ordered = [sorted({learner.C for learner in path}) for path in paths]
    rates = [fit.train.default_rate() for fit in fits]
    # These are rounded, since the last bit of a logarithm differs between machines.
    intercepts = np.array([math.log(rate / (1 - rate)) for rate in rates], np.float32)
    solved: dict[tuple[int, float], _Solved] = {}
    for place in range(max(map(len, ordered))):
        going = {at: own[place] for at, own in enumerate(ordered) if place < len(own)}
        start = np.zeros(len(fits), dtype_of("Newton"))
        start["intercept"] = intercepts
        start["value"] = np.inf  # Then the first try, which is of the start itself, is taken.
        start["phase"] = constant("CONVERGED")
        start["phase"][list(going)] = constant("TRYING")
        device.write(newtons, start)
        penalised = [{**items[at], "strength": 1 / C} for at, C in going.items()]
        ends = _minimise(device, penalised, newtons)
        intercepts = ends["intercept"]
        for at, C in going.items():
            slopes = device.zeros("double", items[at]["width"])
            device.copy(items[at]["slopes"], slopes)
            converged = ends["phase"][at] == constant("CONVERGED")
            solved[at, C] = _Solved(float(intercepts[at]), slopes, bool(converged))
    return [[solved[at, learner.C] for learner in path] for at, path in enumerate(paths)]


def _minimise(device: Gpu, items: Sequence[Struct], newtons: Buffer) -> NDArray[Any]:
    table = device.table("Linear", items)
    parts = parts_for(max(item["count"] for item in items))
    tiles = max(tiles_in(item["width"], item["width"]) * item["blocks"] for item in items)
    launches = {
        "try_step": parts,
        "judge_step": 1,
        "sum_moments": parts,
        "choose_working_set": 1,
        "multiply_hessian": tiles,
        "multiply_hessian_precisely": max(item["width"] for item in items),
        "find_step": 1,
    }
    for _ in range(_MAX_TRIES_OF_A_STEP * (2 + max(item["max_iter"] for item in items))):
        for kernel, count in launches.items():
            device.launch(kernel, table, count)
        states = device.download(newtons)
        if (states["phase"] != constant("TRYING")).all():
            return states
    raise GpuError("a linear fit goes on past its last step")


def _linear(device: Gpu, fit: Fit, scaling: Scaling, rows: Buffer, newton: Buffer) -> Struct:
    learner = cast(Linear, fit.path[0])
    count = len(fit.train)
    width = scaling.inputs.size
    blocks = _blocks(count, width)
    by_column = ("slopes", "changes", "tried", "solution")
    return {name: device.zeros("double", width) for name in by_column} | {
        "rows": rows,
        "defaults": device.upload("u8", fit.train.defaults),
        "weights": device.upload("double", fit.train.weights_or_ones()),
        "deviations": device.upload("double", scaling.deviations),
        "newton": newton,
        "gradient": device.zeros("double", width + 1),
        "means": device.zeros("double", width + 1),
        "working": device.zeros("int", width),
        "log_odds": device.zeros("double", count),
        "roots": device.zeros("float", count),
        "losses": device.zeros("double", parts_for(count)),
        "moments": device.zeros("double", parts_for(count) * 2 * (width + 1)),
        "products": device.zeros("float", blocks * width**2),
        "hessian": device.zeros("double", width**2),
        "system": device.zeros("double", width * (width + 1)),
        "tol": learner.tol,
        "count": count,
        "width": width,
        "blocks": blocks,
        "rows_in_a_block": math.ceil(count / blocks),
        "is_lasso": learner.is_lasso,
        "max_iter": min(learner.max_iter, 2**30),
    }


def _on_host(device: Gpu, scaling: Scaling, solved: _Solved) -> FittedModel:
    from creditsim_tasks.learners.linear.newton import Solution

    slopes = device.download(solved.slopes)
    return LinearModel(scaling.scaler, Solution(solved.intercept, slopes, solved.converged))
