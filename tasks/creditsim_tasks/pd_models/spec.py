"""The spec of the task."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from creditsim import SettingError
from creditsim.spec import (
    Count,
    Date,
    Fraction,
    Levels,
    OneOrMany,
    Positive,
    Section,
    Spec,
    Study,
    unknown,
)
from creditsim.task import RunReader
from creditsim_tasks.data.source import DISPLACES, LoanSource
from creditsim_tasks.fitting.balancing import Balance
from creditsim_tasks.fitting.model import Models
from creditsim_tasks.fitting.recipe import Procedure
from creditsim_tasks.irb.scale import TEN_GRADES
from creditsim_tasks.losses.spec import Losses
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.edges import Edges

PAPER_MODELS = ("logit", "lasso", "cart", "random_forest", "xgboost", "deep_net")
PAPER_BUCKETS = {
    "coarse": [0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9],
    "fine": [0.01, 0.02, 0.04, 0.06, 0.08, 0.1, 0.12, 0.15, 0.2, 0.3],
}
BALANCED_THRESHOLD = 0.5


def _named(buckets: object) -> object:
    return {"custom": buckets} if isinstance(buckets, list) else buckets


class PdStudy(Study):
    rows: Levels[Count | Literal["all"]] = Field(default=["all"])
    features: Levels[Count | Literal["all"]] = Field(default=["all"])
    balance: Levels[Balance] = Field(default=["none"])


class Split(Section):
    group: str | None = None
    date: str | None = None
    test_from: Date | None = None

    @model_validator(mode="after")
    def _date_has_its_boundary(self) -> Self:
        if (self.date is None) != (self.test_from is None):
            raise ValueError(
                "an out-of-time split needs both date (a column) and test_from (a date)"
            )
        return self


class Explain(Section):
    study: str | None = None
    replicates: Count = 20
    curves: Count = 4


class Stability(Section):
    cut_offs: Annotated[Edges, Field(max_length=100)] = Field(default=list(TEN_GRADES))


class Decisions(Section):
    loss: Positive | None = None
    margin: Positive | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.loss is None) != (self.margin is None):
            raise ValueError("give both the loss on a bad loan and the margin on a good one")
        return self


class PdSpec(Procedure, Spec):
    displaces: ClassVar[Mapping[str, tuple[str, ...]]] = DISPLACES

    data: LoanSource = LoanSource(synthetic="bank")
    test_size: Fraction = 0.2
    split: Split = Split()
    tuning: Literal["nested", "once"] = "nested"
    models: Models = Field(default={name: {} for name in PAPER_MODELS}, validate_default=True)
    studies: dict[str, PdStudy] = Field(
        default={"partitions": PdStudy(replicates=20)}, min_length=1
    )

    baseline: str | None = None
    thresholds: OneOrMany[Fraction] = Field(default=[0.1, 0.2, 0.3])
    buckets: Annotated[dict[str, Edges], BeforeValidator(_named)] = PAPER_BUCKETS
    capital: Capital | None = None
    explain: Explain | None = None
    segments: OneOrMany[str] = Field(default_factory=list)
    stability: Stability | None = None
    decisions: Decisions | None = None
    losses: Losses | None = None

    @model_validator(mode="after")
    def _labels_exist(self) -> Self:
        if self.baseline is not None and self.baseline not in self.models:
            raise SettingError(("baseline",), unknown("model", self.baseline, self.models))
        if self.capital is not None:
            self.capital.check_labels(self.models, self.studies)
            if not self.gives_pds(self.capital_baseline):
                raise SettingError(
                    ("capital",),
                    f"the baseline {self.capital_baseline} is a score, which has no capital. Give "
                    "it calibrate: sigmoid, or name another model in capital.baseline",
                )
        if self.losses is not None:
            self.losses.check(self.studies, has_file=True, is_weighted=self.data.weight is not None)
        if self.explain and self.explain.study not in (None, *self.studies):
            problem = unknown("study", self.explain.study, self.studies)
            raise SettingError(("explain", "study"), problem)
        return self

    def gives_pds(self, model: str) -> bool:
        """False for a column of scores that is not calibrated."""
        entry = self.models[model] or {}
        return not ("column" in entry and "score" in entry) or "calibrate" in entry

    @property
    def baseline_model(self) -> str:
        return self.baseline or next(iter(self.models))

    @property
    def capital_settings(self) -> Capital:
        """For the capital views, which exist only where the spec has that block."""
        assert self.capital is not None
        return self.capital

    @property
    def capital_baseline(self) -> str:
        return (self.capital.baseline if self.capital else None) or self.baseline_model

    @property
    def balances(self) -> set[Balance]:
        return {balance for study in self.studies.values() for balance in study.balance}

    @property
    def all_thresholds(self) -> list[float]:
        """Balancing inflates PDs, so a spec that has any also gets the rates at 50%."""
        extra = [BALANCED_THRESHOLD] if self.balances != {"none"} else []
        return sorted({*self.thresholds, *extra})


PdRun = RunReader[PdSpec]
"""What this task reads of a run."""
