"""The spec of `pd_models`: its data, split, models and studies, and the scheme that they choose."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self, TypeVar

from pydantic import Field, model_validator

from creditsim import SettingError
from creditsim.spec import Count, Fraction, Levels, OneOrMany, Section, Spec, Study, unknown
from creditsim.task import RunReader
from creditsim_tasks.data.source import DISPLACES, LoanSource
from creditsim_tasks.fitting.balancing import Balance
from creditsim_tasks.fitting.inference import Inference, inference_for
from creditsim_tasks.fitting.model import Models
from creditsim_tasks.fitting.recipe import Procedure
from creditsim_tasks.fitting.schemes import Scheme, Split
from creditsim_tasks.irb.correlated import PERSISTENCE

PAPER_MODELS = ("logit", "lasso", "cart", "random_forest", "xgboost", "deep_net")
BALANCED_THRESHOLD = 0.5

_ALLOWED_IN_A_BACK_TEST: dict[str, tuple[object, ...]] = {
    "replicates": (1,),
    "runs": (),
    "until": (),
    "rows": ("all", ["all"]),
    "features": ("all", ["all"]),
    "balance": ("none", ["none"]),
}
"""A back-test's study may give these keys only these values."""

SectionT = TypeVar("SectionT", bound=Section)


class PdStudy(Study):
    rows: Levels[Count | Literal["all"]] = Field(default=["all"])
    features: Levels[Count | Literal["all"]] = Field(default=["all"])
    balance: Levels[Balance] = Field(default=["none"])
    resampling: Literal["partitions", "folds", "none"] = "partitions"

    not_factors = ("resampling",)

    @model_validator(mode="before")
    @classmethod
    def _a_back_test_runs_once(cls, given: object) -> object:
        if not isinstance(given, dict) or given.get("resampling") != "none":
            return given
        for key, value in given.items():
            allowed = _ALLOWED_IN_A_BACK_TEST.get(key)
            if allowed is not None and value not in (None, *allowed):
                raise ValueError(f"resampling: none judges every row once, so remove {key}")
        return {**given, "replicates": 1}


class PdSpec(Procedure, Spec):
    """This has the task's own keys. `PdModels.spec_type` adds those of the blocks."""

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

    @model_validator(mode="before")
    @classmethod
    def _one_book_in_a_back_test(cls, given: Any) -> Any:
        """Let a back-test's `losses` take from `capital` what it does not state itself."""
        keys = ("capital", "losses", "studies")
        if not isinstance(given, dict) or not all(isinstance(given.get(key), dict) for key in keys):
            return given
        capital, losses, studies = (given[key] for key in keys)
        if not any(
            isinstance(study, dict) and study.get("resampling") == "none"
            for study in studies.values()
        ):
            return given
        shared = {key: capital[key] for key in ("exposure", "lgd") if key in capital}
        if classes := capital.get("asset_class"):
            shared["asset_correlation"] = classes[0] if isinstance(classes, list) else classes
        return given | {"losses": shared | losses}

    @model_validator(mode="after")
    def _labels_exist(self) -> Self:
        if self.baseline is not None and self.baseline not in self.models:
            raise SettingError(("baseline",), unknown("model", self.baseline, self.models))
        return self

    @model_validator(mode="after")
    def _suits_its_scheme(self) -> Self:
        if not self.is_back_test:
            self.data.check_target()
            self.split.check_for_fits()
            return self
        self.split.check_for_a_back_test(has_target=self.data.has_target)
        if len(self.studies) > 1:
            raise SettingError(("studies",), "a study with resampling: none must be the only one")
        for label, entry in self.models.items():
            if not entry or "column" not in entry or "calibrate" in entry:
                raise SettingError(
                    ("models", label),
                    "resampling: none fits nothing, so every model must be a column, with no "
                    "calibrate. To judge a fitted model, remove resampling: none",
                )
            if not (self.data.has_target or self.gives_pds(label)):
                raise SettingError(("models", label), "a score can be judged only with data.target")
        return self

    @model_validator(mode="after")
    def _folds_are_possible(self) -> Self:
        for label, study in self.studies.items():
            if study.resampling == "folds":
                self.split.check_folds(self.test_size, ("studies", label, "resampling"))
        return self

    def given(self, kind: type[SectionT]) -> SectionT | None:
        """Give a block's settings, found by their class, or `None` if the spec lacks its key."""
        return next((value for _, value in self if isinstance(value, kind)), None)

    def section(self, kind: type[SectionT]) -> SectionT:
        """Give a block's settings, or its defaults if the spec lacks its key."""
        return self.given(kind) or kind()

    def gives_pds(self, model: str) -> bool:
        """Tell whether a model gives PDs. All do, except an uncalibrated column of scores."""
        entry = self.models[model] or {}
        return not ("column" in entry and "score" in entry) or "calibrate" in entry

    @property
    def baseline_model(self) -> str:
        return self.baseline or next(iter(self.models))

    @property
    def persistence(self) -> float:
        """This is the correlation between one year's luck and the next's.

        It is `split.persistence`, or else that of the capital block, where it used to be set.
        """
        stated = (getattr(section, "persistence", None) for _, section in self)
        return next((value for value in stated if value is not None), PERSISTENCE)

    @property
    def is_back_test(self) -> bool:
        """A back-test fits nothing, and judges the models' columns on every row."""
        return any(study.resampling == "none" for study in self.studies.values())

    @property
    def scheme(self) -> Scheme:
        """This scheme has all that the studies have in common."""
        if self.is_back_test:
            return self.split.back_test()
        return self.split.scheme(self.test_size)

    def scheme_of(self, study: str) -> Scheme:
        if self.studies[study].resampling == "folds":
            return self.split.scheme(self.test_size, in_folds=True)
        return self.scheme

    @property
    def inference(self) -> Inference:
        return inference_for(self.scheme, self.persistence)

    @property
    def balances(self) -> set[Balance]:
        return {balance for study in self.studies.values() for balance in study.balance}

    @property
    def all_thresholds(self) -> list[float]:
        """Balancing inflates PDs, so a spec that has any also gets the rates at 50%."""
        extra = [BALANCED_THRESHOLD] if self.balances != {"none"} else []
        return sorted({*self.thresholds, *extra})


PdRun = RunReader[PdSpec]
"""This is a stored run as the task reads it."""
