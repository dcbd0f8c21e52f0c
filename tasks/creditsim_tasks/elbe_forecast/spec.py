"""The spec of the task `elbe_forecast`, which forecasts ELBE under scenarios of unemployment.

"The thesis" is Ramos González (2023). A network's *structure* says which of its layers are PReLU
and which sigmoid, and its *slope* is PReLU's below zero. A run tries every pair of the two.
"""

from collections.abc import Mapping
from itertools import product
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from creditsim.spec import (
    Count,
    Fraction,
    Levels,
    NonNegative,
    Number,
    Positive,
    Section,
    Share,
    Spec,
    Study,
)
from creditsim.task import RunReader
from creditsim_tasks.data.reading import TableInput
from creditsim_tasks.data.workouts.source import SYNTHETIC_KEYS, WorkoutSource
from creditsim_tasks.workouts.losses import LossRules

LAGS = 7
Structure = Literal["A", "B", "C", "D"]
Rate = Annotated[Number, Field(ge=0, le=100)]
Scenario = (
    Annotated[list[Rate], Field(min_length=1)] | Annotated[dict[int, Rate], Field(min_length=1)]
)
"""A scenario is unemployment in percent: for the years after the series ends, or by year."""
EndingWeights = tuple[Number, Number, Number]
"""These weigh the shares of foreclosure, refinancing and other endings."""

# Banco de España's forecasts for 2020 and 2021, from Table 5 of the thesis.
THESIS_SCENARIOS = {
    "before_pandemic": [13.7, 13.2],
    "pandemic_1": [18.3, 17.5],
    "pandemic_2": [20.6, 19.1],
    "pandemic_3": [21.7, 19.9],
}


class ForecastSource(WorkoutSource):
    unemployment: TableInput | None = None
    inputs: TableInput | None = None


class Weights(Section):
    """These weights combine several inputs into one. The thesis gives none, so they are ours."""

    unemployment: tuple[NonNegative, ...] = Field(
        default=(7, 6, 5, 4, 3, 2, 1), min_length=LAGS, max_length=LAGS
    )
    cycle_1: EndingWeights = (1, 0, 1)
    cycle_2: EndingWeights = (1, -1, 0)
    endings: EndingWeights = (1, 0.5, 1)


class Training(Section):
    hidden_layer_sizes: tuple[Count, Count, Count] = (17, 17, 17)
    epochs: Count = 500
    learning_rate: Positive = 0.5
    momentum: Annotated[NonNegative, Field(lt=1)] = 0.9


class Network(Training):
    structures: Levels[Structure] = Field(default=["A", "B", "C", "D"])
    slopes: Levels[Share] = Field(default=[0.1, 0.5, 0.9])

    def training(self) -> Training:
        return Training(**self.model_dump(include=set(Training.model_fields)))


class ForecastSpec(LossRules, Spec):
    displaces: ClassVar[Mapping[str, tuple[str, ...]]] = {"data.loans": SYNTHETIC_KEYS}

    data: ForecastSource = ForecastSource(synthetic="workouts")
    min_loans: Count = 5
    max_open_share: Share = 0.5
    weights: Weights = Weights()
    network: Network = Network()
    test_size: Fraction = 0.18
    studies: dict[str, Study] = Field(
        default={"seeds": Study(replicates=5)}, min_length=1, max_length=1
    )
    scenarios: dict[str, Scenario] = Field(
        default=THESIS_SCENARIOS, min_length=1, validate_default=True
    )


def candidates(spec: ForecastSpec) -> dict[str, dict[str, Any]]:
    """Give each network's shape by its label. Structure A has no PReLU, and so no slope."""
    return {
        structure if structure == "A" else f"{structure}_{slope:g}": {
            "structure": structure,
            "slope": 0.0 if structure == "A" else slope,
        }
        for structure, slope in product(spec.network.structures, spec.network.slopes)
    }


ForecastRun = RunReader[ForecastSpec]
"""This is what this task reads of a run."""
