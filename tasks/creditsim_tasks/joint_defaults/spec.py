"""The spec of the task `joint_defaults`, with the defaults of Fadda, Luciano and Semeraro (2024).

A study draws portfolios of `obligors` loans, either from the file in `data` or from a synthetic
`relation` between features and PDs. VaR and expected shortfall are given at each confidence level
in `alpha`, for that many obligors and for `other_sizes`.
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from creditsim import SettingError
from creditsim.spec import Count, Fraction, Levels, OneOrMany, Section, Spec, Study, Whole
from creditsim.task import RunReader
from creditsim_tasks.data.source import DISPLACES, LoanSource
from creditsim_tasks.data.synthetic_obligors import BETA, Relation
from creditsim_tasks.fitting.balancing import Balance
from creditsim_tasks.fitting.default_rate import learns_the_level
from creditsim_tasks.fitting.given_pds import is_given
from creditsim_tasks.fitting.model import Models
from creditsim_tasks.fitting.recipe import Procedure
from creditsim_tasks.fitting.tuning import TuningMetric
from creditsim_tasks.losses.spec import Losses

TRUTH = "truth"
"""This is the label of the true model, which synthetic studies add to the spec's own."""

MAX_OTHER_SIZE = 10_000_000
"""Sizes are limited, since the law of the defaults has a cell for each obligor."""

PAPER_MODELS: dict[str, Any] = {
    "logit": {},
    "mlp": {},
    "random_forest": {"tune": {"max_depth": [3, 5, 8]}, "calibrate": "isotonic"},
    "adaboost": {"tune": {"n_estimators": [25, 50, 100]}, "calibrate": "isotonic"},
    "knn": {"tune": {"n_neighbors": [5, 15, 45]}, "calibrate": "isotonic"},
}


class BetaRelation(Section):
    pd: Fraction = BETA.pd
    rho: Fraction = BETA.rho


class JointStudy(Study):
    relation: Levels[Relation | None] = Field(default=[None])
    obligors: Levels[Count] = Field(default=[5_000])
    balance: Levels[Balance] = Field(default=["none"])
    calibrated: Levels[bool] = Field(default=[True])
    """False leaves out the `calibrate` of every model."""


class JointSpec(Procedure, Spec):
    displaces: ClassVar[Mapping[str, tuple[str, ...]]] = DISPLACES

    folds: Annotated[Whole, Field(ge=2)] = 3
    tuning_metric: TuningMetric = "brier"
    balance_to: Annotated[Fraction, Field(le=0.5)] = 0.5

    data: LoanSource | None = None
    beta: BetaRelation = BetaRelation()
    models: Models = Field(default=PAPER_MODELS, validate_default=True)
    studies: dict[str, JointStudy] = Field(min_length=1)

    alpha: Levels[Fraction] = Field(default=[0.9, 0.95, 0.99])
    figure_alpha: Fraction | None = None
    other_sizes: OneOrMany[Annotated[Count, Field(le=MAX_OTHER_SIZE)]] = Field(default_factory=list)
    losses: Losses | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if TRUTH in self.models:
            raise SettingError(("models", TRUTH), "this label is kept for the true model")
        if self.figure_alpha not in (None, *self.alpha):
            raise SettingError(("figure_alpha",), "it must be one of the levels in alpha")
        if self.losses is not None:
            self.losses.check(self.studies, has_file=self.data is not None, is_weighted=False)
        for label, study in self.studies.items():
            at = ("studies", label, "relation")
            if self.data is None and None in study.relation:
                raise SettingError(at, "give a relation (UI, 2S, NC, TC, 5NL or beta), or data")
            if self.data is not None and study.relation != [None]:
                raise SettingError(at, "a relation generates its own obligors; remove it or data")
        return self

    def learns_the_level(self, place: Mapping[str, Any]) -> bool:
        """Say whether the model at this row of the plan raises its PDs when more loans default."""
        return learns_the_level(self.entry(place["model"], place["calibrated"]), place["balance"])

    def is_given(self, place: Mapping[str, Any]) -> bool:
        """Say whether the model at this row of the plan takes its PDs from the file, unchanged."""
        return is_given(self.entry(place["model"], place["calibrated"]))

    def entry(self, model: str, calibrated: bool) -> dict[str, Any]:
        """Give a model's entry at a level of the factor `calibrated`."""
        entry = dict(self.models.get(model) or {})
        if not calibrated:
            entry.pop("calibrate", None)
        return entry


JointRun = RunReader[JointSpec]
"""This is what this task reads of a run."""
