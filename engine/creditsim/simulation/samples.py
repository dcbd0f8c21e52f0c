"""A simulation's metrics and measures as the samples that `summary`, `compare` and `until` read."""

from __future__ import annotations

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
from creditsim.statistics import CONFIDENCE, Estimate, Values, unpaired_difference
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
    """Each model's pseudo-values, computed on demand, since no interval needs them."""

    by_model: Mapping[str, Measure]

    def __getitem__(self, model: str) -> Values:
        measure = self.by_model[model]
        found = measure.measured()
        values: Values = found.value + found.influences * found.replicates / measure.moments.size
        return values

    def __iter__(self) -> Iterator[str]:
        return iter(self.by_model)

    def __len__(self) -> int:
        return len(self.by_model)


@dataclass(frozen=True)
class MeasureSample(Sample):
    """One measure in one cell. Its `values` are pseudo-values, one for each block of replicates."""

    by_model: Mapping[str, Measure] = field(default_factory=dict)
    replicates_per_unit: int = 1

    def count(self, model: str) -> int:
        return int(self.by_model[model].moments.size.sum())

    def count_pairs(self, first: str, second: str) -> int:
        return min(int(one.moments.size.sum()) for one in self._shared([first, second]))

    def deviation(self, model: str) -> float:
        return self.estimate(model).error * math.sqrt(self.count(model))

    def estimate(self, model: str) -> Estimate:
        return _estimate(self.by_model[model].measured())

    def monte_carlo(self, model: str) -> Estimate:
        return self.estimate(model)

    def error_after(self, model: str, units: int) -> float:
        measure = self.by_model[model]
        first = measure.only(measure.moments.start < units * self.replicates_per_unit)
        found = first.measured()
        error = _estimate(found).error
        return error if error or found.replicates >= _FEWEST_TO_BE_CONSTANT else math.nan

    def welch_difference(self, first: str, second: str) -> Estimate:
        shared = self._shared([first, second])
        return unpaired_difference(*(_estimate(one.measured()) for one in shared))

    def contrast(self, weights: Mapping[str, float]) -> Estimate:
        shared = self._shared(list(weights))
        terms = list(zip(weights.values(), (one.measured() for one in shared), strict=True))
        value = sum(weight * term.value for weight, term in terms)
        sizes = shared[0].moments.size
        if len(sizes) < 2:
            return Estimate(value, math.nan, math.nan)
        shares = sizes / sizes.sum()
        influences = sum(weight * term.influences for weight, term in terms)
        # A block pulls the measure towards itself, which hides its share of its own variance.
        error = math.sqrt(np.sum(influences**2 / (1 - shares)))
        if all(term.is_share for _, term in terms):
            error = max(error, _unseen_error(sizes.sum()))
        return Estimate(value, error, round(1 / np.sum(shares**2) - 1, 6))

    def _shared(self, models: Sequence[str]) -> list[Measure]:
        """Give these models' measures on the blocks that they all have."""
        own = [self.by_model[model] for model in models]
        starts = reduce(np.intersect1d, (one.moments.start for one in own))
        return [one.only(np.isin(one.moments.start, starts)) for one in own]


def _unseen_error(count: float) -> float:
    """Give the least error of a share, so that one that was seldom seen does not look certain."""
    return 1.5 / (count + 2)


def _estimate(found: Measured) -> Estimate:
    value, count = found.value, found.replicates
    df = count - 1 if count > 1 else math.nan
    if not found.is_share:
        return Estimate(value, found.mc_error, df)
    # Wilson's interval, which stays between 0 and 1.
    weight = NormalDist().inv_cdf((1 + CONFIDENCE) / 2) ** 2 / count
    middle, margin = value + weight / 2, math.sqrt(weight * (value * (1 - value) + weight / 4))
    ends = max((middle - margin) / (1 + weight), 0.0), min((middle + margin) / (1 + weight), 1.0)
    return Estimate(value, max(found.mc_error, _unseen_error(count)), df, ends)


def samples(run: Run) -> list[Sample]:
    found: list[Outcome] = run.views.once(outcomes)
    by_cell: dict[Place, dict[Parameter, dict[str, Outcome]]] = defaultdict(dict)
    for outcome in found:
        study, model, *levels = outcome.place
        by_cell[study, *levels].setdefault(outcome.parameter, {})[model] = outcome
    has_parameters = any(outcome.parameter for outcome in found)
    returned = {name for outcome in found for name in _returned(outcome)}
    made: list[Sample] = []
    for row in run.table("cells").to_pylist():
        cell = {name: row[name] for name in ("study", *run.factors)}
        of_cell = by_cell[tuple(cell.values())]
        # A method that has always failed so far may yet give any parameter.
        failing = {model: one for model, one in of_cell.get(None, {}).items() if not one.quantities}
        for parameter, given in of_cell.items():
            own = given | failing
            label = cell | ({parameter_column(run): parameter} if has_parameters else {})
            in_order = {model: own[model] for model in row["models"] if model in own}
            made += _samples(label, in_order, row["replicates"], run.spec.vectorised, returned)
            if not has_parameters and not any("estimate" in _returned(one) for one in own.values()):
                made.append(_plain(label, "estimate", in_order, row["replicates"]))
    return made


def _returned(outcome: Outcome) -> list[str]:
    """Name the numbers that the method itself gave."""
    means = (name for name in outcome.quantities if name.startswith("mean_"))
    return list(outcome.fields) or [name.removeprefix("mean_") for name in means]


def _samples(
    cell: Mapping[str, Any],
    own: Mapping[str, Outcome],
    units: int,
    size: int | None,
    returned: set[str],
) -> Iterator[Sample]:
    by_name: dict[str, dict[str, Measure]] = defaultdict(dict)
    for name in sorted({name for outcome in own.values() for name in _returned(outcome)}):
        if not size:
            yield _plain(cell, name, own, units)
            continue
        for model, outcome in own.items():
            if moments := outcome.quantities.get(f"mean_{name}"):
                by_name[name][model] = Measure(mean_or_share, moments)
    for model, outcome in own.items():
        for name, measure in measures(outcome.quantities):
            # A number that a method returns keeps its name, also where a measure has the same.
            if name in MEASURES and name not in returned:
                by_name[name][model] = measure
    for name, given in by_name.items():
        shown = (
            model for model, outcome in own.items() if model in given or not outcome.quantities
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


def _plain(cell: Mapping[str, Any], name: str, own: Mapping[str, Outcome], units: int) -> Sample:
    values = {model: one.fields.get(name, np.full(units, np.nan)) for model, one in own.items()}
    return Sample(cell, name, MEASURES.get(name, Metric()).better, INDEPENDENT, values, Stated(0.0))
