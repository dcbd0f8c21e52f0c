"""A simulation's metrics and measures as the samples that `summary`, `compare` and `until` read.

A measure such as the RMSE is no mean of replicates. `MeasureSample` therefore takes its value from
the measure's formula, and the error of a difference from each chunk's influence. A chunk is one
replicate, or a stretch of them in a vectorised study.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from statistics import NormalDist
from typing import Any

import numpy as np

from creditsim.results.samples import Stated
from creditsim.simulation.measures import Measure, Measured, mean_or_share, measures
from creditsim.simulation.moments import of_replicates
from creditsim.simulation.returned import Parameter
from creditsim.simulation.stored import Outcome, Place, Run, outcomes, parameter_column
from creditsim.statistics import (
    CONFIDENCE,
    Estimate,
    Values,
    least_error_of_share,
    unpaired_difference,
)
from creditsim.task.design import INDEPENDENT
from creditsim.task.metrics import Better, Metric, Uncertainty
from creditsim.task.sample import Sample

MEASURES = {
    "bias": Metric(Better.NEAREST_ZERO),
    "empirical_se": Metric(Better.LOWER),
    "rmse": Metric(Better.LOWER),
    "model_se": Metric(Better.NEITHER),
    "relative_se_error": Metric(Better.NEAREST_ZERO),
    "coverage": Metric(Better.NEITHER),
    "width": Metric(Better.LOWER),
    "rejection": Metric(Better.NEITHER),
}
_FEWEST_TO_BE_CONSTANT = 1_000
"""With fewer replicates, an error of zero may only mean that a rare event has not yet come."""
_NO_VALUES = Measure(mean_or_share, of_replicates(np.empty(0)))


@dataclass(frozen=True)
class _PseudoValues(Mapping[str, Values]):
    """This computes each model's pseudo-values on demand, since no interval needs them."""

    by_model: Mapping[str, Measure]

    def __getitem__(self, model: str) -> Values:
        measure = self.by_model[model]
        measured = measure.measured()
        values: Values = (
            measured.value + measured.influences * measured.replicates / measure.moments.size
        )
        return values

    def __iter__(self) -> Iterator[str]:
        return iter(self.by_model)

    def __len__(self) -> int:
        return len(self.by_model)


@dataclass(frozen=True)
class MeasureSample(Sample):
    """This is one measure in one cell. Its `values` are pseudo-values, one for each chunk."""

    by_model: Mapping[str, Measure] = field(default_factory=dict)
    replicates_per_unit: int = 1

    def count(self, model: str) -> int:
        return int(self.by_model[model].moments.size.sum())

    def count_pairs(self, first: str, second: str) -> int:
        return min(int(measure.moments.size.sum()) for measure in self._shared([first, second]))

    def deviation(self, model: str) -> float:
        return self.estimate(model).error * math.sqrt(self.count(model))

    def estimate(self, model: str) -> Estimate:
        return _estimate(self.by_model[model].measured())

    def monte_carlo(self, model: str) -> Estimate:
        return self.estimate(model)

    def error_after(self, model: str, units: int) -> float:
        measure = self.by_model[model]
        first = measure.only(measure.moments.start < units * self.replicates_per_unit)
        measured = first.measured()
        error = _estimate(measured).error
        return error if error or measured.replicates >= _FEWEST_TO_BE_CONSTANT else math.nan

    def welch_difference(self, first: str, second: str) -> Estimate:
        shared = self._shared([first, second])
        return unpaired_difference(*(_estimate(measure.measured()) for measure in shared))

    def contrast(self, weights: Mapping[str, float]) -> Estimate:
        shared = self._shared(list(weights))
        terms = list(zip(weights.values(), (measure.measured() for measure in shared), strict=True))
        value = sum(weight * term.value for weight, term in terms)
        sizes = shared[0].moments.size
        if len(sizes) < 2:
            return Estimate(value, math.nan, math.nan)
        shares = sizes / sizes.sum()
        influences = sum(weight * term.influences for weight, term in terms)
        # A chunk pulls the measure towards itself, which hides its share of its own variance.
        error = math.sqrt(np.sum(influences**2 / (1 - shares)))
        if all(term.is_share for _, term in terms):
            error = max(error, least_error_of_share(sizes.sum()))
        return Estimate(value, error, round(1 / np.sum(shares**2) - 1, 6))

    def _shared(self, models: Sequence[str]) -> list[Measure]:
        """Give these models' measures on the chunks that they all have."""
        chosen = [self.by_model[model] for model in models]
        starts = reduce(np.intersect1d, (measure.moments.start for measure in chosen))
        return [measure.only(np.isin(measure.moments.start, starts)) for measure in chosen]


def _estimate(measured: Measured) -> Estimate:
    value, count = measured.value, measured.replicates
    df = count - 1 if count > 1 else math.nan
    if not measured.is_share:
        return Estimate(value, measured.mc_error, df)
    # Wilson's interval, which stays between 0 and 1.
    weight = NormalDist().inv_cdf((1 + CONFIDENCE) / 2) ** 2 / count
    middle = value + weight / 2
    margin = math.sqrt(weight * (value * (1 - value) + weight / 4))
    ends = max((middle - margin) / (1 + weight), 0.0), min((middle + margin) / (1 + weight), 1.0)
    return Estimate(value, max(measured.mc_error, least_error_of_share(count)), df, ends)


def samples(run: Run) -> list[Sample]:
    all_outcomes: list[Outcome] = run.views.once(outcomes)
    by_cell: dict[Place, dict[Parameter, dict[str, Outcome]]] = defaultdict(dict)
    for outcome in all_outcomes:
        study, model, *levels = outcome.place
        by_cell[study, *levels].setdefault(outcome.parameter, {})[model] = outcome
    has_parameters = any(outcome.parameter for outcome in all_outcomes)
    returned = {name for outcome in all_outcomes for name in _returned(outcome)}
    all_samples: list[Sample] = []
    for row in run.table("cells").to_pylist():
        cell = {name: row[name] for name in ("study", *run.factors)}
        by_parameter = by_cell[tuple(cell.values())]
        # A method that has always failed so far may yet give any parameter.
        unnamed = by_parameter.get(None, {})
        failing = {model: outcome for model, outcome in unnamed.items() if not outcome.quantities}
        for parameter, given in by_parameter.items():
            by_model = given | failing
            label = cell | ({parameter_column(run): parameter} if has_parameters else {})
            in_order = {model: by_model[model] for model in row["models"] if model in by_model}
            all_samples += _samples(
                label, in_order, row["replicates"], run.spec.vectorised, returned
            )
            has_estimate = any("estimate" in _returned(outcome) for outcome in by_model.values())
            if not has_parameters and not has_estimate:
                all_samples.append(
                    _sample_of_replicates(label, "estimate", in_order, row["replicates"])
                )
    return all_samples


def _returned(outcome: Outcome) -> list[str]:
    """Name the numbers that the method itself gave."""
    means = (name for name in outcome.quantities if name.startswith("mean_"))
    return list(outcome.fields) or [name.removeprefix("mean_") for name in means]


def _samples(
    cell: Mapping[str, Any],
    outcome_by_model: Mapping[str, Outcome],
    units: int,
    size: int | None,
    returned: set[str],
) -> Iterator[Sample]:
    by_name: dict[str, dict[str, Measure]] = defaultdict(dict)
    returned_here = {name for outcome in outcome_by_model.values() for name in _returned(outcome)}
    for name in sorted(returned_here):
        if not size:
            yield _sample_of_replicates(cell, name, outcome_by_model, units)
            continue
        for model, outcome in outcome_by_model.items():
            if moments := outcome.quantities.get(f"mean_{name}"):
                by_name[name][model] = Measure(mean_or_share, moments)
    for model, outcome in outcome_by_model.items():
        for name, measure in measures(outcome.quantities):
            # A number that a method returns keeps its name, also where a measure has the same.
            if name in MEASURES and name not in returned:
                by_name[name][model] = measure
    for name, given in by_name.items():
        shown = (
            model
            for model, outcome in outcome_by_model.items()
            if model in given or not outcome.quantities
        )
        by_model = {model: given.get(model, _NO_VALUES) for model in shown}
        yield MeasureSample(
            cell=cell,
            metric=name,
            better=MEASURES.get(name, Metric()).better,
            resampling=INDEPENDENT,
            values=_PseudoValues(by_model),
            uncertainty=Uncertainty(0.0),
            by_model=by_model,
            replicates_per_unit=size or 1,
        )


def _sample_of_replicates(
    cell: Mapping[str, Any], name: str, by_model: Mapping[str, Outcome], units: int
) -> Sample:
    values = {
        model: outcome.fields.get(name, np.full(units, np.nan))
        for model, outcome in by_model.items()
    }
    return Sample(cell, name, MEASURES.get(name, Metric()).better, INDEPENDENT, values, Stated(0.0))
