"""`creditsim power`: how many loans it would take to show a given gain in AUC.

A finished run's scheme gives the standard error of a model's gain on a book of any size. The answer
is the size at which that error is small enough for a test at 5% to have a power of 80%.
"""

import math
from functools import partial
from typing import Any

import pyarrow as pa

import creditsim
from creditsim import InputError
from creditsim.statistics import Estimate
from creditsim.tables import typed_table
from creditsim.task import Sample
from creditsim_tasks.fitting.model import kind_of
from creditsim_tasks.pd_models.spec import PdSpec
from creditsim_tasks.pd_models.stored.places import CellKey, describe, fullest

_MAX_SIZE = 1e9
_FEW_DEFAULTS = 80
_FAR = 15
"""The answer has been checked up to about this many times the run's own loans."""


def loans_needed(run: creditsim.Run, difference: float) -> tuple[pa.Table, list[str]]:
    """Give a row for each model but the baseline, and notes on what the answer assumes."""
    spec = run.spec
    if not isinstance(spec, PdSpec):
        raise InputError(f"{run.path} is a run of {spec.task}, and power needs one of pd_models")
    if spec.is_back_test:
        raise InputError(f"{run.path} is a back-test, and power needs a run with replicates")
    if spec.inference.allows_for_years:
        raise InputError(
            f"{run.path} walks forward, where the number of years limits a test as much as that of "
            "loans. `creditsim report` gives the smallest gain that it could have shown."
        )
    if not 0 < difference < 0.5:
        raise InputError(
            f"--difference is a gain in AUC between 0 and 0.5, such as 0.01; got {difference:g}"
        )
    baseline = spec.baseline_model
    if len(spec.models) < 2:
        raise InputError(f"{run.path} has only {baseline}; add a model to compare it with")
    samples = {
        CellKey.of(sample.cell): sample
        for sample in run.samples(["auc"])
        if sample.count(baseline) > 1
    }
    if not samples:
        raise InputError(f"{run.path} has fewer than two replicates of {baseline}; run more first")
    cell = fullest(samples)
    rate = run.sql("select avg(defaulted::int) from loans")[0][0].as_py()
    rows: list[dict[str, Any]] = []
    for model in (label for label in spec.models if label != baseline):
        loans = cell.rows * _size(spec, samples[cell], (model, baseline), difference)
        rows.append({"model": model, "loans": _rounded(loans), "defaults": _rounded(loans * rate)})
    notes = [
        f"With so many loans, a true gain of {difference:g} in AUC over {baseline} is significant "
        "at 5% four times in five, in one test that was chosen beforehand.",
        f"That is judged by the study {describe(cell)}. It assumes loans like those, of which "
        f"{rate:.2%} default, the same splits and replicates, and two models whose PDs differ as "
        "much as these do.",
    ]
    if cell.rows * rate < _FEW_DEFAULTS:
        notes.append(
            f"With under {_FEW_DEFAULTS} defaults to judge by, the answer is rough, and tends to "
            "be too high."
        )
    if any(row["loans"] is None for row in rows):
        notes.append("There is no answer for a model whose gain never varies, or has not been run.")
    if any((row["loans"] or 0) > _FAR * cell.rows for row in rows):
        notes.append(f"An answer above {_FAR * cell.rows:,} loans is far from this run, and rough.")
    return typed_table(rows, {"model": str, "loans": int, "defaults": int}), notes


def _size(spec: PdSpec, sample: Sample, pair: tuple[str, str], difference: float) -> float:
    """Give the book that would show the difference, as a multiple of the run's loans, or NaN."""
    from scipy.optimize import brentq

    noise_decay = min(kind_of(model, spec.models[model] or {}).noise_decay for model in pair)
    error = partial(spec.inference.error_on_another_book, sample, pair, noise_decay=noise_decay)
    wanted = difference / Estimate(0, 1, math.inf).detectable()  # A gain needs 2.8 errors.
    if not error(1 / _MAX_SIZE) > wanted > error(_MAX_SIZE):
        return math.nan
    limit = math.log(_MAX_SIZE)
    return math.exp(brentq(lambda log_size: error(math.exp(log_size)) - wanted, -limit, limit))


def _rounded(count: float) -> int | None:
    """Round a count to two digits, which is all that it is good for."""
    return None if math.isnan(count) else math.ceil(float(f"{count:.2g}"))
