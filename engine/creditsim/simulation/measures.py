"""The performance measures of Morris, White and Crowther (2019), with their Monte Carlo errors.

`quantities` sums up what a method returned, and `measures` picks the formulas, such as bias and
coverage, that those sums allow. Each is a smooth function of means, so its error comes from the
delta method. A chunk is one replicate or a stretch of them, and its influence is its part in the
measure's error. Two methods' influences, chunk by chunk, give a paired error. In `Moments`, d2 to
d4 are sums of powers of deviations from the mean, and w is the deviation of a second quantity.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from creditsim.simulation.moments import Moments
from creditsim.simulation.returned import FIELDS, UNBOUNDED, impossible_values
from creditsim.statistics import Values, least_error_of_share

Truth = float | Mapping[str, float] | None


class Measured(NamedTuple):
    value: float
    mc_error: float
    replicates: int
    influences: Values
    is_share: bool = False


class Measure(NamedTuple):
    """This is a formula, with the quantity of one method that it is to be applied to."""

    formula: Callable[[Moments], Measured]
    moments: Moments

    def measured(self) -> Measured:
        if not len(self.moments.start):
            return Measured(math.nan, math.nan, 0, np.empty(0))
        with np.errstate(all="ignore"):  # One replicate has no error, and gives NaN.
            return self.formula(self.moments)

    def only(self, is_kept: Any) -> "Measure":
        return Measure(self.formula, self.moments.only(is_kept))


def truth_of(parameter: str | None, truth: Truth) -> float | None:
    return truth.get(parameter or "") if isinstance(truth, Mapping) else truth


def named_in(truth: Truth) -> list[str]:
    return list(truth) if isinstance(truth, Mapping) else []


def quantities(
    fields: Mapping[str, Values],
    truth_of_cell: float | None,
    significance: float,
    summed_up: Callable[..., Moments],
) -> dict[str, Moments]:
    """Sum up what one parameter's measures rest on. In its `fields`, NaN stands for no number."""
    fields = dict(fields)
    # Units that an earlier release stored were not checked.
    for field, is_wrong, _ in impossible_values(fields):
        if is_wrong.any():
            fields[field] = np.where(is_wrong, np.nan, fields[field])
    truth: Any = fields.get("truth", truth_of_cell)
    if "truth" in fields and truth_of_cell is not None:
        truth = np.where(np.isnan(truth), truth_of_cell, truth)
    by_replicate = {
        f"mean_{name}": _finite(values)
        for name, values in fields.items()
        if name in ("estimate", "se") or name not in FIELDS
    }
    if "estimate" in fields and truth is not None:
        by_replicate["error"] = by_replicate["mean_estimate"] - truth
    if "se" in fields:
        by_replicate["variance"] = by_replicate["mean_se"] ** 2
    if "low" in fields and "high" in fields:
        by_replicate |= _interval_quantities(fields["low"], fields["high"], truth)
    if "p_value" in fields:
        p_value = fields["p_value"]
        by_replicate["rejection"] = np.where(np.isnan(p_value), np.nan, p_value <= significance)
    moments = {name: summed_up(values) for name, values in by_replicate.items()}
    if "estimate" in fields and "se" in fields:
        errors = by_replicate.get("error", by_replicate["mean_estimate"])
        variances = by_replicate["variance"]
        both = np.where(np.isnan(variances), np.nan, errors)
        moments["error_and_variance"] = summed_up(both, variances)
    return moments


def _finite(values: Values) -> Values:
    is_infinite = np.isinf(values)
    return np.where(is_infinite, np.nan, values) if is_infinite.any() else values


def _interval_quantities(low: Values, high: Values, truth: Any) -> dict[str, Values]:
    with np.errstate(invalid="ignore"):
        width = high - low
    by_replicate = {"width": _finite(width)}
    if (is_unbounded := np.isinf(width)).any():
        by_replicate[UNBOUNDED] = np.where(is_unbounded, 1.0, np.nan)
    if truth is not None:
        is_unknown = np.isnan(width) | np.isnan(truth)
        by_replicate["coverage"] = np.where(is_unknown, np.nan, (low <= truth) & (truth <= high))
    return by_replicate


def measures(by_quantity: Mapping[str, Moments]) -> Iterator[tuple[str, Measure]]:
    """Give the measures that these quantities allow, in the order of the view `performance`."""
    if "error" in by_quantity:
        of_estimates = [("bias", mean, "error"), ("empirical_se", _spread, "error")]
    else:
        of_estimates = [
            ("mean_estimate", mean_or_share, "mean_estimate"),
            ("empirical_se", _spread, "mean_estimate"),
        ]
    others = sorted(
        name for name in by_quantity if name.startswith("mean_") and name != "mean_estimate"
    )
    for name, formula, quantity in [
        *of_estimates,
        ("rmse", _root_mean_square, "error"),
        ("model_se", _root_mean, "variance"),
        ("relative_se_error", _relative_se_error, "error_and_variance"),
        ("coverage", _share, "coverage"),
        *([] if UNBOUNDED in by_quantity else [("width", mean, "width")]),
        ("rejection", _share, "rejection"),
        *((name, mean_or_share, name) for name in others),
    ]:
        if quantity in by_quantity:
            yield name, Measure(formula, by_quantity[quantity])


def _error(squares: float, count: float) -> float:
    """Give the standard error of a mean, from the sum of its terms' squared deviations."""
    return math.sqrt(max(squares, 0) / count / (count - 1)) if count > 1 else math.nan


def mean(chunks: Moments) -> Measured:
    whole = chunks.pooled()
    influences = chunks.size * (chunks.mean - whole.mean) / whole.size
    return Measured(float(whole.mean), _error(whole.d2, whole.size), int(whole.size), influences)


def _share(chunks: Moments) -> Measured:
    measured = mean(chunks)
    share, count = measured.value, measured.replicates
    error = math.sqrt(share * (1 - share) / count) or least_error_of_share(count)
    return measured._replace(mc_error=error, is_share=True)


def mean_or_share(chunks: Moments) -> Measured:
    is_binary = np.all(chunks.is_binary) and chunks.size.sum() > 1
    return _share(chunks) if is_binary else mean(chunks)


def _root(square: Measured) -> Measured:
    root = math.sqrt(square.value)
    slope = 1 / (2 * root) if root else 1.0
    return Measured(root, slope * square.mc_error, square.replicates, slope * square.influences)


def _root_mean(chunks: Moments) -> Measured:
    return _root(mean(chunks))


def _root_mean_square(chunks: Moments) -> Measured:
    whole = chunks.pooled()
    count, bias = whole.size, whole.mean
    mse = bias**2 + whole.d2 / count
    squares = whole.d4 - whole.d2**2 / count + 4 * bias * (whole.d3 + bias * whole.d2)
    influences = (chunks.d2 + chunks.size * (chunks.mean**2 - mse)) / count
    return _root(Measured(mse, _error(squares, count), int(count), influences))


def _influences_on_log_variance(chunks: Moments, whole: Moments) -> Any:
    """Give each chunk's influence on the logarithm of the variance."""
    squares = chunks.d2 + chunks.size * (chunks.mean - whole.mean) ** 2
    return squares / whole.d2 - chunks.size / whole.size if whole.d2 else 0 * squares


def _spread(chunks: Moments) -> Measured:
    """Give the standard deviation s.

    For normal estimates its error is s / √(2(n − 1)), and heavy tails add to that.
    """
    whole = chunks.pooled()
    count = whole.size
    deviation = float(np.sqrt(whole.d2 / (count - 1)))
    excess = whole.d4 / count / np.float64(deviation) ** 4 - 3 if deviation else 0.0
    error = deviation * math.sqrt(1 / (2 * max(count - 1, 1)) + max(excess, 0) / (4 * count))
    influences = deviation / 2 * _influences_on_log_variance(chunks, whole)
    return Measured(deviation, error, int(count), influences)


def _relative_se_error(chunks: Moments) -> Measured:
    """Give the model standard error over the empirical one, less 1.

    The paper's Monte Carlo error takes the estimates as normal and as independent of their standard
    errors. This one does not, since a default rate is neither.
    """
    whole = chunks.pooled()
    count, modelled, empirical = whole.size, whole.second_mean, whole.d2 / whole.size
    if not whole.d2:
        return Measured(math.nan, math.nan, int(count), np.full(len(chunks.start), np.nan))
    ratio = math.sqrt(modelled / whole.d2 * (count - 1))
    squares = (
        whole.w2 / modelled**2
        - 2 * whole.d2w / modelled / empirical
        + (whole.d4 / empirical**2 - count)
    )
    on_modelled = chunks.size * (chunks.second_mean / modelled - 1) / count
    influences = ratio / 2 * (on_modelled - _influences_on_log_variance(chunks, whole))
    return Measured(ratio - 1, ratio / 2 * _error(squares, count), int(count), influences)
