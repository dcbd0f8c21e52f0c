"""The spec of the task."""

from collections.abc import Mapping
from typing import ClassVar, Literal, Self, TypeVar

from pydantic import Field, model_validator

from creditsim import SettingError
from creditsim.spec import (
    Count,
    Fraction,
    Levels,
    OneOrMany,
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
from creditsim_tasks.fitting.schemes import Scheme, Split
from creditsim_tasks.irb.correlated import PERSISTENCE

PAPER_MODELS = ("logit", "lasso", "cart", "random_forest", "xgboost", "deep_net")
BALANCED_THRESHOLD = 0.5

SectionT = TypeVar("SectionT", bound=Section)


class PdStudy(Study):
    rows: Levels[Count | Literal["all"]] = Field(default=["all"])
    features: Levels[Count | Literal["all"]] = Field(default=["all"])
    balance: Levels[Balance] = Field(default=["none"])
    resampling: Literal["partitions", "folds"] = "partitions"

    not_factors = ("resampling",)


class PdSpec(Procedure, Spec):
    """The keys of the task itself. `PdModels.spec_type` also has those of the blocks."""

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
    welch_test: bool = False
    thresholds: OneOrMany[Fraction] = Field(default=[0.1, 0.2, 0.3])

    @model_validator(mode="after")
    def _labels_exist(self) -> Self:
        if self.baseline is not None and self.baseline not in self.models:
            raise SettingError(("baseline",), unknown("model", self.baseline, self.models))
        return self

    @model_validator(mode="after")
    def _folds_are_possible(self) -> Self:
        for label, study in self.studies.items():
            if study.resampling == "folds":
                self.split.check_folds(self.test_size, ("studies", label, "resampling"))
        return self

    def given(self, kind: type[SectionT]) -> SectionT | None:
        """A block's settings, by their class, if the spec has its key."""
        return next((value for _, value in self if isinstance(value, kind)), None)

    def section(self, kind: type[SectionT]) -> SectionT:
        """The same, or else its defaults."""
        return self.given(kind) or kind()

    def gives_pds(self, model: str) -> bool:
        """False for a column of scores that is not calibrated."""
        entry = self.models[model] or {}
        return not ("column" in entry and "score" in entry) or "calibrate" in entry

    @property
    def baseline_model(self) -> str:
        return self.baseline or next(iter(self.models))

    @property
    def persistence(self) -> float:
        """The correlation between one year's luck and the next's.

        It is `split.persistence`, or else that of the capital block, where it used to be set.
        """
        stated = (getattr(section, "persistence", None) for _, section in self)
        return next((one for one in stated if one is not None), PERSISTENCE)

    @property
    def scheme(self) -> Scheme:
        """For all that the studies have in common."""
        return self.split.scheme(self.test_size, self.persistence)

    def scheme_of(self, study: str) -> Scheme:
        in_folds = self.studies[study].resampling == "folds"
        return self.split.scheme(self.test_size, self.persistence, in_folds=in_folds)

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
