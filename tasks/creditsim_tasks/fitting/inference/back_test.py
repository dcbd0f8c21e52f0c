"""The intervals of a back-test, which has no replicates.

The AUC, the Gini, the Brier score and the log loss get theirs from the `BorrowerErrors` that the
run keeps. Every other metric is a plain mean over the periods, with no interval.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from creditsim.statistics import Estimate
from creditsim.task import Contrast, Resampling, Sample, Uncertainty
from creditsim_tasks.fitting.inference.base import ByModel, Inference
from creditsim_tasks.fitting.inference.from_borrowers import BorrowerErrors, stored_errors
from creditsim_tasks.fitting.metrics import LoanMetric
from creditsim_tasks.fitting.retests import Covariances
from creditsim_tasks.fitting.schemes.back_test import NONE
from creditsim_tasks.fitting.schemes.base import Row, Run


class BackTestInference(Inference):
    def uncertainty(
        self, run: Run, cell: Row, name: str, metric: LoanMetric, covariances: Covariances | None
    ) -> Uncertainty:
        is_gini = name == "gini"
        if errors := run.views.once(stored_errors).get("auc" if is_gini else name):
            return BorrowerUncertainty(math.nan, errors=errors, is_gini=is_gini)
        return Uncertainty(math.nan)

    def sample(
        self,
        cell: Row,
        metric: LoanMetric,
        values: ByModel,
        shifts: Mapping[str, float],
        outcomes: tuple[float, float],
    ) -> Sample:
        plain = {model: float(np.mean(list(fits.values()))) for model, fits in values.items()}
        arrays = {model: np.array([value]) for model, value in plain.items()}
        resampling = Resampling(NONE, math.nan)
        return Sample(cell, "", metric.better, resampling, arrays, Uncertainty(math.nan), plain)

    def in_each_period(
        self, sample: Sample, weights: Mapping[str, float]
    ) -> Mapping[Any, Estimate]:
        uncertainty = sample.uncertainty
        if isinstance(uncertainty, BorrowerUncertainty):
            return uncertainty.errors.in_each_period(weights)
        return {}

    def claim_in_words(self, sample: Sample) -> str:
        if len(sample.values) == 1:
            return ""
        return "The gains say how the models did in this economy, and not how they will do."


@dataclass(frozen=True, kw_only=True)
class BorrowerUncertainty(Uncertainty):
    errors: BorrowerErrors
    is_gini: bool = False
    """If this is true, `errors` are those of the AUC, and are converted."""

    def estimate(self, contrast: Contrast) -> Estimate:
        mean = self.errors.mean(contrast.weights)
        if not self.is_gini:
            return mean
        offset = sum(contrast.weights.values())
        value, low, high = (2 * auc - offset for auc in (mean.value, *mean.interval))
        return Estimate(value, 2 * mean.error, mean.df, (low, high))
