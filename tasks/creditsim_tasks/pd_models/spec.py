"""The spec of the task."""

from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field

from creditsim.spec.schema import Fraction, OneOrMany, Spec, Study
from creditsim_tasks.data.source import SYNTHETIC_KEYS, LoanSource
from creditsim_tasks.learners.model import Models

PAPER_MODELS = ("logit", "lasso", "cart", "random_forest", "xgboost", "deep_net")


class PdSpec(Spec):
    displaces: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "data.path": tuple(f"data.{key}" for key in SYNTHETIC_KEYS)
    }

    data: LoanSource = LoanSource(synthetic="bank")
    test_size: Fraction = 0.2
    thresholds: OneOrMany[Fraction] = Field(default=[0.1, 0.2, 0.3])
    models: Models = Field(default={name: {} for name in PAPER_MODELS}, validate_default=True)
    studies: dict[str, Study] = Field(default={"partitions": Study(replicates=20)}, min_length=1)
