"""Synthetic books with known PDs, on which `error_rates.py` tries the verdict on calibration.

A loan defaults when a normal variable falls below its PD's quantile. Loans share a part of that
variable with their borrower and with their year, so the PDs are true on average over both.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import expit, logit, ndtr, ndtri

import creditsim
from creditsim.task import named_seed
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.pd_models.blocks.capital.savings import COMMON_SCALE
from creditsim_tasks.pd_models.blocks.capital.validation import CalibrationTests
from creditsim_tasks.pd_models.blocks.reliability.miscalibration import (
    Miscalibration,
    WalkedPeriods,
)
from creditsim_tasks.pd_models.blocks.reliability.verdicts import verdict_on

_PERSISTENCE = 0.5
_MODELS = ("true", "halved", "flat")
_GRADES = [0.02, 0.04, 0.08]
_RUN_WHOLE = 50
"""A run takes far longer than its verdict. One book in so many is also run, and must agree."""


@dataclass(frozen=True)
class KnownPds:
    """Its models are the true PDs, half of them, and PDs with a third of the true slope."""

    loans: int
    """In a walk, so many are in each year."""
    spread: float = 0.45
    """This is the standard deviation of the PDs' quantiles. About 4% of the loans default."""
    loans_per_borrower: int = 1
    together: float = 1.0
    """This share of a loan's luck, and of its PD's spread, is its borrower's."""
    sampling: int = 1
    """About one in this many good loans is kept, and a column of weights says so."""
    weight_spread: float = 0.0
    """Above 0, all loans get lognormal weights."""
    years: int = 0
    asset_correlation: float = 0.0
    shifting: float = 0.0
    """This is the standard deviation of a year's slope, as a share of its mean."""

    def records(self, seed: int) -> Iterator[dict[str, Any]]:
        """Give one book's verdicts and, with borrowers, the supervisory tests of its true PDs."""
        columns = self._draw(np.random.default_rng(named_seed("known PDs", repr(self), seed)))
        true, weights = columns["true"], columns["weight"]
        flat = expit(logit(true) / 3)
        columns |= {"halved": true / 2, "flat": flat * (weights @ true) / (weights @ flat)}
        rows = np.flatnonzero(columns["year"] >= min(self.years, 1))
        tested = {name: column[rows] for name, column in columns.items()}
        borrowers = tested["borrower"] if self.loans_per_borrower > 1 else None
        years = (
            WalkedPeriods(tested["year"] - 1, np.arange(self.years), _PERSISTENCE)
            if self.years
            else None
        )
        weights = tested["weight"] / weights.min() if self._is_weighted else None
        loans = np.arange(len(rows), dtype=np.int32)
        units = {
            model: Predictions(loans, tested["default"], tested[model].astype(np.float32), weights)
            for model in _MODELS
        }
        verdicts = {
            model: verdict_on(Miscalibration(unit, COMMON_SCALE, borrowers, years))
            for model, unit in units.items()
        }
        if seed % _RUN_WHOLE == 0:
            assert self._of_a_run(columns) == [
                ": ".join(verdicts[model]) for model in sorted(_MODELS)
            ]
        for model, verdict in verdicts.items():
            yield {"kind": "verdict", "quantity": verdict.word, "model": model}
        if borrowers is not None:
            tests = CalibrationTests(units["true"], None, None, borrowers)
            for name, p_values in (tests.p_values() | tests.p_values_by_grade(_GRADES)).items():
                for p in np.atleast_1d(p_values):
                    yield {"kind": "test", "quantity": name, "model": "true", "p": p}

    @property
    def _is_weighted(self) -> bool:
        return self.sampling > 1 or self.weight_spread > 0

    def _of_a_run(self, columns: dict[str, Any]) -> list[str]:
        data = {"table": pa.table(columns), "target": "default"}
        split: dict[str, Any] = {"group": "borrower"} if self.loans_per_borrower > 1 else {}
        study: dict[str, Any] = {"replicates": 5, "resampling": "folds"}
        if self.years:
            split |= {"date": "year", "test_from": 1, "every": 1}
            study = {"replicates": 1}
        spec = {
            "task": "pd_models",
            "data": data | ({"weight": "weight"} if self._is_weighted else {}),
            "split": split,
            "models": {label: {"column": label} for label in _MODELS},
            "studies": {"main": study},
        }
        with tempfile.TemporaryDirectory() as folder:
            run = creditsim.run(spec, folder, workers=0, progress=False)
            return list(run.sql("select calibration from answer order by model")[0].to_pylist())

    def _draw(self, rng: np.random.Generator) -> dict[str, Any]:
        row = np.arange(self.loans * (self.years + 1))
        year, borrower = row // self.loans, row // self.loans_per_borrower
        risk, luck = (
            np.sqrt(self.together) * rng.standard_normal(len(row))[borrower]
            + np.sqrt(1 - self.together) * rng.standard_normal(len(row))
            for _ in range(2)
        )
        quantile = ndtri(0.04) * np.hypot(1, self.spread) + self.spread * risk
        economy, slope = (self._persistent(rng)[year] for _ in range(2))
        moved = self.shifting * self.spread * risk
        rho = self.asset_correlation
        assets = np.sqrt(1 - rho) * luck + np.sqrt(rho) * economy + moved * slope
        defaults = assets / np.hypot(1, moved) < quantile
        defaults[:2] |= bool(self.years)  # A walk needs some in the year that it does not test.
        weights = rng.lognormal(0, self.weight_spread, len(row))
        is_kept = np.ones(len(row), dtype=bool)
        if self.sampling > 1:
            weights = np.where(defaults, 1, self.sampling * rng.choice([0.5, 1.5], len(row)))
            is_kept = rng.random(len(row)) < 1 / weights
        columns = {"true": ndtr(quantile), "default": defaults, "weight": weights}
        columns |= {"borrower": borrower, "year": year, "risk": risk}
        return {name: column[is_kept] for name, column in columns.items()}

    def _persistent(self, rng: np.random.Generator) -> Floats:
        series = rng.standard_normal(self.years + 1)
        for year in range(1, len(series)):
            series[year] = _PERSISTENCE * series[year - 1] + series[year] * np.sqrt(
                1 - _PERSISTENCE**2
            )
        return series


CALIBRATION_DESIGNS = {
    "calibration_few": KnownPds(1_000),
    "calibration_plain": KnownPds(5_000),
    "calibration_weak": KnownPds(5_000, spread=0.15),
    "calibration_copies": KnownPds(20_000, loans_per_borrower=10),
    "calibration_borrowers": KnownPds(10_000, loans_per_borrower=10, together=0.6),
    "calibration_sampled": KnownPds(4_000, sampling=8),
    "calibration_weights": KnownPds(4_000, weight_spread=1),
    "calibration_calm": KnownPds(1_000, years=7),
    "calibration_cycle": KnownPds(2_000, years=7, asset_correlation=0.08),
    "calibration_cycle_few": KnownPds(150, years=7, asset_correlation=0.08),
    "calibration_shifting": KnownPds(2_000, years=7, asset_correlation=0.05, shifting=0.4),
    "calibration_basel": KnownPds(2_000, years=12, asset_correlation=0.2),
    "calibration_one_year": KnownPds(10_000, years=1, asset_correlation=0.2),
    "calibration_three_years": KnownPds(2_000, years=3, asset_correlation=0.08),
}
